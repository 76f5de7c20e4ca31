use std::num::NonZeroU64;

use robot_broker_abi as abi;
use serde::{Deserialize, Serialize};

use crate::messages::Typed;
use crate::{Context, MessageType, Port, Time};

/// Ties a reply to its request. It stays valid across a swap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId(pub NonZeroU64);

/// A message on an input, lent for one callback.
pub struct Message<'a> {
    pub(crate) envelope: &'a abi::Message,
    pub(crate) payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The input that it arrives on.
    #[inline]
    pub fn port(&self) -> Port {
        Port(self.envelope.port)
    }

    /// The encoded protobuf, shared with other consumers.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    /// Decodes it, whichever input it is for. One that does not decode is
    /// [counted](Context::malformed) and gives `None`.
    pub fn decode<T: Typed>(&self, cx: &mut Context) -> Option<T> {
        T::decode(self.payload).inspect_err(|error| cx.malformed(T::NAME, error)).ok()
    }

    /// When its bytes reached the machine, if its producer says so, or else when it was published.
    /// It may have waited since, as during a restart. Times need not rise from one to the next.
    pub fn time(&self) -> Time {
        Time::from_nanos(self.envelope.time_ns)
    }

    /// Its number on its output, from 1.
    pub fn sequence(&self) -> u64 {
        self.envelope.sequence
    }

    /// Its call id, if it is a request or a reply.
    pub fn call(&self) -> Option<CallId> {
        NonZeroU64::new(self.envelope.call).map(CallId)
    }

    /// A number for its output and type, under which to cache
    /// [`Context::source`](crate::Context::source).
    pub fn source_id(&self) -> u32 {
        self.envelope.source
    }
}

/// The output that a message comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Source {
    /// `INSTANCE.PORT`.
    pub port: String,
    /// What it publishes.
    pub message_type: MessageType,
}
