//! Tells other threads whose callback the loop is in, and how long that may take. `Executions` writes
//! it, and the guard's watcher and the `Handle` read it.

use std::collections::HashMap;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use crate::lock;
use crate::supervision::HangLimit;

const EXECUTION: u64 = u32::MAX as u64;

#[derive(Default)]
pub(crate) struct Inside {
    /// The high half counts the callbacks. The low one is one more than the execution's number, or 0.
    mark: AtomicU64,
    executions: Mutex<HashMap<usize, (Arc<str>, HangLimit)>>,
    watcher: OnceLock<Thread>,
    watcher_sleeps: AtomicBool,
}

impl Inside {
    /// It changes whenever a callback begins or ends.
    pub fn mark(&self) -> u64 {
        self.mark.load(Relaxed)
    }

    /// The instance whose callback the loop was in at `mark`, and its limit.
    pub fn callback(&self, mark: u64) -> Option<(Arc<str>, HangLimit)> {
        let execution = (mark & EXECUTION).checked_sub(1)?;
        lock(&self.executions).get(&(execution as usize)).cloned()
    }

    /// For the watcher: sleeps until a callback begins after `mark`. The loop pays for no fence, so
    /// it is given `grace` to see that the watcher must be woken.
    pub fn await_callback(&self, mark: u64, grace: Duration) {
        self.watcher.get_or_init(std::thread::current);
        self.watcher_sleeps.store(true, SeqCst);
        std::thread::park_timeout(grace);
        while self.mark() == mark && self.watcher_sleeps.load(Relaxed) {
            std::thread::park();
        }
    }

    pub(super) fn describe(&self, execution: usize, name: &str, limit: HangLimit) {
        lock(&self.executions).insert(execution, (name.into(), limit));
    }

    #[inline]
    pub(super) fn enter(&self, execution: usize) {
        let count = (self.mark() | EXECUTION).wrapping_add(1);
        self.mark.store(count | (execution as u64 + 1), Relaxed);
        if self.watcher_sleeps.load(Relaxed) {
            self.wake_watcher();
        }
    }

    #[inline]
    pub(super) fn leave(&self) {
        self.mark.store(self.mark() & !EXECUTION, Relaxed);
    }

    #[cold]
    fn wake_watcher(&self) {
        self.watcher_sleeps.swap(false, SeqCst);
        self.watcher.get().into_iter().for_each(Thread::unpark);
    }
}
