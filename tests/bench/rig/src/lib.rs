//! What the benchmarks share. Everything here panics on failure.
//!
//! A benchmark's `main` begins with [`begin`]. It measures each subject once a round, collects a
//! [`Series`] for each, and prints ratios with [`report`].

mod broker;
mod figures;
mod hop;
mod process;
mod zenoh;

pub use broker::{Broker, part, product, root, zenoh_plugin};
pub use figures::{Series, Target, quantile, report};
pub use hop::{Middle, PACKET, WARM_UP, packet, relay_hop, timed, udp_socket, udp_table};
pub use process::{Process, free_port, install, pin, unpin};
pub use serde_json::{Value, json};
pub use zenoh::Zenoh;

/// Lets this program serve as the bare relay when it is started as one.
pub fn begin() {
    if let [_, mode, arguments @ ..] = &std::env::args().collect::<Vec<_>>()[..]
        && mode == hop::RELAY_MODE
    {
        hop::relay(arguments);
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
