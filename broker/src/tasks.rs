//! Work that may block, done off the loop. Each part that has such work owns a [`BlockingTasks`],
//! and collects the results when the loop's bell has rung.

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use crate::system::{Bell, thread};

type Task = Box<dyn FnOnce() + Send>;

/// Starting a thread takes longer than the loop should pause, and the new thread would inherit the
/// loop's core. So one thread starts the others.
static STARTER: OnceLock<Sender<Task>> = OnceLock::new();

/// Gives each task a thread, so that one that hangs delays no other. Its owner bounds their number:
/// there is at most one for each instance, change and report.
pub(crate) struct BlockingTasks<T> {
    starter: &'static Sender<Task>,
    results: (Sender<T>, Receiver<T>),
    bell: Bell,
    outstanding: usize,
}

impl<T: Send + 'static> BlockingTasks<T> {
    /// `bell` rings when a task has finished.
    pub fn new(bell: &Bell) -> io::Result<Self> {
        let starter = match STARTER.get() {
            Some(starter) => starter,
            None => {
                let (tasks, inbox) = unbounded();
                thread("tasks").spawn(|| inbox.into_iter().for_each(detach))?;
                STARTER.get_or_init(|| tasks)
            }
        };
        Ok(Self { starter, results: unbounded(), bell: bell.clone(), outstanding: 0 })
    }

    pub fn spawn(&mut self, work: impl FnOnce() -> T + Send + 'static) {
        let (results, bell) = (self.results.0.clone(), self.bell.clone());
        self.outstanding += 1;
        let task = move || {
            // If the broker has ended, nobody wants the result.
            let _ = results.send(work());
            bell.ring();
        };
        self.starter.send(Box::new(task)).expect("the starter never ends");
    }

    /// The result of a task that has finished.
    pub fn next_finished(&mut self) -> Option<T> {
        self.results.1.try_recv().ok().inspect(|_| self.outstanding -= 1)
    }

    pub fn is_busy(&self) -> bool {
        self.outstanding > 0
    }
}

/// Runs `work` on a thread of its own, and tells whether it has ended within `patience`.
pub(crate) fn run_within(patience: Duration, work: impl FnOnce() + Send + 'static) -> bool {
    let (done, wait) = bounded::<()>(0);
    detach(Box::new(move || {
        work();
        drop(done);
    }));
    !wait.recv_timeout(patience).is_err_and(|error| error.is_timeout())
}

/// Runs `task` on a new thread or, if there is none to be had, on this one.
fn detach(task: Task) {
    let (hand, take) = bounded::<Task>(1);
    let _ = hand.send(task);
    let run = move || take.try_iter().for_each(|task| task());
    if thread("task").spawn(run.clone()).is_err() {
        run();
    }
}
