//! The main loop. [`Broker`] owns the parts of a running broker and keeps only the turn, in which
//! it passes each part's news to the next. The `broker` program and tests call it; other threads
//! reach it through a [`Handle`].

mod handle;
mod life;
mod operations;
mod queues;
mod restarts;
mod resume;
mod senders;
mod upgrade;
mod watch;

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
pub use handle::Handle;
pub use life::Options;
pub use operations::Reload;
pub(crate) use operations::logged;
pub(crate) use resume::Clients;
use robot_broker_host::{AbandonedCalls, Clock, Command, MessageType, Owner, State, Time, Wakeup};
pub(crate) use upgrade::TRIAL_VARIABLE;
pub(crate) use watch::Watcher;

use self::handle::Job;
use self::restarts::Restarts;
use self::senders::{Senders, Sent};
use crate::change::{Changes, Parts};
use crate::core::{CHANGES, Core, JOBS, REPORTS, RESTARTS, TAPS};
use crate::error::During;
use crate::execution::{Answer, Executions};
use crate::instances::Instances;
use crate::observation::{Figures, Reports, Subscription, Taps, View};
use crate::router::Notice;
use crate::status::Status;
use crate::stop::Stop;
use crate::supervision::Supervisor;
use crate::wiring::Wiring;
use crate::{Error, Result};

const JOBS_PER_TURN: usize = 16;

/// A running broker. It does nothing between calls to [`Broker::run`] or [`Broker::turn`].
pub struct Broker {
    core: Core,
    instances: Instances,
    executions: Executions,
    changes: Changes,
    supervisor: Supervisor,
    restarts: Restarts,
    stop: Stop,
    taps: Taps,
    reports: Reports,
    senders: Senders,
    jobs: Receiver<Job>,
    handle: Handle,
    shutting_down: bool,
    /// Set while it resumes from a hand-over, when it has nothing true to report yet.
    taking_over: bool,
    /// Empty between turns.
    wakeups: Vec<(Owner, Wakeup)>,
}

/// The parts that a change works on, borrowed apart from the rest of the broker.
macro_rules! parts {
    ($broker:ident) => {
        &mut Parts {
            core: &mut $broker.core,
            instances: &mut $broker.instances,
            executions: &mut $broker.executions,
            supervisor: &mut $broker.supervisor,
            stop: &mut $broker.stop,
            taps: &mut $broker.taps,
        }
    };
}

impl Broker {
    /// Does a bounded amount of work, after waiting up to `patience` for some, or without limit
    /// for `None`. Returns whether there was any.
    pub fn turn(&mut self, patience: Option<Duration>) -> Result<bool> {
        let backlog = self.core.router.has_ready()
            || self.has_news()
            || self.stop.is_pending(&self.core.router);
        let patience = if backlog { Some(Duration::ZERO) } else { patience };
        let mut wakeups = std::mem::take(&mut self.wakeups);
        self.core.now = self.core.reactor.wait(patience, &mut wakeups).during("wait for events")?;
        let (worked, mut woken) = (backlog || !wakeups.is_empty(), false);
        for (owner, wakeup) in wakeups.drain(..) {
            self.obey_stop();
            match owner {
                JOBS => self.do_jobs(),
                CHANGES | RESTARTS => {}
                TAPS => self.taps.flush(&mut self.core),
                REPORTS => self.reports.wake(),
                _ => {
                    self.executions.wake(&mut self.core, owner, wakeup);
                    continue;
                }
            }
            woken = true;
        }
        self.wakeups = wakeups;
        self.obey_stop();
        let (taps, interrupt) = (&self.taps, self.stop.switch().pending());
        self.executions
            .deliver(&mut self.core, interrupt, |core, node| taps.note_ready(core, node));
        self.obey_stop();
        if woken || self.has_news() || !self.changes.is_empty() {
            self.end_turn();
        }
        Ok(worked)
    }

    #[inline]
    fn has_news(&self) -> bool {
        self.core.router.has_notices()
            || self.executions.has_news()
            || self.reports.is_due() && !self.taking_over
            || self.core.journal.has_doubled()
    }

    #[inline]
    fn obey_stop(&mut self) {
        if self.stop.is_pending(&self.core.router)
            && self.stop.apply(&mut self.core, &mut self.instances, &mut self.executions)
        {
            self.changes.yield_to(&self.stop);
        }
    }

    fn do_jobs(&mut self) {
        self.taps.remove_dropped(&mut self.core.router);
        for _ in 0..JOBS_PER_TURN {
            let Ok(job) = self.jobs.try_recv() else { return };
            job(self);
            self.obey_stop();
        }
        self.core.reactor.again(JOBS, 0);
    }

    #[cold]
    fn end_turn(&mut self) {
        self.pass_answers();
        // An execution on the loop answers at once, so its whole swap takes one turn.
        loop {
            if self.changes.advance(parts!(self)) {
                self.senders.remove_unrouted(&mut self.core.router);
                self.reports.note_change();
            }
            if !self.pass_answers() {
                break;
            }
        }
        if self.restarts.advance(parts!(self), &self.handle, self.shutting_down)
            | self.executions.take_health_change()
        {
            self.reports.note_health();
        }
        self.obey_stop();
        self.pass_notices();
        let Self { instances, executions, supervisor, stop, .. } = self;
        let view = View { instances, executions, supervisor, stop };
        if !self.taking_over {
            self.reports.publish(&mut self.core, view, self.shutting_down);
        }
        match (self.core.journal.has_doubled(), self.shutting_down) {
            (true, false) => self.core.journal.rewrite(view, self.core.reactor.stalled()),
            (true, true) => self.core.journal.close(),
            (false, _) => {}
        }
        self.executions.flush(&mut self.core);
    }

