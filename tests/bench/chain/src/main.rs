//! What the five plugins between a phone and the CAN bus spend on one command, beside the bare
//! relay's hop. The time is the broker's own `busy_ns`: all their callbacks and the routing between
//! them, with the `read` of the command included.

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
}, routes: [
    (from: "android.command", to: "joystick.command", max_age_ms: 200),
    (from: "joystick.drive", to: "mux.phone"),
    (from: "mux.cmd_vel", to: "base.cmd_vel", queue: Latest),
    (from: "base.can_tx", to: "can.base_tx", queue: Latest),
])"#;

/// Each plugin's nanoseconds, and how many packages have been framed.
fn spent(broker: &mut Broker) -> ([u64; 5], u64) {
    let status = broker.status();
    let busy = std::array::from_fn(|at| status["plugins"][at]["busy_ns"].as_u64().unwrap());
    (busy, status["plugins"][4]["counters"]["tx_packages"].as_u64().unwrap())
}

fn main() {
    rig::begin();
    rig::pin(0);
    let mut broker = Broker::start(TABLE);
    let mut phone = TcpStream::connect(broker.listener("android")).unwrap();
    phone.set_nodelay(true).unwrap();
    let values = [0.25_f32, 1.0, -0.5].map(f32::to_le_bytes);
    let command = [&[1, 0, 16, 3, 0, 0, 0], values.as_flattened()].concat();

    let (mut hops, mut totals) = (Series::default(), Series::default());
    let mut shares = PLUGINS.map(|_| Series::default());
    for _ in 0..ROUNDS {
        hops.0.push(rig::relay_hop());
        let (before, framed_before) = spent(&mut broker);
        for _ in 0..COMMANDS {
            phone.write_all(&command).unwrap();
            // The broker shares this core, and handles each command alone.
            std::thread::sleep(Duration::from_micros(50));
        }
        let (after, framed) = spent(&mut broker);
        // Commands that were read together make one package, and so count as one.
        let served = (framed - framed_before).min(COMMANDS);
        assert!(served > COMMANDS / 2, "the machine is too busy: {served} packages");
        let each: [f64; 5] =
            std::array::from_fn(|at| (after[at] - before[at]) as f64 / 1e3 / served as f64);
        shares.iter_mut().zip(each).for_each(|(share, micros)| share.0.push(micros));
        totals.0.push(each.iter().sum());
    }
    report("bare relay's hop, µs", &hops, Target::None);
    for (name, share) in PLUGINS.iter().zip(&shares) {
        report(&format!("    {name}, µs"), share, Target::None);
    }
    report("the five together, µs", &totals, Target::None);
    report("the five together / the bare relay's hop", &totals.over(&hops), Target::AtMost(0.5));
}
