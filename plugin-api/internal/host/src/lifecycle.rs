//! What a supervisor and a [`Cell`](crate::Cell) say to each other, directly or over a link.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Time;

/// An order to a cell.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    /// Start the instance, holding back its effects. Answered by `Started` or `Refused`.
    Start(Handover),
    /// Release those effects and run.
    Activate,
    /// Quiesce and stand still. Answered by `Held` with the same ticket.
    Hold {
        /// Tells the answer from that to an earlier hold.
        ticket: u64,
        /// Whether to save the state too.
        save: bool,
    },
    /// Run again after a hold, finished or not.
    Resume,
    /// Say last words. Answered by `Stopped`.
    Stop,
    /// A port's peers have changed.
    Peers(u32, Peers),
    /// An output may have room.
    Room(u32),
}

/// News from a cell.
#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// The start succeeded.
    Started,
    /// The start failed.
    Refused {
        /// Why.
        reason: String,
        /// Whether the state was at fault.
        state: bool,
    },
    /// It stands still. An error means that it has no usable snapshot, but can resume.
    Held(u64, Result<Snapshot, String>),
    /// It has said its last words.
    Stopped,
    /// It has failed, and does nothing more.
    Faulted(String),
    /// Hold this descriptor, in place of any other of its name.
    Kept(Descriptor),
    /// Let go of the descriptor of this name.
    Closed(String),
    /// Its health has changed.
    Health(Health),
}

/// What an instance starts from.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Handover {
    /// What the last instance left.
    pub snapshot: Snapshot,
    /// Whether the snapshot was taken just now, as opposed to being a checkpoint.
    pub live: bool,
    /// Its listeners, and what the last instance kept.
    pub descriptors: Vec<Descriptor>,
    /// Outputs with `Backpressure` routes, and how many messages the start may publish on each.
    pub room: Vec<(u32, u32)>,
}

/// An instance between two callbacks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    /// The plugin's own state.
    pub state: Option<State>,
    /// The timers that are set.
    pub timers: Vec<(String, Timer)>,
    /// The outputs that wait for room.
    pub waiting: Vec<String>,
}

/// A plugin's versioned bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// The plugin's format version.
    pub version: u32,
    /// The bytes.
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// A timer that is set.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Timer {
    /// When it fires next.
    pub deadline: Time,
    /// Nanoseconds between ticks, or 0 to fire once.
    pub period_ns: u64,
}

/// A named descriptor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Descriptor {
    /// The plugin's name for it.
    pub name: String,
    /// Whether the broker bound it for a declared endpoint.
    pub listener: bool,
    /// `None` only between deserialising and the link attaching what came beside the bytes.
    #[serde(skip)]
    pub fd: Option<Arc<OwnedFd>>,
}

/// What an instance says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    /// A level of [`robot_broker_abi::host_ext::Health`].
    pub level: u32,
    /// The reason.
    pub text: String,
}

impl Health {
    /// Whether the instance cannot do its job.
    pub fn is_unhealthy(&self) -> bool {
        self.level >= robot_broker_abi::host_ext::Health::UNHEALTHY
    }
}

/// The far ends of a port's routes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peers {
    /// How many there are.
    pub routed: u32,
    /// How many have failed.
    pub failed: u32,
}
