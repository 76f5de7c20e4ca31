//! Swaps under load: what is lost, how long routing pauses, and what a build costs.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rig::{Broker, Middle, Series, Target, json, quantile, report, udp_table};

const SWAPS: usize = 1000;
const PERIOD: Duration = Duration::from_micros(100);
const BUILDS: usize = 50;

fn main() {
    rig::begin();
    let (udp, minimal) = (rig::product("libudp_module.so"), rig::part("minimal", "libminimal.so"));
    for run in ["Loop", "Thread", "Process"] {
        under_load(&udp, run);
    }
    for run in ["Loop", "Process"] {
        memory(&minimal, run);
    }
}

/// A copy of `library` with another hash.
fn distinct(broker: &Broker, library: &Path, number: usize) -> PathBuf {
    let path = broker.folder.path().join(format!("build{number}.so"));
    std::fs::write(&path, [std::fs::read(library).unwrap(), number.to_le_bytes().into()].concat())
        .unwrap();
    path
}

/// The pause in microseconds.
fn swap(broker: &mut Broker, instance: &str, file: &Path) -> f64 {
    let outcome = broker.ask(json!({"command": "swap", "instance": instance, "file": file}));
    outcome["paused_ns"].as_f64().unwrap() / 1e3
}

fn one(value: f64) -> Series {
    Series(vec![value])
}

/// Descriptors and threads, once the threads that did the last swap have ended.
fn resources(broker: &Broker) -> (f64, f64) {
    std::thread::sleep(Duration::from_millis(100));
    (broker.process.descriptors() as f64, broker.process.fact("Threads") as f64)
}

fn under_load(library: &Path, run: &str) {
    rig::pin(0);
    let relay_hop = rig::relay_hop();
    rig::unpin();
    let Middle { inner: mut broker, client, address } =
        Middle::broker(|peer| Broker::start(&udp_table(peer, run, "", "")));
    let builds = [0, 1].map(|number| distinct(&broker, library, number));
    let swap_nth =
        |broker: &mut Broker, n: usize| swap(broker, ["a", "b"][n % 2], &builds[n / 2 % 2]);
    (0..4).for_each(|n| _ = swap_nth(&mut broker, n));
    let before = resources(&broker);

    let (traffic, done) = (Middle { inner: (), client, address }, AtomicBool::new(false));
    traffic.client.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let (sent, received, pauses) = std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let (began, mut sent) = (Instant::now(), 0);
            while !done.load(Ordering::Relaxed) {
                std::thread::sleep(
                    (began + PERIOD * sent).saturating_duration_since(Instant::now()),
                );
                traffic.send(sent.into());
                sent += 1;
            }
            sent as usize
        });
        let receiver =
            scope.spawn(|| std::iter::from_fn(|| traffic.receive()).collect::<Vec<u64>>());
        let pauses: Vec<f64> = (0..SWAPS).map(|n| swap_nth(&mut broker, n)).collect();
        done.store(true, Ordering::Relaxed);
        (sender.join().unwrap(), receiver.join().unwrap(), pauses)
    });
    let distinct = received.iter().collect::<std::collections::HashSet<_>>().len();
    let disordered = received.windows(2).filter(|pair| pair[1] < pair[0]).count();
    let after = resources(&broker);

    println!("{run}: {SWAPS} swaps of udp_module under 10,000 messages a second, {sent} in all");
    for (what, count) in [
        ("lost", (sent - distinct) as f64),
        ("doubled", (received.len() - distinct) as f64),
        ("out of order", disordered as f64),
        ("descriptors gained", after.0 - before.0),
        ("threads gained", after.1 - before.1),
    ] {
        report(&format!("  {what}"), &one(count), Target::AtMost(0.0));
    }
    let pause = quantile(&pauses, 0.5);
    report("  median pause of the loop, µs", &one(pause), Target::None);
    report(
        "  the same, over the relay's hop on one core",
        &one(pause / relay_hop),
        Target::AtMost(10.0),
    );
}

fn memory(library: &Path, run: &str) {
    let table =
        format!(r#"(plugins: {{"m": (plugin: {library:?}, run: {run}, config: (gain: 1.0))}})"#);
    let mut broker = Broker::start(&table);
    let builds: Vec<PathBuf> =
        (0..BUILDS + 2).map(|number| distinct(&broker, library, number)).collect();
    // A private copy stays in memory whole, touched or not, for as long as it is mapped.
    let file_kib = library.metadata().unwrap().len().div_ceil(4096) * 4;
    let mut kib_after = |builds: &mut dyn Iterator<Item = &PathBuf>| {
        builds.for_each(|build| _ = swap(&mut broker, "m", build));
        let maps =
            std::fs::read_to_string(format!("/proc/{}/maps", broker.process.0.id())).unwrap();
        let copies =
            maps.lines().filter(|line| line.contains("/memfd:") && line.contains("r-xp")).count();
        (broker.process.fact("RssAnon") + copies as u64 * file_kib) as f64
    };
    let warm = kib_after(&mut builds[..2].iter().cycle().take(100));
    let grown = kib_after(&mut builds[2..].iter());
    let again = kib_after(&mut builds.iter().cycle().take(SWAPS));
    println!("{run}: memory of the broker, with its private copies");
    report(
        "  KiB for each distinct minimal build",
        &one((grown - warm) / BUILDS as f64),
        Target::AtMost(512.0),
    );
    report(
        "  KiB for each swap back to a known build",
        &one((again - grown) / SWAPS as f64),
        Target::None,
    );
}
