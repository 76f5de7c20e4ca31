//! What the five plugins between a phone and the CAN bus spend on one command, beside the bare
//! relay's hop. The time is the broker's own `busy_ns`: all their callbacks and the routing between
//! them. That includes the command's `read`, so `reader` measures one of as many bytes, which
//! finish no frame. Both totals are shown.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use rig::{Broker, Series, Target, report};

const ROUNDS: usize = 15;
const COMMANDS: u64 = 1000;
const PLUGINS: [&str; 5] = ["android", "joystick", "mux", "base", "can"];
/// The quick start's chain. Its frames are ready when `can` has published them.
const TABLE: &str = r#"Robot(plugins: {
    "android": (plugin: "android_tcp", config: (listen: "127.0.0.1:0", idle_timeout_ms: 60000,
        inputs: [(name: "drive", kind: Analog), (name: "grip", kind: Slider)])),
    "joystick": (plugin: "transform", config: (inputs: {"command": "android.Command"}, outputs: {
        "drive": (message: "geometry_msgs.Twist",
                  set: {"linear.x": "0.5 * named.drive_y", "angular.z": "-1.0 * named.drive_x"})})),
    "mux": (plugin: "mux", config: (sources: {"phone": (priority: 30), "web": (priority: 20), "skills": (priority: 10)})),
    "base": (plugin: "base_driver", config: (require_feedback: false)),
    "can": (plugin: "can_distributor", config: (bus: Routed, devices: {
        "base": (tx_id: 0x10, rx_id: 0x11), "gripper": (tx_id: 0x20, rx_id: 0x21)})),
    "reader": (plugin: "android_tcp", config: (listen: "127.0.0.1:0", idle_timeout_ms: 60000)),
}, routes: [
    (from: "android.command", to: "joystick.command", max_age_ms: 200),
    (from: "joystick.drive", to: "mux.phone"),
    (from: "mux.cmd_vel", to: "base.cmd_vel", queue: Latest),
    (from: "base.can_tx", to: "can.base_tx", queue: Latest),
])"#;

/// Each instance's nanoseconds, and how many packages have been framed.
fn spent(broker: &mut Broker) -> ([u64; 6], u64) {
    let status = broker.status();
    let busy = std::array::from_fn(|at| status["plugins"][at]["busy_ns"].as_u64().unwrap());
    (busy, status["plugins"][4]["counters"]["tx_packages"].as_u64().unwrap())
}

fn connect(broker: &mut Broker, instance: &str) -> TcpStream {
    let stream = TcpStream::connect(broker.listener(instance)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

fn main() {
    rig::begin();
    rig::pin(0);
    let mut broker = Broker::start(TABLE);
    let (phone, mut control) = (connect(&mut broker, "android"), connect(&mut broker, "reader"));
    let values = [0.25_f32, 1.0, -0.5].map(f32::to_le_bytes);
    let command = [&[1, 0, 16, 3, 0, 0, 0], values.as_flattened()].concat();
    // A frame with no port, long enough to hold a whole round.
    let [high, low] = (COMMANDS as u16 * command.len() as u16 + 1).to_be_bytes();

    let [mut hops, mut reads, mut gross, mut net] = [(); 4].map(|()| Series::default());
    let mut shares = PLUGINS.map(|_| Series::default());
    for _ in 0..ROUNDS {
        hops.0.push(rig::relay_hop());
        control.write_all(&[9, high, low]).unwrap();
        let (before, framed_before) = spent(&mut broker);
        for mut stream in [&phone, &control].repeat(COMMANDS as usize) {
            stream.write_all(&command).unwrap();
            // The broker shares this core, and handles each write alone.
            std::thread::sleep(Duration::from_micros(50));
        }
        let (after, framed) = spent(&mut broker);
        control.write_all(&[0]).unwrap();
        // Commands that were read together make one package, and so count as one.
        let served = (framed - framed_before).min(COMMANDS);
        assert!(served > COMMANDS / 2, "the machine is too busy: {served} packages");
        let [each @ .., read]: [f64; 6] =
            std::array::from_fn(|at| (after[at] - before[at]) as f64 / 1e3 / served as f64);
        shares.iter_mut().zip(each).for_each(|(share, micros)| share.0.push(micros));
        reads.0.push(read);
        gross.0.push(each.iter().sum());
        net.0.push(each.iter().sum::<f64>() - read);
    }
    report("bare relay's hop, µs", &hops, Target::None);
    for (name, share) in PLUGINS.iter().zip(&shares) {
        report(&format!("    {name}, µs"), share, Target::None);
    }
    report("    of android's, the read, µs", &reads, Target::None);
    report("the five with the read / the bare relay's hop", &gross.over(&hops), Target::None);
    report(
        "the five from the read on / the bare relay's hop",
        &net.over(&hops),
        Target::AtMost(0.5),
    );
}
