use std::fs::File;
use std::io::Write;
use std::sync::Arc;

/// Lets any thread cause [`Plugin::on_wake`](crate::Plugin::on_wake). Harmless once the instance
/// is gone.
#[derive(Clone, Debug)]
pub struct Waker(pub(crate) Arc<File>);

impl Waker {
    /// Wakes the instance. Never blocks.
    pub fn wake(&self) {
        // An eventfd refuses only when its 64-bit count is full, and then a wake is pending.
        let _ = (&*self.0).write(&1_u64.to_ne_bytes());
    }
}
