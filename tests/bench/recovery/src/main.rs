//! How long a recovery and an upgrade take on the quick start's robot, beside a cold start, as a
//! client outside sees them. An upgrade that loses, doubles or reorders a packet fails the run.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rig::{Broker, Driver, Middle, Series, Target, json, quantile, report};

const ROUNDS: usize = 20;
const UPGRADES: usize = 100;
/// 10,000 packets a second.
const PERIOD: Duration = Duration::from_micros(100);

fn table(peer: SocketAddr, driver: &Driver) -> String {
    let plugins = format!(
        r#""a": (plugin: "udp_module", config: (listen: "127.0.0.1:0")),
        "b": (plugin: "udp_module", config: (listen: "127.0.0.1:0", peer: "{peer}")), {}"#,
        driver.entry()
    );
    rig::robot_table(&plugins, r#"(from: "a.rx", to: "b.tx"),"#)
}

fn millis(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e3
}

fn main() {
    rig::begin();
    rig::unpin();
    rig::product("broker");
    let driver = Driver::build();
    let [mut cold, mut first, mut all] = [(); 3].map(|()| Series::default());
    for _ in 0..ROUNDS {
        let began = Instant::now();
        let mut robot = Middle::broker(|peer| Broker::start(&table(peer, &driver)));
        robot.send(0);
        robot.receive().unwrap();
        cold.0.push(millis(began));

        driver.swap_to_faulty(&mut robot.inner);
        let began = Instant::now();
        driver.crash(&mut robot.inner);
        robot.send(1);
        assert_eq!(robot.receive(), Some(1));
        first.0.push(millis(began));
        driver.await_rollback(&mut robot.inner);
        all.0.push(millis(began));
    }
    report("a cold start, until a packet has passed, ms", &cold, Target::None);
    for (what, figure) in [("a packet has passed", first), ("the culprit and all others run", all)]
    {
        report(&format!("from a crash until {what}, ms"), &figure, Target::None);
        report("  over the cold start", &figure.over(&cold), Target::AtMost(1.0));
        report("  the same, and what is aimed for", &figure.over(&cold), Target::AtMost(0.25));
    }
    upgrades(Middle::broker(|peer| Broker::start(&table(peer, &driver))), cold.median());
}

fn upgrades(Middle { inner: mut broker, client, address }: Middle<Broker>, cold: f64) {
    let (ends, done) = (Middle { inner: (), client, address }, AtomicBool::new(false));
    let (longest_ns, mut gaps, mut sizes) = (AtomicU64::new(0), Vec::new(), Vec::new());
    ends.client.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let (sent, received) = std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let began = Instant::now();
            let send = |number: &u32| {
                std::thread::sleep((PERIOD * *number).saturating_sub(began.elapsed()));
                ends.send((*number).into());
            };
            (0..).take_while(|_| !done.load(SeqCst)).inspect(send).count()
        });
        let receiver = scope.spawn(|| {
            let (mut last, mut next) = (Instant::now(), 0);
            let note = |number: &u64| {
                assert!(
                    *number >= std::mem::replace(&mut next, number + 1),
                    "doubled or reordered"
                );
                let gap = std::mem::replace(&mut last, Instant::now()).elapsed();
                longest_ns.fetch_max(gap.as_nanos() as u64, SeqCst);
            };
            std::iter::from_fn(|| ends.receive()).inspect(note).count()
        });
        for _ in 0..UPGRADES {
            longest_ns.store(0, SeqCst);
            let upgraded = broker.try_ask(&json!({"command": "upgrade"}));
            upgraded.inspect_err(|_| done.store(true, SeqCst)).unwrap();
            std::thread::sleep(Duration::from_millis(100));
            gaps.push(longest_ns.load(SeqCst) as f64 / 1e6);
            sizes
                .push([broker.process.fact("RssAnon") as f64, broker.process.descriptors() as f64]);
        }
        done.store(true, SeqCst);
        (sender.join().unwrap(), receiver.join().unwrap())
    });
    println!(
        "{UPGRADES} upgrades under 10,000 packets a second: {sent} sent, {received} arrived in order"
    );
    for (what, part) in [("median", 0.5), ("99th percentile", 0.99)] {
        let gap = quantile(&gaps, part);
        report(
            &format!("the longest silence in an upgrade: {what}, ms"),
            &Series(vec![gap]),
            Target::None,
        );
        report(
            "  over the cold start",
            &Series(vec![gap / cold]),
            if part == 0.5 { Target::AtMost(0.25) } else { Target::None },
        );
    }
    // At first, `modrob` gains sockets, which linger for some seconds.
    let flat =
        [(0, "private memory", 1.1), (1, "descriptors", 1.02)].map(|(index, what, limit)| {
            let median = |part: &[[f64; 2]]| {
                quantile(&Vec::from_iter(part.iter().map(|size| size[index])), 0.5)
            };
            let growth = median(&sizes[UPGRADES - 20..]) / median(&sizes[40..60]);
            report(
                &format!("{what}: the last 20 upgrades over the middle 20"),
                &Series(vec![growth]),
                Target::AtMost(limit),
            )
        });
    assert_eq!((received, flat), (sent, [true; 2]), "{}", broker.status());
}
