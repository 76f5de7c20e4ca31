//! The whole simulated robot for `SOAK_MINUTES` (1), under traffic, garbage on every listener,
//! swaps, reloads, killed children, crashes on the loop and upgrades. It fails if the broker grows, or if a message goes missing
//! that no count explains.

mod traffic;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rig::{Broker, Driver, Series, Target, Value, json, report};
use rustix::process::{Pid, Signal, kill_process};
use traffic::Numbered;

/// Numbered packets go through `a`, `relay` and `b`. These are killed.
const CHILDREN: [&str; 3] = ["relay", "gripper", "joystick"];

fn table(peer: SocketAddr, driver: &Driver, variant: usize) -> String {
    let child = "run: Process, restart: (limit: 1000000, max_backoff_ms: 100),";
    let (timeout, queue) = (1000 + variant, 4096 + variant);
    let plugins = format!(
        r#""a": (plugin: "udp_module", config: (listen: "127.0.0.1:0", min_gap_ms: {variant})),
        "relay": (plugin: "transform", {child} config: (inputs: {{"i": "udp_module.Packet"}}, outputs: {{"o": ()}})),
        "b": (plugin: "udp_module", run: Thread, config: (listen: "127.0.0.1:0", peer: "{peer}")),
        "recorder": (plugin: "recorder", config: (path: "run.mcap", max_file_mb: 1, max_total_mb: 4)),"#
    );
    let plugins = plugins + &driver.entry();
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
fn upset(broker: &mut Broker, random: &mut Rng, peer: SocketAddr, driver: &Driver) -> bool {
    let status = settled(broker);
    let one = random.choice(instances(&status)).unwrap();
    match random.u8(..10) {
        0..5 => {
            _ = broker.ask(json!({"command": "swap", "instance": one["name"], "file": one["path"]}))
        }
        5 => {
            std::fs::write(
                broker.folder.path().join("robot.ron"),
                table(peer, driver, random.usize(..2)),
            )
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

/// What the numbered packets' routes have counted.
#[derive(Clone, Copy, Default)]
struct Passed {
    read: u64,
    dropped: u64,
}

fn kernel_drops(status: &Value) -> u64 {
    status["plugins"][0]["counters"]["kernel_drops"].as_u64().unwrap()
}

/// Waits until `sent` packets are through. Routes count anew after a crash, so it adds what they
/// had counted `before`.
fn drained(broker: &mut Broker, sent: u64, before: Passed) -> Passed {
    rig::until("the packets are through", || {
        let status = settled(broker);
        let routes = &status["routes"].as_array().unwrap()[..2];
        let (read, dropped) =
            (before.read + sum(&routes[..1], "published"), before.dropped + sum(routes, "dropped"));
        (read + kernel_drops(&status) >= sent && sum(routes, "queued") == 0)
            .then_some(Passed { read, dropped })
    })
}

fn main() {
    let minutes = std::env::var("SOAK_MINUTES").map_or(1, |minutes| minutes.parse().unwrap());
    let client = rig::udp_socket();
    let peer = client.local_addr().unwrap();
    let (driver, mut passed) = (Driver::build(), Passed::default());
    let (mut broker, mut random) = (Broker::start(&table(peer, &driver, 0)), Rng::with_seed(1));
    let mut packets = Numbered::start(client, broker.listener("a"));
    let (end, mut kills, mut sizes) =
        (Instant::now() + Duration::from_secs(60 * minutes), 0, Vec::new());
    while Instant::now() < end {
        kills += u64::from(upset(&mut broker, &mut random, peer, &driver));
        // A new program would hide a leak, so these end with the first quarter.
        let early = end.saturating_duration_since(Instant::now()).as_secs() >= 45 * minutes;
        match sizes.len() % 10 {
            3 if early => _ = broker.ask(json!({"command": "upgrade"})),
            8 if early => {
                // What is queued at a crash is lost and not counted, so no numbered packet may be.
                let sent = packets.sent.lock().unwrap();
                passed = drained(&mut broker, *sent, passed);
                driver.swap_to_faulty(&mut broker);
                driver.crash(&mut broker);
                driver.await_rollback(&mut broker);
                kills += 1;
            }
            _ => {}
        }
        std::thread::sleep(Duration::from_millis(100));
        let process = &broker.process;
        sizes.push([
            process.fact("RssAnon"),
            process.descriptors() as u64,
            process.fact("Threads"),
        ]);
    }
    let sent = packets.stop_sending();
    let (passed, status) = (drained(&mut broker, sent, passed), settled(&mut broker));
    let (arrived, explained) = (packets.arrivals(), passed.dropped + kernel_drops(&status));
    let (swaps, restarts) = (sum(instances(&status), "swaps"), sum(instances(&status), "restarts"));
    println!(
        "{} upsets in {minutes} min, with {swaps} swaps and {kills} kills or crashes",
        sizes.len()
    );
    println!("{} upgrades and {} recoveries", status["upgrades"], status["recoveries"]);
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
