//! Swaps under load: what is lost, and what a build costs. It fails on a loss or a leak. How long
//! traffic waits is measured in `gaps`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rig::{Broker, Middle, Series, Target, json, report, udp_table};

const SWAPS: usize = 1000;
const PERIOD: Duration = Duration::from_micros(100);
const BUILDS: usize = 50;

fn main() {
    rig::begin();
    let (udp, minimal) = (rig::product("libudp_module.so"), rig::part("minimal", "libminimal.so"));
    let sound = ["Loop", "Thread", "Process"].map(|run| under_load(&udp, run));
    for run in ["Loop", "Process"] {
        memory(&minimal, run);
    }
    assert_eq!(sound, [true; 3], "swaps lost, doubled or reordered messages, or leaked");
}

/// A copy of `library` with another hash.
fn distinct(broker: &Broker, library: &Path, number: usize) -> PathBuf {
    let path = broker.folder.path().join(format!("build{number}.so"));
    std::fs::write(&path, [std::fs::read(library).unwrap(), number.to_le_bytes().into()].concat())
        .unwrap();
    path
}

fn swap(broker: &mut Broker, instance: &str, file: &Path) {
    broker.ask(json!({"command": "swap", "instance": instance, "file": file}));
}

fn one(value: f64) -> Series {
    Series(vec![value])
}

/// Descriptors and threads, once the threads that did the last swap have ended.
fn resources(broker: &Broker) -> (f64, f64) {
    std::thread::sleep(Duration::from_millis(100));
    (broker.process.descriptors() as f64, broker.process.fact("Threads") as f64)
}

/// Tells whether every message came once and in order, and nothing leaked.
fn under_load(library: &Path, run: &str) -> bool {
    let Middle { inner: mut broker, client, address } =
        Middle::broker(|peer| Broker::start(&udp_table(peer, run, "", "")));
    let builds = [0, 1].map(|number| distinct(&broker, library, number));
    let swap_nth =
        |broker: &mut Broker, n: usize| swap(broker, ["a", "b"][n % 2], &builds[n / 2 % 2]);
    (0..4).for_each(|n| swap_nth(&mut broker, n));
    let before = resources(&broker);

    let (traffic, done) = (Middle { inner: (), client, address }, AtomicBool::new(false));
    traffic.client.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let (sent, received) = std::thread::scope(|scope| {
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
        (0..SWAPS).for_each(|n| swap_nth(&mut broker, n));
        done.store(true, Ordering::Relaxed);
        (sender.join().unwrap(), receiver.join().unwrap())
    });
    let distinct = received.iter().collect::<std::collections::HashSet<_>>().len();
    let disordered = received.windows(2).filter(|pair| pair[1] < pair[0]).count();
    let after = resources(&broker);

    println!("{run}: {SWAPS} swaps of udp_module under 10,000 messages a second, {sent} in all");
    let counts = [
        ("lost", (sent - distinct) as f64),
        ("doubled", (received.len() - distinct) as f64),
        ("out of order", disordered as f64),
        ("descriptors gained", after.0 - before.0),
        ("threads gained", after.1 - before.1),
    ];
    let met = counts.map(|(what, n)| report(&format!("  {what}"), &one(n), Target::AtMost(0.0)));
    !met.contains(&false)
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
        builds.for_each(|build| swap(&mut broker, "m", build));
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