    /// Returns whether there were any.
    fn pass_answers(&mut self) -> bool {
        let mut any = false;
        while let Some((id, answer)) = self.executions.next_answer() {
            // A candidate's fault is its change's business alone.
            let fault = match &answer {
                Answer::Faulted(reason) if self.executions.record(id).attached => {
                    Some(reason.clone())
                }
                _ => None,
            };
            self.changes.take_answer(id, answer);
            if let Some(reason) = fault {
                self.restarts.take_fault(parts!(self), id, reason, self.shutting_down);
                self.reports.note_health();
            }
            any = true;
        }
        any
    }

    /// Tells executions of room on their outputs and of changes among their peers.
    fn pass_notices(&mut self) {
        let notices = self.core.router.take_notices();
        for &notice in &notices {
            let (Notice::Room(end) | Notice::Peers(end)) = notice;
            let command = match notice {
                Notice::Room(_) => Command::Room(end.port),
                Notice::Peers(_) => Command::Peers(end.port, self.core.router.peers(end)),
            };
            match self.executions.at(end.node) {
                Some(id) => self.executions.command(&mut self.core, id, command),
                None if end.node == self.instances.own_node() => self.reports.wake(),
                None => {}
            }
        }
        self.core.router.recycle_notices(notices);
    }
}

/// What jobs and tests ask of the loop. Each is one part's business.
impl Broker {
    /// The way to this broker from other threads.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// What it runs now.
    pub fn wiring(&self) -> &Arc<Wiring> {
        self.instances.wiring()
    }

    /// Its clock.
    pub fn clock(&self) -> &Clock {
        self.core.reactor.clock()
    }

    /// Its state now. This reads files: while it serves, use [`Handle::status`].
    pub fn status(&self) -> Status {
        self.figures().status()
    }

    /// Why a running instance last failed, even if it has since left.
    pub fn latest_fault(&self) -> Option<&str> {
        self.restarts.latest_fault()
    }

    /// What a restart of `instance` would begin from. The state saved at a swap counts.
    pub fn checkpoint(&self, instance: &str) -> Option<&State> {
        self.instances.checkpoint(&self.executions, self.instances.node(instance)?)
    }

    /// Listens to what outputs publish, or to what is sent to inputs. It lasts through swaps and
    /// reloads, and begins with any retained messages. `*` stands for every instance's outputs.
    pub fn subscribe(&mut self, ports: &[impl AsRef<str>]) -> Result<Subscription> {
        self.reports.wake();
        self.taps.subscribe(&mut self.core.router, &self.instances, ports)
    }

    /// Hands every subscription what waits for it now, if it has room.
    pub fn flush_subscriptions(&mut self) {
        self.taps.flush(&mut self.core);
    }

    /// An id for a request that no other has.
    pub fn new_call(&mut self) -> u64 {
        self.senders.new_call()
    }

    /// Tells whoever works on the request `call` that nobody waits for it any more.
    pub fn abandon(&mut self, call: u64) {
        self.executions.abandon(AbandonedCalls::one(call));
    }

    /// Queues an encoded message for an input. `call` is 0 or from [`Broker::new_call`].
    pub fn send(&mut self, input: &str, of: &MessageType, call: u64, payload: &[u8]) -> Result {
        self.send_at(self.clock().now(), input, of, call, payload)
    }

    /// The same for a message that has reached the machine at `arrived`.
    pub fn send_at(
        &mut self,
        arrived: Time,
        input: &str,
        of: &MessageType,
        call: u64,
        payload: &[u8],
    ) -> Result {
        self.prepare_for_command()?;
        self.senders.send(parts!(self), input, of, Sent { arrived, call, payload })
    }

    /// Publishes an encoded message, which has reached the machine at `arrived`, as if `output` had.
    pub fn impersonate(&mut self, arrived: Time, output: &str, payload: &[u8]) -> Result {
        self.prepare_for_command()?;
        senders::impersonate(parts!(self), output, Sent { arrived, call: 0, payload })
    }

    /// Releases the stop, unless a stop may have come after `arrived`, or that is too long ago.
    pub fn release(&mut self, by: &str, arrived: Time) -> Result {
        self.prepare_for_command()?;
        self.stop.release(by, arrived)
    }

    /// For fuzzing: puts `socket` in the place of the link to a `Thread` or `Process` instance.
    #[doc(hidden)]
    pub fn splice_link(&mut self, instance: &str, socket: UnixStream) -> Option<()> {
        let id = self.executions.at(self.instances.node(instance)?)?;
        self.executions.splice_link(&mut self.core, id, socket)
    }

    fn figures(&self) -> Figures {
        let Self { instances, executions, supervisor, stop, .. } = self;
        self.reports.figures(&self.core, View { instances, executions, supervisor, stop }, true)
    }

    fn prepare_for_command(&mut self) -> Result {
        // Whatever is published later in this turn must not bear an earlier time.
        self.core.read_clock();
        self.obey_stop();
        if self.shutting_down { Err(Error::ShuttingDown) } else { Ok(()) }
    }
}
