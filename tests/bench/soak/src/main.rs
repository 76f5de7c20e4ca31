//! The whole simulated robot for `SOAK_MINUTES` (1), under traffic, garbage on every listener,
//! swaps, reloads and killed children. It fails if the broker grows, or if a message goes missing
//! that no count explains.

mod traffic;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rig::{Broker, Series, Target, Value, json, report};
use rustix::process::{Pid, Signal, kill_process};
use traffic::Numbered;

/// Numbered packets go through `a`, `relay` and `b`. These are killed.
const CHILDREN: [&str; 3] = ["relay", "gripper", "joystick"];

fn table(peer: SocketAddr, variant: usize) -> String {
    let child = "run: Process, restart: (limit: 1000000, max_backoff_ms: 100),";
    let (timeout, queue) = (1000 + variant, 4096 + variant);
    let plugins = format!(
        r#""a": (plugin: "udp_module", config: (listen: "127.0.0.1:0", min_gap_ms: {variant})),
        "relay": (plugin: "transform", {child} config: (inputs: {{"i": "udp_module.Packet"}}, outputs: {{"o": ()}})),
        "b": (plugin: "udp_module", run: Thread, config: (listen: "127.0.0.1:0", peer: "{peer}")),
        "recorder": (plugin: "recorder", config: (path: "run.mcap", max_file_mb: 1, max_total_mb: 4)),"#
    );
    let routes = format!(
        r#"(from: "a.rx", to: "relay.i", queue: DropOldest({queue})), (from: "relay.o", to: "b.tx"),
        (from: "*", to: "recorder.in"),"#
    );
    let edits = [
        (r#""gripper_driver","#, format!(r#""gripper_driver", {child}"#)),
        (
            r#""joystick": (plugin: "transform","#,
            format!(r#""joystick": (plugin: "transform", {child}"#),
        ),
        (
            r#""android_tcp", config: ("#,
            format!(r#""android_tcp", config: (idle_timeout_ms: {timeout},"#),
        ),
    ];
    rig::edited(rig::robot_table(&plugins, &routes), &edits)
}

fn instances(status: &Value) -> &[Value] {
    status["plugins"].as_array().unwrap()
}

fn sum(list: &[Value], key: &str) -> u64 {
    list.iter().map(|entry| entry[key].as_u64().unwrap()).sum()
}

/// The status once nothing is being restarted. Its counts must add up.
fn settled(broker: &mut Broker) -> Value {
    let status = rig::until("every instance runs", || {
        Some(broker.status())
            .filter(|status| instances(status).iter().all(|one| one["pid"].is_u64()))
    });
    for route in status["routes"].as_array().unwrap() {
        let [published, rest @ ..] =
            ["published", "delivered", "dropped", "queued"].map(|key| route[key].as_u64().unwrap());
        assert_eq!(published, rest.iter().sum::<u64>(), "{route}");
    }
    status
}

/// One upset. Returns whether it was a kill.
fn upset(broker: &mut Broker, random: &mut Rng, peer: SocketAddr) -> bool {
    let status = settled(broker);
    let one = random.choice(instances(&status)).unwrap();
    match random.u8(..10) {
        0..5 => {
            _ = broker.ask(json!({"command": "swap", "instance": one["name"], "file": one["path"]}))
        }
        5 => {
            std::fs::write(broker.folder.path().join("robot.ron"), table(peer, random.usize(..2)))
                .unwrap();
            broker.ask(json!({"command": "reload"}));
        }
        6 => {
            let name = random.choice(CHILDREN).unwrap();
            let child = instances(&status).iter().find(|one| one["name"] == name).unwrap();
            kill_process(
                Pid::from_raw(child["pid"].as_i64().unwrap() as i32).unwrap(),
                Signal::KILL,
            )
            .unwrap();
            let restarts = sum(instances(&status), "restarts");
            rig::until("it is restarted", || {
                (sum(instances(&broker.status()), "restarts") > restarts).then_some(())
            });
            return true;
        }
        _ => {
            traffic::garbage(&status, &broker.folder.path().join("control"), random);
            traffic::drive(broker.listener("android"), random);
            let run = json!({"task": "ida_y_vuelta"});
            broker.ask(json!({"command": "pub", "port": "modules.run", "message": run}));
        }
    }
    false
}

fn main() {
    let minutes = std::env::var("SOAK_MINUTES").map_or(1, |minutes| minutes.parse().unwrap());
    let client = rig::udp_socket();
    let peer = client.local_addr().unwrap();
    let (mut broker, mut random) = (Broker::start(&table(peer, 0)), Rng::with_seed(1));
    let mut packets = Numbered::start(client, broker.listener("a"));
    let (end, mut kills, mut sizes) =
        (Instant::now() + Duration::from_secs(60 * minutes), 0, Vec::new());
    while Instant::now() < end {
        kills += u64::from(upset(&mut broker, &mut random, peer));
        std::thread::sleep(Duration::from_millis(100));
        let process = &broker.process;
        sizes.push([
            process.fact("RssAnon"),
            process.descriptors() as u64,
            process.fact("Threads"),
        ]);
    }
    let sent = packets.stop_sending();
    let count = |status: &Value, index: usize, name: &str| {
        status["plugins"][index]["counters"][name].as_u64().unwrap()
    };
    let (status, routes) = rig::until("the packets are through", || {
        let status = settled(&mut broker);
        let routes = status["routes"].as_array().unwrap()[..2].to_vec();
        let read = sum(&routes[..1], "published") + count(&status, 0, "kernel_drops") >= sent;
        (read && sum(&routes, "queued") == 0).then_some((status, routes))
    });
    let (arrived, explained) =
        (packets.arrivals(), sum(&routes, "dropped") + count(&status, 0, "kernel_drops"));
    let (swaps, restarts) = (sum(instances(&status), "swaps"), sum(instances(&status), "restarts"));
    println!("{} upsets in {minutes} min, with {swaps} swaps and {kills} kills", sizes.len());
    println!("{sent} packets sent, {arrived} arrived in order, {explained} counted as dropped");
    assert_eq!((arrived + explained, restarts), (sent, kills), "{status}");

    // Histories and pools fill during the first half.
    let (third, fourth) = sizes[sizes.len() / 2..].split_at(sizes.len() / 4);
    // After a few minutes, the allocator's arenas may still be growing.
    let growth = if minutes < 10 { 1.3 } else { 1.1 };
    let limits = [("private memory, KiB", growth), ("descriptors", 1.03), ("threads", 1.1)];
    let flat = limits.into_iter().enumerate().filter(|&(index, (what, limit))| {
        let median = |part: &[[u64; 3]]| {
            Series(vec![rig::quantile(
                &Vec::from_iter(part.iter().map(|size| size[index] as f64)),
                0.5,
            )])
        };
        report(&format!("{what}, in the last quarter"), &median(fourth), Target::None);
        report(
            "  over the third quarter",
            &median(fourth).over(&median(third)),
            Target::AtMost(limit),
        )
    });
    assert_eq!(flat.count(), limits.len(), "the broker grows");
}
