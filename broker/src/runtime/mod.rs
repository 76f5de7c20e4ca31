//! The main loop, and all the state that only it touches.

mod change;
mod commit;
mod crew;
mod deliver;
mod faults;
mod handle;
mod instance;
mod outcome;
mod remote;
mod report;
mod runner;
mod status;
mod taps;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use change::{Cause, Change, Inherit, Step, Unstarted};
use crossbeam_channel::Receiver;
pub(crate) use faults::Recovery;
pub use handle::Handle;
pub use outcome::Outcome;
use robot_broker_abi::host_ext::Descriptors;
use robot_broker_host::{Clock, Owner, Reactor, Time, Wakeup};
use slab::Slab;
pub use taps::{Batch, Subscription, Tapped};

use self::handle::Job;
use self::instance::Instance;
use self::runner::{Runner, RunnerId};
use crate::error::During;
use crate::loader::Loader;
use crate::router::{End, NodeId, Notice, Router};
use crate::wiring::{PortName, Wiring};
use crate::{OWN_INSTANCE, Result};

/// Who waits in the reactor. Runners follow these.
const JOBS: Owner = Owner(0);
const CHANGES: Owner = Owner(1);
const RECOVERIES: Owner = Owner(2);
const TAPS: Owner = Owner(3);
const REPORTS: Owner = Owner(4);
const FIRST_RUNNER: u32 = 5;

const JOBS_PER_TURN: usize = 16;

/// A running broker. It does nothing between calls to [`Broker::run`] or [`Broker::turn`].
pub struct Broker {
    reactor: Reactor,
    router: Router,
    wiring: Arc<Wiring>,
    /// By node.
    instances: Vec<Option<Box<Instance>>>,
    nodes: HashMap<String, NodeId>,
    runners: Slab<Runner>,
    agenda: Agenda,
    changes: Vec<change::Running>,
    recoveries: Vec<(Time, Recovery)>,
    latest_fault: Option<String>,
    taps: taps::Taps,
    reports: report::Reports,
    crew: crew::Crew,
    jobs: Receiver<Job>,
    handle: Handle,
    /// The latest look at the clock.
    now: Time,
    started: Time,
    turns: u64,
    /// The source of numbers that are never used twice.
    last_ticket: u64,
    stopping: bool,
    wakeups: Vec<(Owner, Wakeup)>,
    notices: Vec<Notice>,
}

/// What callbacks have left for the end of the turn.
#[derive(Default)]
struct Agenda {
    faulted: Vec<RunnerId>,
    unsent: Vec<RunnerId>,
    reports_due: bool,
}

impl Broker {
    /// A broker for `wiring` that runs none of it yet.
    pub(crate) fn empty(wiring: &Wiring, loader: Loader, clock: Clock) -> Result<Self> {
        crate::system::raise_descriptor_limit();
        let now = clock.now();
        let (handle, jobs) = Handle::new(loader, &clock).during("create the loop")?;
        let reactor = Reactor::new(clock).during("create the loop")?;
        reactor
            .watch(handle.bell(), JOBS, 0, 0, Descriptors::READABLE)
            .during("create the loop")?;
        let mut router = Router::default();
        let own = router.add_node();
        let ports = wiring.ports(OWN_INSTANCE).unwrap_or_default();
        router.set_ports(own, OWN_INSTANCE, ports, |_| false);
        Ok(Self {
            reactor,
            router,
            wiring: Arc::new(wiring.emptied()),
            instances: Vec::new(),
            nodes: HashMap::from([(OWN_INSTANCE.to_owned(), own)]),
            runners: Slab::new(),
            agenda: Agenda::default(),
            changes: Vec::new(),
            recoveries: Vec::new(),
            latest_fault: None,
            taps: taps::Taps::default(),
            reports: report::Reports::new(own),
            crew: crew::Crew::new().during("start a thread")?,
            jobs,
            handle,
            now,
            started: now,
            turns: 0,
            last_ticket: 0,
            stopping: false,
            wakeups: Vec::new(),
            notices: Vec::new(),
        })
    }

    /// The way to this broker from other threads.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// What it runs now.
    pub fn wiring(&self) -> &Arc<Wiring> {
        &self.wiring
    }

    /// Its clock.
    pub fn clock(&self) -> &Clock {
        self.reactor.clock()
    }

    /// Serves until [`Handle::stop`].
    pub(crate) fn serve(&mut self, busy_poll: bool) -> Result {
        while !self.stopping {
            self.turn(busy_poll.then_some(Duration::ZERO))?;
        }
        Ok(())
    }

