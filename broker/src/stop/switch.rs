//! The latch as all threads share it. Any thread can latch it without waiting for the loop, so no
//! queue stands in a stop's way. It owns the thread that writes the latch file.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use robot_broker_host::log::{self, printable};
use robot_broker_host::{Clock, Time};
use tracing::Level;

use super::file::LatchFile;
use super::latch::{Latch, Refusal, Stopped};
use crate::lock;
use crate::system::Bell;

const MAX_REASON_CHARS: usize = 500;
/// How long the file waits for the loop to act first.
const HEAD_START: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(crate) struct Switch(Arc<Shared>);

struct Shared {
    /// Nothing slow is done under this lock, since the loop takes it.
    state: Mutex<State>,
    progress: Condvar,
    /// Set until the loop has seen the latest change.
    pending: AtomicBool,
    bell: Bell,
    clock: Clock,
}

#[derive(Default)]
struct State {
    latch: Latch,
    /// Counts the changes. The loop has acted on the first `applied`, and the file has `saved`.
    changes: u64,
    applied: u64,
    saved: Option<u64>,
    /// Why the file is not as it should be.
    unsaved: Option<String>,
    closed: bool,
}

impl Switch {
    /// It starts latched if `file` says so, or the last program has left it `stopped`. `bell` wakes
    /// the loop.
    pub fn new(
        clock: Clock,
        bell: Bell,
        file: Option<PathBuf>,
        stopped: Option<Stopped>,
    ) -> io::Result<Self> {
        let (file, mut state) = (file.map(LatchFile), State::default());
        let written = file.as_ref().and_then(LatchFile::read);
        state.saved = file.as_ref().map(|_| written.is_some().into());
        if let Some(stopped) = written.or(stopped) {
            state.latch.stop(printable_form(stopped), clock.now());
            state.changes = 1;
            crate::guard::note_latched(true);
        }
        let pending = AtomicBool::new(state.changes > 0);
        let (state, progress) = (Mutex::new(state), Condvar::new());
        let switch = Self(Arc::new(Shared { state, progress, pending, bell, clock }));
        if let Some(file) = file {
            let own = switch.clone();
            std::thread::Builder::new().name("latch".into()).spawn(move || own.keep_file(&file))?;
        }
        Ok(switch)
    }

    /// Latches the stop, and wakes the loop for that. The file's thread is woken by the loop, or by
    /// [`Switch::settle`], so that it does not take the core first.
    pub fn stop(&self, by: &str, reason: &str) {
        if self.latch(by, reason) {
            self.0.bell.ring();
        }
    }

    /// The same, for the loop itself. Returns whether it was released until now.
    pub(super) fn latch(&self, by: &str, reason: &str) -> bool {
        let reason = if reason.trim().is_empty() { "no reason was given" } else { reason };
        let unix_time_ns = self.0.clock.unix_time().as_nanos() as u64;
        let stopped =
            printable_form(Stopped { reason: reason.into(), by: by.into(), unix_time_ns });
        let mut state = self.state();
        let changed = state.latch.stop(stopped, self.0.clock.now());
        self.note(&mut state, changed)
    }

    /// Only the loop releases, at the moment at which the robot can move again.
    pub(super) fn release(&self, arrived: Time) -> Result<bool, Refusal> {
        let mut state = self.state();
        let changed = state.latch.release(arrived, self.0.clock.now())?;
        Ok(self.note(&mut state, changed))
    }

    /// Set while the loop has a change to act on.
    #[inline]
    pub fn pending(&self) -> &AtomicBool {
        &self.0.pending
    }

    /// For the loop: how many changes there have been, and whether it is latched after them.
    pub(super) fn take(&self) -> (u64, bool) {
        let state = self.state();
        self.0.pending.store(false, Ordering::Relaxed);
        (state.changes, state.latch.stopped().is_some())
    }

    pub(super) fn mark_applied(&self, changes: u64) {
        self.state().applied = changes;
        self.0.progress.notify_all();
    }

    /// Waits until the loop has acted on every change so far, and the file is written. Returns
    /// false if the loop has not done so within `patience`.
    pub fn settle(&self, patience: Duration) -> bool {
        let state = self.state();
        let changes = state.changes;
        let behind = |state: &mut State| {
            !state.closed && state.saved.unwrap_or(changes).min(state.applied) < changes
        };
        let waited = self.0.progress.wait_timeout_while(state, HEAD_START, behind);
        let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        self.0.progress.notify_all();
        let waited = self.0.progress.wait_timeout_while(state, patience, behind);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if state.saved.is_some_and(|saved| saved < changes) {
            state
                .unsaved
                .get_or_insert("the latch file is not yet written: its disk is slow".into());
        }
        state.applied >= changes || state.closed
    }

    /// Who has latched it, if anyone, and what is wrong with its file.
    pub fn describe(&self) -> (Option<Stopped>, Option<String>) {
        let state = self.state();
        (state.latch.stopped().cloned(), state.unsaved.clone())
    }

    /// Has the file written again, since its folder may have been removed.
    pub fn save_again(&self) {
        let mut state = self.state();
        state.saved = state.saved.map(|_| 0);
        self.0.progress.notify_all();
    }

    /// Ends the thread, after waiting a while for the file to be written.
    pub(super) fn close(&self, patience: Duration) {
        let mut state = self.state();
        state.applied = state.changes;
        drop(state);
        self.0.progress.notify_all();
        self.settle(patience);
        self.state().closed = true;
        self.0.progress.notify_all();
    }

    fn keep_file(&self, file: &LatchFile) {
        loop {
            let idle = |state: &mut State| !state.closed && state.saved == Some(state.changes);
            let state = self.0.progress.wait_while(self.state(), idle);
            let state = state.unwrap_or_else(PoisonError::into_inner);
            let (changes, stopped) = (state.changes, state.latch.stopped().cloned());
            if state.closed {
                return;
            }
            drop(state);
            let unsaved = file.write(stopped.as_ref()).err().map(|error| {
                let (verb, then) = match stopped {
                    Some(_) => ("write", "the stop may not outlast the broker"),
                    None => ("remove", "the broker's next start will be latched"),
                };
                let why =
                    format!("cannot {verb} the latch file {}: {error}; {then}", file.0.display());
                log::limited(Level::ERROR, crate::OWN_INSTANCE, &why);
                why
            });
            let mut state = self.state();
            (state.saved, state.unsaved) = (Some(changes), unsaved);
            self.0.progress.notify_all();
        }
    }

    fn note(&self, state: &mut State, changed: bool) -> bool {
        if changed {
            state.changes += 1;
            crate::guard::note_latched(state.latch.stopped().is_some());
            self.0.pending.store(true, Ordering::Relaxed);
        }
        changed
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }
}

fn printable_form(Stopped { reason, by, unix_time_ns }: Stopped) -> Stopped {
    let [reason, by] = [reason, by].map(|text| printable(&text, MAX_REASON_CHARS));
    Stopped { reason, by, unix_time_ns }
}
