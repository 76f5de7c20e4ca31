//! Addresses, listeners, name look-ups and batched datagrams.

mod address;
mod batch;
mod listener;
mod lookup;
mod stamps;

pub use address::{Address, Protocol, Role};
pub use batch::{BATCH, Datagram, ReceiveBatch, report_errors, send_batch, take_error};
pub use listener::Listener;
pub use lookup::Lookup;
