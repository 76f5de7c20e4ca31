//! The commands that write and play recordings.

pub(super) mod record;
pub(super) mod replay;
mod sources;
