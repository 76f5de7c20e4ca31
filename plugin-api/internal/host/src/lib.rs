//! The broker's side of the ABI. The main loop, threads, child processes and the test host all
//! run plugins through this one implementation.
//!
//! A [`PluginHost`] holds one instance with its timers and descriptors. It waits in a [`Reactor`], obeys
//! [`Command`]s, and reaches the rest of the world only through [`Outside`].

mod clock;
mod describe;
mod description;
mod extensions;
mod held_bytes;
mod lifecycle;
mod listen;
pub mod log;
mod outside;
mod plugin_host;
mod reactor;
mod settings;
mod state;

pub use clock::{Clock, Time};
pub use describe::{Code, Recipe};
pub use description::{Description, Endpoint, MessageType, Port, StopRole, is_name};
pub use lifecycle::{
    AbandonedCalls, Command, Descriptor, Health, Inheritance, Peers, Report, Snapshot, StopMessage,
    Timer,
};
pub use listen::{Bound, bind};
pub use outside::{Delivery, Outside, Source};
pub use plugin_host::calls::MAX_TEXT_CHARS;
pub use plugin_host::{Env, MAX_DESCRIPTORS, PluginHost};
pub use reactor::{Owner, Reactor, Wakeup};
pub use state::{State, memory_file};
