//! What passes between the loop and the session's thread.

use std::sync::Arc;

use robot_broker_bridge::{Sample, Weigh};
use robot_broker_plugin::CallId;
use zenoh::query::Query;

pub(crate) type Remote = robot_broker_bridge::Remote<Inbound, Outbound>;

/// How many calls may be under way, and how many queries. Neither is ever dropped from a queue:
/// its asker waits, and dropping a query can block.
pub(crate) const MAX_OPEN: usize = 256;

/// A query, which counts towards [`MAX_OPEN`] for as long as it lives.
pub(crate) struct Asked {
    pub query: Query,
    pub _seat: Arc<()>,
}

pub(crate) enum Inbound {
    Sample(Sample),
    /// For the service of this index.
    Request(usize, Asked, Vec<u8>),
    /// To the call of this index.
    Reply(usize, Option<CallId>, Result<Vec<u8>, String>),
}

pub(crate) enum Outbound {
    Sample(Sample),
    Request(usize, Option<CallId>, Vec<u8>),
    Reply(usize, Asked, Result<Vec<u8>, String>),
}

impl Weigh for Inbound {
    fn weight(&self) -> Option<(usize, usize)> {
        if let Self::Sample(sample) = self { sample.weight() } else { None }
    }
}

impl Weigh for Outbound {
    fn weight(&self) -> Option<(usize, usize)> {
        if let Self::Sample(sample) = self { sample.weight() } else { None }
    }
}
