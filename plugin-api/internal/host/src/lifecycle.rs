//! What an execution and its [`PluginHost`](crate::PluginHost) say to each other, directly or over a link.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{State, Time};

/// What a plugin host is to do.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    /// Start the instance, holding back its effects. Answered by `Started` or `Refused`.
    Start(Inheritance),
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
    /// Run the plugin's `stop` callback, since the instance is leaving. Answered by `ShutDown`.
    ShutDown,
    /// The stop is latched. The instance is told, and given these messages, as soon as it runs.
    Latch(Vec<StopMessage>),
    /// The instance is given these messages as soon as it runs, though the stop is not latched.
    Halt(Vec<StopMessage>),
    /// The stop is released.
    Release,
    /// The callers that made these calls are gone.
    Abandon(AbandonedCalls),
    /// A port's peers have changed.
    Peers(u32, Peers),
    /// An output may have room.
    Room(u32),
}

/// News from a plugin host.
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
    /// Its `stop` callback has run.
    ShutDown,
    /// It latches the stop, for this reason.
    Latch(String),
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
pub struct Inheritance {
    /// What the last instance left.
    pub snapshot: Snapshot,
    /// Whether the snapshot was taken just now, as opposed to being a checkpoint.
    pub live: bool,
    /// Its listeners, and what the last instance kept.
    pub descriptors: Vec<Descriptor>,
    /// Outputs with `Backpressure` routes, and how many messages the start may publish on each.
    pub room: Vec<(u32, u32)>,
    /// Since when data may have waited in descriptors that the snapshot does not name. `None` is now.
    pub unread_since: Option<Time>,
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
    /// The last time that each descriptor was seen empty.
    pub last_empty: Vec<(String, Time)>,
    /// Its latest call id. A successor counts on from there, so that they stay one caller.
    pub last_call: Option<u64>,
}

/// What a motion input gets at the stop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StopMessage {
    /// The input.
    pub port: u32,
    /// The encoded message.
    pub payload: Vec<u8>,
}

/// The ids of the latest calls whose callers are gone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AbandonedCalls(VecDeque<RangeInclusive<u64>>);

impl AbandonedCalls {
    /// How many callers are remembered. A call need only be known until its callee has heard.
    const REMEMBERED: usize = 1024;
    /// How many low bits of a call id count the calls of one caller.
    pub const COUNT_BITS: u32 = 40;

    /// One call.
    pub fn one(call: u64) -> Self {
        Self([call..=call].into())
    }

    /// Every call of the caller that has the number `serial`.
    pub fn all_of(serial: u32) -> Self {
        let first = u64::from(serial) << Self::COUNT_BITS;
        Self([first..=first | ((1 << Self::COUNT_BITS) - 1)].into())
    }

    /// Adds `more`, and forgets the oldest beyond the limit.
    pub fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
        self.0.drain(..self.0.len().saturating_sub(Self::REMEMBERED));
    }

    /// Whether `call` is one of them.
    pub fn contains(&self, call: u64) -> bool {
        self.0.iter().any(|calls| calls.contains(&call))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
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
