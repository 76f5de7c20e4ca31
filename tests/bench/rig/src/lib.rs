//! What the benchmarks share. Everything here panics on failure.
//!
//! A benchmark's `main` begins with [`begin`]. It measures each subject once a round, collects a
//! [`Series`] for each, and prints ratios with [`report`].

mod broker;
mod bus;
mod driver;
mod figures;
mod hop;
mod process;
mod zenoh;

pub use broker::{Broker, bridge, edited, part, product, released, robot_table, root};
pub use bus::{Bus, SocketKind, phone_command};
pub use driver::Driver;
pub use figures::{Series, Spread, Target, quantile, report};
pub use hop::{Middle, PACKET, WARM_UP, packet, relay_hop, timed, udp_socket, udp_table};
pub use process::{Process, connect, free_port, install, pin, real_time, unpin};
pub use serde_json::{Value, json};
pub use tempfile::TempDir;
pub use zenoh::Zenoh;

/// Lets this program serve as a bare relay when it is started as one.
pub fn begin() {
    match &std::env::args().collect::<Vec<_>>()[..] {
        [_, mode, arguments @ ..] if mode == hop::RELAY_MODE => hop::relay(arguments),
        [_, mode, arguments @ ..] if mode == bus::RELAY_MODE => bus::relay(arguments),
        _ => {}
    }
}

/// Waits until `attempt` gives something, for at most a minute.
pub fn until<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = std::time::Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(began.elapsed().as_secs() < 60, "gave up waiting until {what}");
        std::thread::sleep(std::time::Duration::from_micros(500));
    }
}