    /// Does a bounded amount of work, after waiting up to `patience` for some, or without limit
    /// for `None`. Returns whether there was any.
    pub fn turn(&mut self, patience: Option<Duration>) -> Result<bool> {
        let backlog = self.router.has_ready() || self.router.has_notices() || self.agenda.is_due();
        let patience = if backlog { Some(Duration::ZERO) } else { patience };
        let mut wakeups = std::mem::take(&mut self.wakeups);
        self.now = self.reactor.wait(patience, &mut wakeups).during("wait for events")?;
        self.turns += 1;
        let worked = backlog || !wakeups.is_empty();
        for (owner, wakeup) in wakeups.drain(..) {
            match owner {
                JOBS => self.do_jobs(),
                CHANGES => {}
                RECOVERIES => self.begin_recoveries(),
                TAPS => self.flush_subscriptions(),
                REPORTS => self.agenda.reports_due = true,
                _ => self.wake(RunnerId::of(owner), wakeup),
            }
        }
        self.wakeups = wakeups;
        self.deliver();
        if self.agenda.is_due() || self.router.has_notices() || !self.changes.is_empty() {
            self.end_turn();
        }
        Ok(worked)
    }

    #[cold]
    fn end_turn(&mut self) {
        self.handle_faults();
        self.advance_changes();
        self.pass_notices();
        if std::mem::take(&mut self.agenda.reports_due) {
            self.publish_reports();
        }
        for id in std::mem::take(&mut self.agenda.unsent) {
            self.send_to_worker(id);
        }
    }

    fn do_jobs(&mut self) {
        for _ in 0..JOBS_PER_TURN {
            let Ok(job) = self.jobs.try_recv() else { return };
            job(self);
        }
        self.reactor.again(JOBS, 0);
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
            } else if self.crew.is_busy() || !self.changes.is_empty() {
                self.idle_turn()?;
                continue;
            } else if self.now < end {
                self.reactor
                    .sleep_until(self.reactor.next_deadline().map_or(end, |at| at.min(end)));
                continue;
            }
            if self.now >= end {
                return Ok(());
            }
        }
    }

    /// Runs `work` on another thread, and the loop here until that is done. It is how a program
    /// with one thread swaps or reloads.
    pub fn drive<R: Send>(&mut self, work: impl FnOnce(&Handle) -> Result<R> + Send) -> Result<R> {
        let handle = self.handle();
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| work(&handle));
            while !thread.is_finished() {
                self.idle_turn()?;
            }
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Waits a moment for other threads. While a change waits for a plugin, a virtual clock keeps
    /// pace with the real one, so that the change can time out.
    fn idle_turn(&mut self) -> Result {
        const MOMENT: Duration = Duration::from_millis(1);
        if !self.turn(Some(MOMENT))? && !self.changes.is_empty() {
            self.clock().advance_to(self.now + MOMENT);
        }
        Ok(())
    }

    /// Refuses further changes, and waits for those under way. That can take seconds, so the
    /// instances say their last words first.
    pub(crate) fn begin_stop(&mut self) -> Result {
        self.stopping = true;
        let runners = self.instances.iter().flatten().filter_map(|instance| instance.runner);
        let serving: Vec<_> = runners.filter(|id| self.runners[id.0].ledger.serving).collect();
        serving.into_iter().for_each(|id| self.dismiss(id));
        while !self.changes.is_empty() {
            self.idle_turn()?;
        }
        Ok(())
    }

    /// Serves until nothing is left off the loop. An earlier change or a fault may still be
    /// destroying an instance, and whoever asked for that change is answered only afterwards.
    pub(crate) fn await_errands(&mut self) -> Result {
        while self.crew.is_busy() {
            self.idle_turn()?;
        }
        Ok(())
    }

    /// Makes `change`, and serves until it is made.
    pub(crate) fn carry_out(&mut self, change: Change) -> Result {
        let outcome = self.submit(change);
        loop {
            match outcome.try_recv() {
                Ok(result) => return result.map(drop),
                Err(_) => self.idle_turn()?,
            }
        }
    }

    fn ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    fn instance(&self, node: NodeId) -> Option<&Instance> {
        self.instances.get(node.0)?.as_deref()
    }

    fn instance_mut(&mut self, node: NodeId) -> Option<&mut Instance> {
        self.instances.get_mut(node.0)?.as_deref_mut()
    }

    fn end(&self, name: &PortName) -> Option<End> {
        self.router.end(*self.nodes.get(&name.instance)?, &name.port)
    }
}

impl Agenda {
    #[inline]
    fn is_due(&self) -> bool {
        self.reports_due || !self.faulted.is_empty() || !self.unsent.is_empty()
    }
}
