//! The broker's side of the ABI. The main loop, threads, child processes and the test host all
//! run plugins through this one implementation.
//!
//! A [`Cell`] holds one instance with its timers and descriptors. It waits in a [`Reactor`], obeys
//! [`Command`]s, and reaches the rest of the world only through [`Outside`].

mod cell;
mod clock;
mod describe;
mod description;
mod extensions;
mod lent;
mod lifecycle;
mod listen;
pub mod log;
mod outside;
mod reactor;
mod settings;

pub use cell::{Cell, Env};
pub use clock::{Clock, Time};
pub use describe::{Code, Recipe};
pub use description::{Description, Endpoint, MessageType, Port, is_name};
pub use lifecycle::{Command, Descriptor, Handover, Health, Peers, Report, Snapshot, State, Timer};
pub use listen::{Bound, bind};
pub use outside::{Delivery, Outside, Source};
pub use reactor::{Owner, Reactor, Wakeup};
