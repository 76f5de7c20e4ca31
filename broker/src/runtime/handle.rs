//! How other threads reach the loop.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use robot_broker_host::Clock;

use super::Broker;
use crate::error::refused;
use crate::loader::Loader;
use crate::router::NodeId;
use crate::system::Bell;
use crate::wiring::Wiring;
use crate::{Error, Result};

const MAX_JOBS: usize = 1024;
/// How long the loop may take to get to a request.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) type Job = Box<dyn FnOnce(&mut Broker) + Send>;

/// A running broker, seen from another thread. Its methods block, so the loop must not call them.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    jobs: Sender<Job>,
    bell: Bell,
    loader: Loader,
    virtual_clock: bool,
    /// Held through a swap, a reload or a restart by hand.
    operation: Mutex<()>,
    last_serial: AtomicU32,
    /// The node whose callback the loop is in, or 0, and the instances' names.
    inside: AtomicUsize,
    names: Mutex<HashMap<usize, String>>,
}

impl Handle {
    pub(super) fn new(loader: Loader, clock: &Clock) -> io::Result<(Self, Receiver<Job>)> {
        let (jobs, inbox) = bounded(MAX_JOBS);
        let shared = Shared {
            jobs,
            bell: Bell::new()?,
            loader,
            virtual_clock: matches!(clock, Clock::Virtual(_)),
            operation: Mutex::default(),
            last_serial: AtomicU32::new(0),
            inside: AtomicUsize::new(0),
            names: Mutex::default(),
        };
        Ok((Self(Arc::new(shared)), inbox))
    }

    /// Runs `work` on the loop, between two callbacks. It must be quick. If the loop does not get
    /// to it in time, it is never run: a late command could move the robot.
    pub fn ask<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Broker) -> R + Send + 'static,
    ) -> Result<R> {
        let (reply, answer) = bounded(1);
        let claimed = Arc::new(AtomicBool::new(false));
        let claim = claimed.clone();
        let job = move |broker: &mut Broker| {
            if !claim.swap(true, Ordering::AcqRel) {
                let _ = reply.send(work(broker));
            }
        };
        match self.0.jobs.send_timeout(Box::new(job), PATIENCE) {
            Ok(()) => self.0.bell.ring(),
            Err(error) if error.is_timeout() => return Err(self.stuck()),
            Err(_) => return Err(Error::Stopping),
        }
        match answer.recv_timeout(PATIENCE) {
            Ok(result) => Ok(result),
            Err(RecvTimeoutError::Timeout) if !claimed.swap(true, Ordering::AcqRel) => {
                Err(self.stuck())
            }
            Err(_) => answer.recv().map_err(|_| Error::Stopping),
        }
    }

    /// Has the loop run `work` whenever it can, without waiting for that.
    pub(crate) fn post(&self, work: impl FnOnce(&mut Broker) + Send + 'static) {
        // If the loop has ended, nothing is left to do.
        let _ = self.0.jobs.send(Box::new(work));
        self.0.bell.ring();
    }

    /// As `post`, for work that may be left undone. The loop itself may call this.
    pub(super) fn suggest(&self, work: impl FnOnce(&mut Broker) + Send + 'static) {
        let _ = self.0.jobs.try_send(Box::new(work));
        self.0.bell.ring();
    }

    /// Makes [`Broker::run`] shut down.
    pub fn stop(&self) {
        self.post(|broker| broker.stopping = true);
    }

    /// What the broker runs now.
    pub fn wiring(&self) -> Result<Arc<Wiring>> {
        self.ask(|broker| broker.wiring.clone())
    }

    /// Says who holds the loop.
    pub(crate) fn stuck(&self) -> Error {
        match lock(&self.0.names).get(&self.0.inside.load(Ordering::Relaxed)) {
            Some(name) => refused!(
                "the loop is stuck in a callback of `{name}`; with `run: Process`, it would be restarted"
            ),
            None => refused!("the loop has not answered for {} s", PATIENCE.as_secs()),
        }
    }

    #[inline]
    pub(super) fn mark_inside(&self, node: NodeId) {
        self.0.inside.store(node.0, Ordering::Relaxed);
    }

    pub(super) fn name(&self, node: NodeId, name: &str) {
        lock(&self.0.names).insert(node.0, name.to_owned());
    }

    pub(super) fn bell(&self) -> &Bell {
        &self.0.bell
    }

    pub(crate) fn loader(&self) -> &Loader {
        &self.0.loader
    }

    pub(crate) fn has_virtual_clock(&self) -> bool {
        self.0.virtual_clock
    }

    pub(crate) fn begin_operation(&self) -> MutexGuard<'_, ()> {
        lock(&self.0.operation)
    }

    /// A number for a new instance's call ids, of which 24 bits count. 0 is the broker's own.
    pub(crate) fn serial(&self) -> u32 {
        self.0.last_serial.fetch_add(1, Ordering::Relaxed) % 0xff_ffff + 1
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
