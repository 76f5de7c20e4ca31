//! One function for each parser. It takes any bytes, and panics if the parser breaks a promise.
//!
//! `samples/NAME` holds good input for each, and every input that has once found a fault.
//! `cargo test` tries those and seeded changes of them, and `tests/fuzz` goes on from there.

mod dbc;
mod device;
mod files;
mod links;
mod nmea;
mod ros;
mod state;
mod wires;

pub use dbc::dbc;
pub use device::{device_bytes, device_layout};
pub use files::{basic_modules, elf, table};
pub use links::{control, process};
pub use nmea::nmea;
pub use ros::{ros_bytes, ros_msg, ros1_link};
pub use state::{Unstarted, state};
pub use wires::{android, can, modrob, slcan, udp};

/// Finds only the linked-in plugins, and can start no child.
fn loader() -> robot_broker::Loader {
    robot_broker::Loader::new("/nonexistent/bin/broker".into(), Vec::new())
}
