//! From the stop's request being written to the control socket to the last byte of the base's zero
//! on a serial CAN adapter, while the base is driven. It is timed quiet and with other routes
//! flooded, beside the bare UDP relay's hop and a bare relay from a Unix socket to an adapter.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rig::{Broker, Bus, Series, SocketKind, Spread, Target, json, report};

const ROUNDS: usize = 7;
const STOPS: usize = 200;
const STOP: &str = "{\"command\": \"stop\", \"reason\": \"a benchmark\"}\n";
const SPEED: f32 = 0.25;
/// Before each stop, so that a quiet broker is asleep.
const PAUSE: Duration = Duration::from_millis(1);
/// The flood of datagrams: 50,000 a second.
const BURST: (u64, Duration) = (50, Duration::from_millis(1));
const LONGEST_FLOOD: Duration = Duration::from_secs(120);

struct Robot {
    broker: Broker,
    bus: Bus,
    phone: TcpStream,
}

impl Robot {
    fn start(plugins: &str, routes: &str) -> Self {
        let mut bus = Bus::open();
        let mut broker = Broker::start(&bus.drive_table(plugins, routes));
        bus.await_speed(0.0);
        Self { phone: broker.connect("android"), broker, bus }
    }

    /// The microseconds of each stop.
    fn stops(&mut self) -> Vec<f64> {
        rig::timed(STOPS, |_| {
            self.phone.write_all(&rig::phone_command(SPEED)).unwrap();
            self.bus.await_speed(SPEED);
            std::thread::sleep(PAUSE);
            let began = Instant::now();
            self.broker.write(STOP);
            self.bus.await_speed(0.0);
            let time = began.elapsed();
            self.broker.next_message();
            self.broker.ask(json!({"command": "release"}));
            // A command that may have come before the release is not obeyed.
            std::thread::sleep(PAUSE);
            time
        })
    }
}

/// Stops while one plugin floods another as fast as the loop goes, and datagrams pass between two.
fn flooded_stops() -> Vec<f64> {
    let (pump, sink) = (rig::part("pump", "libpump.so"), rig::udp_socket());
    let peer = sink.local_addr().unwrap();
    let mut robot = Robot::start(
        &format!(
            r#""source": (plugin: {pump:?}, config: (outputs: 1, active: 1, size: 64)),
            "sink": (plugin: {pump:?}, config: (size: 64)),
            "a": (plugin: "udp_module", config: (listen: "127.0.0.1:0")),
            "b": (plugin: "udp_module", config: (listen: "127.0.0.1:0", peer: "{peer}")),"#
        ),
        r#"(from: "source.out0", to: "sink.in", queue: Backpressure(4096)), (from: "a.rx", to: "b.tx"),"#,
    );
    let (address, done) = (robot.broker.listener("a"), AtomicBool::new(false));
    let times = std::thread::scope(|scope| {
        scope.spawn(|| flood(address, &done));
        let times = robot.stops();
        done.store(true, Ordering::Relaxed);
        times
    });
    let status = robot.broker.status();
    for route in &status["routes"].as_array().unwrap()[4..] {
        assert!(route["delivered"].as_u64().unwrap() > 10_000, "no flood: {route}");
    }
    times
}

fn flood(address: SocketAddr, done: &AtomicBool) {
    let (socket, began) = (rig::udp_socket(), Instant::now());
    for burst in 1.. {
        if done.load(Ordering::Relaxed) || began.elapsed() > LONGEST_FLOOD {
            return;
        }
        (0..BURST.0).for_each(|number| _ = socket.send_to(&rig::packet(number), address).unwrap());
        std::thread::sleep((began + BURST.1 * burst).saturating_duration_since(Instant::now()));
    }
}

/// The same request through a bare relay, which makes one read and one write.
fn bare_stops() -> Vec<f64> {
    let folder = rig::TempDir::new().unwrap();
    let (mut bus, path) = (Bus::open(), folder.path().join("control"));
    let _relay = bus.relay(UnixListener::bind(&path).unwrap(), SocketKind::Unix);
    let mut control = UnixStream::connect(path).unwrap();
    rig::timed(STOPS, |_| {
        std::thread::sleep(PAUSE);
        let began = Instant::now();
        control.write_all(STOP.as_bytes()).unwrap();
        bus.await_speed(0.0);
        began.elapsed()
    })
}

/// `reader` runs the code that stands for the adapter.
fn side_by_side(reader: fn(&mut dyn FnMut())) {
    let mut hops = Series::default();
    let [mut bare, mut quiet, mut flooded] = <[Spread; 3]>::default();
    for _ in 0..ROUNDS {
        hops.0.push(rig::relay_hop());
        reader(&mut || {
            bare.push(&bare_stops());
            quiet.push(&Robot::start("", "").stops());
            flooded.push(&flooded_stops());
        });
    }
    report("  bare UDP relay's hop, µs", &hops, Target::None);
    bare.report("  bare relay to the adapter");
    quiet.report("  stop, quiet");
    flooded.report("  stop, flooded");
    let ratio = quiet.medians.over(&hops);
    report("  quiet stop over the UDP relay's hop, median", &ratio, Target::AtMost(5.0));
    let ratio = quiet.medians.over(&bare.medians);
    report("  quiet stop over the relay to the adapter, median", &ratio, Target::None);
    let added = flooded.tails.0.iter().zip(&quiet.tails.0).map(|(a, b)| (a - b) / 1e3);
    let what = "  what the flood adds at the 99th percentile, ms";
    report(what, &Series(added.collect()), Target::AtMost(2.0));
}

fn main() {
    rig::begin();
    rig::pin(0);
    println!("every process on one core");
    side_by_side(|read| read());
    // A real adapter does not wait for the core while the broker logs and writes the latch file.
    println!("the same, with the adapter's reader at a real-time priority");
    side_by_side(|read| rig::real_time(read));
    rig::unpin();
    println!("on two cores, unpinned");
    side_by_side(|read| read());
}
