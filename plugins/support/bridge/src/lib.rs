//! What bridges share whose library has threads and sockets of its own.
//!
//! A [`Worker`] keeps the library off the loop, behind bounded queues. [`Topics`] are the ports.

#![forbid(unsafe_code)]

mod freezes;
mod queue;
mod topics;
mod worker;

pub use queue::Weigh;
pub use topics::{Retained, Sample, Topics};
pub use worker::{Condition, Remote, Worker};
