//! The counts that do not depend on the clock. A missed target fails the run, so CI guards them.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use rig::{Broker, Middle, Process, Series, Target, report, udp_table};

const HOPS: usize = 5000;
const MESSAGES: f64 = (rig::WARM_UP + HOPS) as f64;

fn main() {
    let (tally, file) =
        (rig::part("tally", "libtally.so"), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, [0; 8]).unwrap();
    let allocations = || u64::from_ne_bytes(std::fs::read(&file).unwrap().try_into().unwrap());
    let middle = Middle::broker(|peer| {
        Broker::start_with(&udp_table(peer, "Loop", "", ""), |broker| {
            broker.env("LD_PRELOAD", &tally).env("TALLY_FILE", file.path());
        })
    });
    let process = &middle.inner.process;

    middle.hops(HOPS);
    await_quiet(process);
    let before = allocations();
    assert!(before > 100, "the allocations of the start were not counted");
    middle.hops(HOPS);
    let allocated = allocations() - before;

    await_quiet(process);
    let before = process.sleeps();
    std::thread::sleep(Duration::from_secs(3));
    let woken = process.sleeps() - before;

    let calls = system_calls(process, || drop(middle.hops(HOPS)));
    let figures = [
        (
            "allocations for a UDP-to-UDP message, the library's included",
            allocated as f64 / MESSAGES,
            0.0,
        ),
        ("wake-ups in 3 idle seconds", woken as f64, 0.0),
        // A wait, a read and a write. The relay also makes a read that finds nothing.
        ("system calls for a UDP-to-UDP message", (calls / MESSAGES * 100.0).floor() / 100.0, 3.0),
    ];
    let met = figures
        .map(|(what, count, limit)| report(what, &Series(vec![count]), Target::AtMost(limit)));
    assert!(met.iter().all(|met| *met), "a count has grown");
}

/// Waits for the end of what the start and the first messages set off.
fn await_quiet(process: &Process) {
    rig::until("the broker is quiet", || {
        let before = process.sleeps();
        std::thread::sleep(Duration::from_millis(300));
        (process.sleeps() == before).then_some(())
    });
}

fn system_calls(process: &Process, work: impl FnOnce()) -> f64 {
    let mut strace = Command::new(rig::install("strace", "strace"));
    strace.args(["-f", "-c", "-U", "calls,name", "-p", &process.0.id().to_string()]);
    let mut strace = Process::spawn(strace.stderr(Stdio::piped()));
    let mut lines = BufReader::new(strace.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.next().unwrap_or_default();
    assert!(first.contains("attached"), "{first}");
    work();
    assert!(
        Command::new("sh")
            .args(["-c", "kill -INT $0", &strace.0.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    let total = lines.find(|line| line.ends_with("total")).expect("strace gave no summary");
    total.split_whitespace().next().unwrap().parse().unwrap()
}
