//! What whoever asked for a change is told of it.

use std::time::Duration;

/// What a swap, a reload or a restart did.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// What changed, a line for each instance and route.
    pub changes: Vec<String>,
    /// For how long in all the loop routed nothing on its account.
    pub paused: Duration,
    /// How long the inputs of the replaced instances waited.
    pub waited: Duration,
    /// The size of the state that was handed over.
    pub state_bytes: usize,
    /// How many sockets and devices the new instances were given.
    pub descriptors: usize,
    /// How many messages waited on routes that are gone.
    pub discarded: u64,
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.changes.is_empty() {
            return write!(out, "nothing to change");
        }
        write!(out, "{}", self.changes.join("\n"))?;
        if self.discarded > 0 {
            write!(out, "\ndropped {} messages that waited on removed routes", self.discarded)?;
        }
        if self.state_bytes + self.descriptors > 0 {
            let (bytes, count) = (self.state_bytes, self.descriptors);
            write!(out, "\nhanded over: state of {bytes} bytes, descriptors {count}")?;
        }
        if !self.paused.is_zero() {
            write!(out, "\nrouting paused for {:.1?}", self.paused)?;
        }
        if self.waited > self.paused {
            write!(out, "; the changed instances' inputs waited {:.1?}", self.waited)?;
        }
        Ok(())
    }
}
