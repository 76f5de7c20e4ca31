//! A broker's life around its turns: the start, the ways to keep it turning, and the shutdown. The
//! `broker` program and tests call these.

use std::path::PathBuf;
use std::time::Duration;

use robot_broker_abi::host_ext::Descriptors;
use robot_broker_host::{Command, Reactor};

use super::{Broker, Handle, Restarts, Senders};
use crate::change::{Cause, Change, Changes, Inherit, Outcome, Plan, prepare};
use crate::core::{Core, JOBS};
use crate::error::During;
use crate::execution::Executions;
use crate::handover::Journal;
use crate::instances::Instances;
use crate::observation::{Reports, Taps};
use crate::router::Router;
use crate::stop::{Stop, Stopped};
use crate::supervision::Supervisor;
use crate::{Clock, Loader, Result, Wiring};

/// How a broker is to run, beyond its wiring.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Where the latch is kept from one run to the next.
    pub latch_file: Option<PathBuf>,
}

impl Broker {
    /// Binds every listener and starts every instance, or none. On a virtual clock, every
    /// instance runs on the loop, whatever its `run`.
    pub fn start(wiring: Wiring, loader: Loader, clock: Clock) -> Result<Self> {
        Self::start_with(wiring, loader, clock, Options::default())
    }

    /// The same, with options.
    pub fn start_with(
        wiring: Wiring,
        loader: Loader,
        clock: Clock,
        options: Options,
    ) -> Result<Self> {
        Self::start_journaled(wiring, loader, clock, options, Journal::default())
    }

    /// The same for the `broker` program, which keeps a hand-over.
    pub(crate) fn start_journaled(
        wiring: Wiring,
        loader: Loader,
        clock: Clock,
        options: Options,
        journal: Journal,
    ) -> Result<Self> {
        let mut broker = Self::empty(&wiring, loader, clock, options.latch_file, None, journal)
            .during("create the loop")?;
        broker.change_to(wiring, Cause::StartUp).map(|()| broker)
    }

    /// A broker for `wiring` that runs none of it yet.
    pub(super) fn empty(
        wiring: &Wiring,
        loader: Loader,
        clock: Clock,
        latch_file: Option<PathBuf>,
        stopped: Option<Stopped>,
        journal: Journal,
    ) -> std::io::Result<Self> {
        crate::system::raise_descriptor_limit();
        let (handle, jobs) =
            Handle::new(loader, &clock, latch_file, stopped, journal.origin().is_some())?;
        if journal.origin().is_some() {
            let inside = handle.inside();
            crate::system::thread("hangs").spawn(move || crate::guard::watch_loop(&inside))?;
        }
        let (bell, now) = (handle.bell(), clock.now());
        let started = journal.origin().map_or(now, |origin| origin.started);
        let mut core =
            Core { reactor: Reactor::new(clock)?, router: Router::default(), journal, now };
        core.reactor.watch(bell, JOBS, 0, 0, Descriptors::READABLE)?;
        Ok(Self {
            instances: Instances::new(&mut core.router, wiring, handle.shared_wiring()),
            executions: Executions::new(handle.inside()),
            changes: Changes::new(bell)?,
            supervisor: Supervisor::default(),
            restarts: Restarts::new(bell)?,
            stop: Stop::new(handle.switch().clone()),
            taps: Taps::new(bell.clone()),
            reports: Reports::new(bell, started)?,
            senders: Senders::default(),
            shutting_down: false,
            taking_over: false,
            wakeups: Vec::new(),
            core,
            jobs,
            handle,
        })
    }

    /// Serves until [`Handle::shut_down`], then shuts down. With `busy_poll` it never sleeps.
    pub fn run(mut self, busy_poll: bool) -> Result {
        while !self.shutting_down {
            self.turn(busy_poll.then_some(Duration::ZERO))?;
        }
        self.shut_down()
    }

    /// Runs for `duration` on its clock. A virtual one jumps from deadline to deadline, whenever
    /// nothing is left to do.
    pub fn advance(&mut self, duration: Duration) -> Result {
        let end = self.clock().now() + duration;
        loop {
            if let Clock::System = self.clock() {
                self.turn(Some(end - self.clock().now()))?;
            } else if self.turn(Some(Duration::ZERO))? {
                continue;
            } else if self.is_busy() {
                self.idle_turn()?;
                continue;
            } else if self.core.now < end {
                let reactor = &mut self.core.reactor;
                reactor.sleep_until(reactor.next_deadline().map_or(end, |at| at.min(end)));
                continue;
            }
            if self.core.now >= end {
                return Ok(());
            }
        }
    }

    /// Runs `work` on another thread, and the loop here until that is done. It is how a program
    /// with one thread swaps or reloads.
    pub fn drive<R: Send>(&mut self, work: impl FnOnce(&Handle) -> Result<R> + Send) -> Result<R> {
        let handle = self.handle();
        std::thread::scope(|scope| {
            let thread = crate::system::thread("operation").spawn_scoped(scope, || work(&handle));
            let thread = thread.during("start a thread")?;
            while !thread.is_finished() {
                self.idle_turn()?;
            }
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Runs every instance's `stop` callback, delivers what they publish, and ends every instance.
    pub fn shut_down(mut self) -> Result {
        self.end_instances()
    }

    /// As [`Broker::shut_down`], but subscriptions can still be read and the clock moved.
    pub fn end_instances(&mut self) -> Result {
        self.shutting_down = true;
        self.changes.shut_down(&mut self.core);
        // The changes under way can take seconds to end, and the motors must not wait for that.
        for id in self.executions.ids() {
            if self.executions.record(id).serving {
                self.executions.command(&mut self.core, id, Command::ShutDown);
            }
        }
        while self.changes.has_deadline() || self.changes.is_rewiring() {
            self.idle_turn()?;
        }
        self.change_to(self.wiring().emptied(), Cause::ShutDown)?;
        // An earlier change or a fault may still be destroying an instance.
        while self.is_busy() {
            self.idle_turn()?;
        }
        Ok(())
    }

    /// Makes a change, and serves until it is made.
    pub(super) fn change_to(&mut self, next: Wiring, cause: Cause) -> Result {
        let plan = Plan::new(self.wiring().clone(), next, None);
        let change = prepare::change(self.handle.factory(), plan, cause, &Inherit::Live)?;
        self.make(change).map(drop)
    }

    pub(super) fn make(&mut self, change: Change) -> Result<Outcome> {
        let outcome = self.changes.submit(&mut self.core, change);
        loop {
            match outcome.try_recv() {
                Ok(result) => return result,
                Err(_) => self.idle_turn()?,
            }
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.changes.is_busy() || self.restarts.is_busy()
    }

    /// Waits a moment for other threads. While a change waits for a plugin, a virtual clock keeps
    /// pace with the real one, so that the change can time out.
    pub(super) fn idle_turn(&mut self) -> Result {
        const MOMENT: Duration = Duration::from_millis(1);
        if !self.turn(Some(MOMENT))? && self.changes.has_deadline() {
            self.core.reactor.sleep_until(self.core.now + MOMENT);
        }
        Ok(())
    }
}
