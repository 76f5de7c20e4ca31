//! The time of a hop, beside the bare relay, Mosquitto, NATS and zenoh.

mod chart;
mod peers;

use peers::{Tcp, ZenohRouter};
use rig::{Broker, Middle, Series, Target, quantile, report, udp_table};

const ROUNDS: usize = 15;
const HOPS: usize = 3000;
const NAMES: [&str; 7] = [
    "bare relay",
    "broker",
    "broker, Thread",
    "broker, Process",
    "Mosquitto",
    "NATS",
    "zenoh router",
];
const RELAY: usize = 0;
const BROKER: usize = 1;
const PROCESS: usize = 3;
const PEERS: [usize; 3] = [4, 5, 6];

/// A middle process with its client.
trait Subject {
    /// The microseconds of each hop.
    fn hops(&mut self, count: usize) -> Vec<f64>;
}

impl<T> Subject for Middle<T> {
    fn hops(&mut self, count: usize) -> Vec<f64> {
        Middle::hops(self, count)
    }
}

fn broker(run: &str, flags: &[&str]) -> Middle<Broker> {
    Middle::broker(|peer| {
        Broker::start_with(&udp_table(peer, run, "", ""), |broker| _ = broker.args(flags))
    })
}

fn main() {
    rig::begin();
    rig::pin(0);
    println!("every process on one core");
    let (medians, tails) = side_by_side(ROUNDS);
    for (what, figures, limit) in [("median", &medians, 1.1), ("99th percentile", &tails, 1.5)] {
        report(
            &format!("  broker over relay, {what}"),
            &figures[BROKER].over(&figures[RELAY]),
            Target::AtMost(limit),
        );
        for peer in PEERS {
            let ratio = figures[BROKER].over(&figures[peer]);
            report(&format!("  broker over {}, {what}", NAMES[peer]), &ratio, Target::AtMost(1.0));
        }
    }
    for (other, limit) in [(RELAY, 3.0), (PEERS[2], 1.0)] {
        let ratio = medians[PROCESS].over(&medians[other]);
        report(
            &format!("  Process at both ends over {}, median", NAMES[other]),
            &ratio,
            Target::AtMost(limit),
        );
    }
    chart::write(
        &NAMES,
        &medians.iter().map(|median| median.over(&medians[RELAY])).collect::<Vec<_>>(),
    );

    rig::unpin();
    println!("on two cores, unpinned");
    let (medians, _) = side_by_side(5);
    report("  broker over relay, median", &medians[BROKER].over(&medians[RELAY]), Target::None);
    busy_polling();
    memory();
}

/// For each subject, the median and the 99th percentile of each round.
fn side_by_side(rounds: usize) -> (Vec<Series>, Vec<Series>) {
    let mut subjects: [Box<dyn Subject>; 7] = [
        Box::new(Middle::relay(false)),
        Box::new(broker("Loop", &[])),
        Box::new(broker("Thread", &[])),
        Box::new(broker("Process", &[])),
        Box::new(Tcp::mosquitto()),
        Box::new(Tcp::nats()),
        Box::new(ZenohRouter::start()),
    ];
    let (mut medians, mut tails) = (vec![Series::default(); 7], vec![Series::default(); 7]);
    for index in (0..rounds).flat_map(|_| 0..NAMES.len()) {
        let hops = subjects[index].hops(HOPS);
        medians[index].0.push(quantile(&hops, 0.5));
        tails[index].0.push(quantile(&hops, 0.99));
    }
    for (index, name) in NAMES.iter().enumerate() {
        report(&format!("  {name}: median, µs"), &medians[index], Target::None);
        report(&format!("  {name}: 99th percentile, µs"), &tails[index], Target::None);
    }
    (medians, tails)
}

/// A spinner has core 1 to itself, so each is started anew for its round.
fn busy_polling() {
    let mut medians = [(); 3].map(|()| Series::default());
    for index in (0..ROUNDS).flat_map(|_| 0..3) {
        rig::pin(1);
        let mut subject: Box<dyn Subject> = match index {
            2 => Box::new(broker("Loop", &["--busy-poll"])),
            _ => Box::new(Middle::relay(index == 1)),
        };
        rig::pin(0);
        medians[index].0.push(quantile(&subject.hops(HOPS), 0.5));
    }
    println!("the client on one core and the middle on the other");
    report("  sleeping relay: median, µs", &medians[0], Target::None);
    report("  spinning relay over sleeping relay", &medians[1].over(&medians[0]), Target::None);
    report(
        "  broker with --busy-poll over sleeping relay",
        &medians[2].over(&medians[0]),
        Target::AtMost(0.6),
    );
}

fn memory() {
    let [mut ours, mut theirs, mut own, mut their_own] = [(); 4].map(|()| Series::default());
    for _ in 0..3 {
        let (broker, mut mosquitto) = (broker("Loop", &[]), Tcp::mosquitto());
        drop((broker.hops(HOPS), mosquitto.hops(HOPS)));
        ours.0.push(broker.inner.process.fact("VmRSS") as f64);
        theirs.0.push(mosquitto.server.fact("VmRSS") as f64);
        own.0.push(broker.inner.process.fact("RssAnon") as f64);
        their_own.0.push(mosquitto.server.fact("RssAnon") as f64);
    }
    println!("resident memory after traffic");
    report("  broker with two UDP instances, KiB", &ours, Target::None);
    report("  over Mosquitto's", &ours.over(&theirs), Target::AtMost(1.0));
    report("  of the broker's, what no file backs, KiB", &own, Target::None);
    report("  of Mosquitto's, KiB", &their_own, Target::None);
}
