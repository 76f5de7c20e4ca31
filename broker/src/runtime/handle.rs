//! How other threads reach the loop. It owns the queue of jobs and what those threads share with
//! the loop. The control socket, the signals and restarts call it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use robot_broker_host::{Clock, Time};

use super::Broker;
use crate::error::refused;
use crate::execution::{Factory, Inside};
use crate::handover::Seats;
use crate::instances::SharedWiring;
use crate::loader::Loader;
use crate::status::{Status, StopStatus};
use crate::stop::{Stopped, Switch};
use crate::system::Bell;
use crate::wiring::Wiring;
use crate::{Error, Result, lock};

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
    factory: Factory,
    switch: Switch,
    wiring: SharedWiring,
    inside: Arc<Inside>,
    seats: Seats,
    /// Held through a swap, a reload, an upgrade or a restart by hand.
    operation: Mutex<()>,
}

impl Handle {
    pub(super) fn new(
        loader: Loader,
        clock: &Clock,
        latch_file: Option<PathBuf>,
        stopped: Option<Stopped>,
        keeps_hand_over: bool,
    ) -> io::Result<(Self, Receiver<Job>)> {
        let ((jobs, inbox), bell) = (bounded(MAX_JOBS), Bell::new()?);
        let shared = Shared {
            jobs,
            factory: Factory::new(loader, matches!(clock, Clock::Virtual(_)), keeps_hand_over),
            switch: Switch::new(clock.clone(), bell.clone(), latch_file, stopped)?,
            bell,
            wiring: SharedWiring::default(),
            inside: Arc::default(),
            seats: Seats::default(),
            operation: Mutex::default(),
        };
        Ok((Self(Arc::new(shared)), inbox))
    }

    /// Runs `work` on the loop, between two callbacks. It must be quick. If the loop does not get
    /// to it in time, it is never run: a late command could move the robot.
    pub fn ask<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Broker) -> R + Send + 'static,
    ) -> Result<R> {
        self.ask_or_withdraw(true, work)
    }

    /// The same for work that is right however late it is done. The wait for it still ends.
    pub(crate) fn insist<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Broker) -> R + Send + 'static,
    ) -> Result<R> {
        self.ask_or_withdraw(false, work)
    }

    fn ask_or_withdraw<R: Send + 'static>(
        &self,
        withdraw: bool,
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
            Err(_) => return Err(Error::ShuttingDown),
        }
        match answer.recv_timeout(PATIENCE) {
            Ok(result) => Ok(result),
            Err(RecvTimeoutError::Timeout)
                if !withdraw || !claimed.swap(true, Ordering::AcqRel) =>
            {
                Err(self.stuck())
            }
            Err(_) => answer.recv().map_err(|_| Error::ShuttingDown),
        }
    }

    /// Has the loop run `work` whenever it can, without waiting for that.
    pub(crate) fn post(&self, work: impl FnOnce(&mut Broker) + Send + 'static) {
        // If the loop has ended, nothing is left to do.
        let _ = self.0.jobs.send(Box::new(work));
        self.0.bell.ring();
    }

    /// Makes [`Broker::run`] shut down.
    pub fn shut_down(&self) {
        self.post(|broker| broker.shutting_down = true);
    }

    /// Latches the stop, and returns at once. It waits for nothing, so even the loop may call it.
    pub fn latch(&self, by: &str, reason: &str) {
        self.0.switch.stop(by, reason);
    }

    /// Latches the stop, and waits until the motion inputs have their messages and the latch file is
    /// written. After an error it is latched all the same.
    pub fn stop(&self, by: &str, reason: &str) -> Result<StopStatus> {
        self.latch(by, reason);
        if !self.0.switch.settle(PATIENCE) {
            return Err(refused!(
                "the stop is latched, but has not reached the robot: {}",
                self.stuck()
            ));
        }
        self.insist(|broker| broker.stop.status(&broker.core.router))
    }

    /// As [`Broker::release`], and waits until the latch file is removed.
    pub fn release(&self, by: String, arrived: Time) -> Result<StopStatus> {
        self.ask(move |broker| broker.release(&by, arrived))??;
        self.0.switch.settle(PATIENCE);
        self.ask(|broker| broker.stop.status(&broker.core.router))
    }

    /// The broker's state now.
    pub fn status(&self) -> Result<Status> {
        Ok(self.ask(|broker| broker.figures())?.status())
    }

    /// What the broker runs now. This does not wait for the loop.
    pub fn wiring(&self) -> Result<Arc<Wiring>> {
        self.0.wiring.get().ok_or(Error::ShuttingDown)
    }

    /// Says who holds the loop.
    fn stuck(&self) -> Error {
        match self.0.inside.callback(self.0.inside.mark()) {
            Some((name, _)) => refused!(
                "the loop is stuck in a callback of `{name}`; with `run: Process`, only that instance would wait"
            ),
            None => refused!("the loop has not answered for {} s", PATIENCE.as_secs()),
        }
    }

    pub(crate) fn switch(&self) -> &Switch {
        &self.0.switch
    }

    pub(super) fn bell(&self) -> &Bell {
        &self.0.bell
    }

    pub(super) fn factory(&self) -> &Factory {
        &self.0.factory
    }

    pub(super) fn shared_wiring(&self) -> SharedWiring {
        self.0.wiring.clone()
    }

    pub(crate) fn seats(&self) -> &Seats {
        &self.0.seats
    }

    pub(super) fn inside(&self) -> Arc<Inside> {
        self.0.inside.clone()
    }

    pub(super) fn begin_operation(&self) -> MutexGuard<'_, ()> {
        lock(&self.0.operation)
    }
}
