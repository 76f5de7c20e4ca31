//! Runs whole tables for tests, with every plugin loaded from its `.so`.
//!
//! [`Robot`] is the real program, driven through its command line and control socket.
//! [`Simulation`] is the broker library on a virtual clock. Both speak JSON, and panic on failure.

mod firmware;
mod folder;
mod phone;
mod programs;
mod robot;
mod simulation;

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

pub use firmware::{Firmware, Obeyed};
pub use folder::Folder;
pub use phone::Phone;
pub use programs::{library, programs, repository};
pub use robot::{Echo, Robot};
pub use robot_broker::status::Status;
pub use serde_json::{Value, json};
pub use simulation::{Simulation, Tap};

/// How long a test waits for anything before it fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `attempt` gives something.
#[track_caller]
pub fn until<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Sends a signal to a child of the broker.
#[track_caller]
pub fn signal(pid: Option<u32>, signal: rustix::process::Signal) {
    let pid = rustix::process::Pid::from_raw(pid.expect("the instance is down") as i32);
    rustix::process::kill_process(pid.unwrap(), signal).unwrap();
}

/// The seeds of a test that acts at random: those in `SEED`, as `n` or `n..m`, or else `usual`.
pub fn seeds(usual: &str) -> impl Iterator<Item = u64> {
    let seeds = std::env::var("SEED").unwrap_or(usual.into());
    let (first, last) = seeds.split_once("..").unwrap_or((&seeds, &seeds));
    // The line is shown if the test fails.
    (first.parse().unwrap()..=last.parse().unwrap()).inspect(|seed| println!("SEED={seed}"))
}

/// A socket on a free loopback port, whose reads give up after [`PATIENCE`].
pub fn udp_socket() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// Asserts that `text` holds each of `parts`.
#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected `{part}` in:\n{text}");
    }
}

/// Asserts what holds of every status: the counts add up, and no library was missing.
#[track_caller]
fn checked(status: Status) -> Status {
    for route in &status.routes {
        let counts = route.counts;
        assert_eq!(
            counts.published,
            counts.delivered + counts.dropped + counts.queued,
            "{route:?}"
        );
    }
    for plugin in &status.plugins {
        assert_ne!(plugin.path, robot_broker::loader::BUILT_IN, "{} has no library", plugin.name);
    }
    status
}

/// The first address that the broker has bound for `instance`, which may have asked for port 0.
#[track_caller]
fn listener(status: &Status, instance: &str) -> SocketAddr {
    let listeners = &status.plugin(instance).expect("no such instance").listeners;
    listeners[0].split_once(' ').unwrap().1.parse().unwrap()
}
