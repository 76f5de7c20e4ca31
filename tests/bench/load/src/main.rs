//! UDP under load. The client has core 0 and the middle core 1.

use std::io::IoSlice;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rig::{Broker, Middle, Series, Target, quantile, report, udp_table};
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};

const ROUNDS: usize = 7;
const TRIAL: Duration = Duration::from_millis(500);
/// Far less than a receive buffer holds, so that the middle is never idle and never overrun.
const WINDOW: u64 = 128;
const STEADY_RATE: u64 = 20_000;
const FLOOD_RATE: u64 = 50_000;

fn main() {
    rig::begin();
    let pump = rig::part("pump", "libpump.so");
    rig::pin(1);
    let relay = Middle::relay(false);
    let broker = Middle::broker(|peer| Broker::start(&udp_table(peer, "Loop", "", "")));
    rig::pin(0);
    let mut figures = [(); 6].map(|()| Series::default());
    for _ in 0..ROUNDS {
        let (rates, paced) =
            ([highest_rate(&relay), highest_rate(&broker)], [paced(&relay), paced(&broker)]);
        let round = [
            rates,
            paced.each_ref().map(|p| quantile(p, 0.5)),
            paced.each_ref().map(|p| quantile(p, 0.99)),
        ];
        figures
            .iter_mut()
            .zip(round.as_flattened())
            .for_each(|(series, value)| series.0.push(*value));
    }
    report("highest rate without loss: relay, messages a second", &figures[0], Target::None);
    report(
        "highest rate without loss: broker over relay",
        &figures[1].over(&figures[0]),
        Target::AtLeast(1.0),
    );
    for (what, at) in [("median", 2), ("99th percentile", 4)] {
        let what = format!("{what} from the planned time, {STEADY_RATE} a second");
        report(&format!("{what}: relay, µs"), &figures[at], Target::None);
        report(&format!("{what}: ratio"), &figures[at + 1].over(&figures[at]), Target::None);
    }

    let (mut by_plugin, mut by_udp) = (Series::default(), Series::default());
    for _ in 0..ROUNDS {
        let usual = quantile(&broker.hops(2000), 0.5);
        let plugins = format!(
            r#""source": (plugin: {pump:?}, config: (outputs: 1, active: 1, size: 64)),
               "sink": (plugin: {pump:?}, config: (size: 64)),"#
        );
        let flooded = beside(&plugins, r#"(from: "source.out0", to: "sink.in")"#, |_| {});
        by_plugin.0.push(quantile(&flooded.hops(2000), 0.5) / usual);
        drop(flooded);
        by_udp.0.push(beside_udp_flood() / usual);
    }
    report(
        "a quiet route's median hop while a plugin floods another",
        &by_plugin,
        Target::AtMost(5.0),
    );
    report(
        &format!("the same, while another carries {FLOOD_RATE} datagrams a second"),
        &by_udp,
        Target::AtMost(5.0),
    );
}

fn beside(plugins: &str, routes: &str, then: impl FnOnce(&mut Broker)) -> Middle<Broker> {
    rig::pin(1);
    let mut middle =
        Middle::broker(|peer| Broker::start(&udp_table(peer, "Loop", plugins, routes)));
    rig::pin(0);
    then(&mut middle.inner);
    middle
}

/// The flood comes in bursts from a thread that sleeps between them, since it shares the client's
/// core.
fn beside_udp_flood() -> f64 {
    const BURST: u64 = 50;
    let (flooder, done) = (rig::udp_socket(), AtomicBool::new(false));
    let plugins = format!(
        r#""busy": (plugin: "udp_module", config: (listen: "127.0.0.1:0", peer: "{}")),"#,
        flooder.local_addr().unwrap()
    );
    let connect = |broker: &mut Broker| flooder.connect(broker.listener("busy")).unwrap();
    let quiet = beside(&plugins, r#"(from: "busy.rx", to: "busy.tx")"#, connect);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let began = Instant::now();
            for burst in (0..)
                .take_while(|_| !done.load(Ordering::Relaxed) && began.elapsed().as_secs() < 60)
            {
                let due = began + Duration::from_micros(burst * BURST * 1_000_000 / FLOOD_RATE);
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                send_many(&flooder, 0..BURST);
            }
        });
        // The pauses spread the hops evenly over the flood's bursts and gaps.
        let hops = rig::timed(1000, |number| {
            std::thread::sleep(Duration::from_micros(130));
            let began = Instant::now();
            quiet.send(number);
            assert_eq!(quiet.receive(), Some(number), "a message of the quiet route was lost");
            began.elapsed()
        });
        done.store(true, Ordering::Relaxed);
        quantile(&hops, 0.5)
    })
}

/// Sends numbered packets on a connected socket, in one call.
fn send_many(socket: &std::net::UdpSocket, numbers: std::ops::Range<u64>) {
    let packets: Vec<_> = numbers.map(rig::packet).collect();
    let slices: Vec<_> = packets.iter().map(|packet| [IoSlice::new(packet)]).collect();
    let mut extras: Vec<_> = packets.iter().map(|_| SendAncillaryBuffer::default()).collect();
    let mut headers: Vec<_> =
        slices.iter().zip(&mut extras).map(|(slice, extra)| MMsgHdr::new(slice, extra)).collect();
    assert_eq!(sendmmsg(socket, &mut headers, SendFlags::empty()), Ok(packets.len()));
}

/// Messages a second with a window of them always in flight. Every one must come back, in order.
fn highest_rate<T>(middle: &Middle<T>) -> f64 {
    let sender = rig::udp_socket();
    sender.connect(middle.address).unwrap();
    let (began, mut sent, mut received) = (Instant::now(), 0, 0);
    while received < sent || began.elapsed() < TRIAL {
        while sent - received <= WINDOW - 32 && began.elapsed() < TRIAL {
            send_many(&sender, sent..sent + 32);
            sent += 32;
        }
        if received < sent {
            assert_eq!(middle.receive(), Some(received), "a message was lost");
            received += 1;
        }
    }
    received as f64 / began.elapsed().as_secs_f64()
}

/// The microseconds from when each message should have been sent until it came back, so that a
/// stall counts against every message that it delays.
fn paced<T>(middle: &Middle<T>) -> Vec<f64> {
    let count = STEADY_RATE * TRIAL.as_millis() as u64 / 1000;
    let began = Instant::now();
    let planned = |number: u64| began + Duration::from_nanos(number * 1_000_000_000 / STEADY_RATE);
    let (mut sent, mut times) = (0, Vec::with_capacity(count as usize));
    middle.client.set_nonblocking(true).unwrap();
    while (times.len() as u64) < count {
        assert!(began.elapsed() < 20 * TRIAL, "a message was lost");
        if let Some(number) = middle.receive() {
            assert_eq!(number, times.len() as u64, "a message was lost");
            times.push(planned(number).elapsed().as_secs_f64() * 1e6);
        } else if sent < count && Instant::now() >= planned(sent) {
            middle.send(sent);
            sent += 1;
        }
    }
    middle.client.set_nonblocking(false).unwrap();
    times
}
