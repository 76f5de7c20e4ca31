//! The one way in which the set of running instances changes, all or nothing: a start-up, swap,
//! reload, restart, rollback, upgrade or shutdown. It owns the changes that wait or are under way.
//!
//! Off the loop, a [`Plan`] finds what differs and [`prepare`] makes a [`Change`] of it. On the
//! loop, the turn hands that to [`Changes`], with the executions' answers. A `Transaction` decides
//! each step, and an `Active` carries it out.

mod active;
mod commit;
mod outcome;
mod plan;
pub(crate) mod prepare;
mod transaction;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, bounded};
pub use outcome::Outcome;
pub(crate) use plan::Plan;
use robot_broker_host::{Descriptor, Snapshot, State, Time};

use self::active::Active;
use self::transaction::Event;
use crate::core::{CHANGES, Core};
use crate::error::refused;
use crate::execution::{Answer, Detached, ExecutionId, Executions};
use crate::instances::Instances;
use crate::observation::{Taps, View};
use crate::router::NodeId;
use crate::stop::Stop;
use crate::supervision::Supervisor;
use crate::system::Bell;
use crate::tasks::BlockingTasks;
use crate::wiring::{Route, Spec, Wiring};
use crate::{Error, Result};

/// Why the broker changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    StartUp,
    Swap,
    Reload,
    Restart,
    /// A restart after a fault of this generation of the instance.
    Fault(u64),
    /// The same, with the build from before a swap.
    Rollback(u64),
    /// A restart of this generation, after another's crash.
    Recovery(u64),
    /// Every instance is held and saved, and then the program is replaced.
    Upgrade,
    /// The next program puts the wiring in place, with every instance down,
    Resume,
    /// and after an upgrade starts those that were running.
    TakeOver,
    ShutDown,
}

/// A change, ready to be made.
pub(crate) struct Change {
    pub cause: Cause,
    /// What it was planned against.
    base: Arc<Wiring>,
    /// `None` for a restart, which leaves the wiring as it is.
    next: Option<Arc<Wiring>>,
    steps: Vec<Step>,
    /// Instances that leave, and whether each must first let go of what a new one may need.
    removed: Vec<(String, bool)>,
    disconnect: Vec<Route>,
    /// Routes to add, or whose policy to set.
    connect: Vec<Route>,
}

/// An instance to add or to replace.
struct Step {
    spec: Arc<Spec>,
    /// Its new execution, until that joins the loop. Without one, the instance is down afterwards.
    created: Option<Detached>,
    listeners: Vec<Descriptor>,
    inherit: Inherit,
    /// The ports whose routes and messages carry over.
    kept_ports: HashSet<String>,
    /// The capacity of each output that will have a `Backpressure` route.
    limits: Vec<(u32, u32)>,
}

/// What a new execution starts from.
#[derive(Clone)]
pub(crate) enum Inherit {
    /// What the old one saves now, or else the checkpoint.
    Live,
    Checkpoint,
    Given(Option<State>),
    /// What the old one has saved in the last program.
    HandedOver(Snapshot),
}

/// The parts of the broker that a change, a restart or a command works on.
pub(crate) struct Parts<'a> {
    pub core: &'a mut Core,
    pub instances: &'a mut Instances,
    pub executions: &'a mut Executions,
    pub supervisor: &'a mut Supervisor,
    pub stop: &'a mut Stop,
    pub taps: &'a mut Taps,
}

impl Parts<'_> {
    /// Brings the hand-over up to date with the wiring, and with the instances at `nodes`.
    pub fn note_in_journal(&mut self, nodes: impl IntoIterator<Item = NodeId>) {
        let Self { core, instances, executions, supervisor, stop, .. } = self;
        let view = View { instances, executions, supervisor, stop };
        core.journal.note(view, core.reactor.stalled(), nodes.into_iter());
    }
}

type Reply = Sender<Result<Outcome>>;

/// The tasks that destroy executions. Each gives its change's number and the parties.
type Destructions = BlockingTasks<(u64, Vec<usize>)>;

pub(crate) struct Changes {
    /// Those that wait for another change to get out of their way.
    waiting: VecDeque<(Change, Reply)>,
    active: Vec<Active>,
    destructions: Destructions,
    last_number: u64,
    shutting_down: bool,
}

impl Changes {
    pub fn new(bell: &Bell) -> io::Result<Self> {
        let (waiting, active, destructions) =
            (VecDeque::new(), Vec::new(), BlockingTasks::new(bell)?);
        Ok(Self { waiting, active, destructions, last_number: 0, shutting_down: false })
    }

    /// The outcome comes once the old executions are destroyed and their ports are free.
    pub fn submit(&mut self, core: &mut Core, change: Change) -> Receiver<Result<Outcome>> {
        let (reply, outcome) = bounded(1);
        self.waiting.push_back((change, reply));
        core.reactor.again(CHANGES, 0);
        outcome
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.active.is_empty()
    }

    /// Whether anything is left to do, on the loop or off it.
    pub fn is_busy(&self) -> bool {
        !self.is_empty() || self.destructions.is_busy()
    }

    /// Whether time must pass for a change to end, if a plugin does not answer.
    pub fn has_deadline(&self) -> bool {
        self.active.iter().any(|active| active.transaction.deadline().is_some())
    }

    /// Whether a change that is under way may still replace the wiring or remove instances.
    pub fn is_rewiring(&self) -> bool {
        self.active.iter().any(Active::is_rewiring)
    }

    /// Undoes what is not yet committed, and refuses every further change but the shutdown.
    pub fn shut_down(&mut self, core: &mut Core) {
        self.shutting_down = true;
        for active in self.active.iter_mut().filter(|active| active.cause != Cause::ShutDown) {
            active.transaction.handle(Event::Abort { error: Error::ShuttingDown, hurry: false });
        }
        core.reactor.again(CHANGES, 0);
    }

    /// Undoes each swap, reload or upgrade that holds an instance between the stop and an actuator. A restart
    /// goes on: its old execution is no better than the new one.
    pub fn yield_to(&mut self, stop: &Stop) {
        for active in &mut self.active {
            if matches!(active.cause, Cause::Swap | Cause::Reload | Cause::Upgrade)
                && active.holds_any(stop.path())
            {
                let error = refused!("the stop was latched meanwhile; try again");
                active.transaction.handle(Event::Abort { error, hurry: true });
            }
        }
    }

    /// Once an upgrade holds every instance: when it began, when that was, and their snapshots.
    pub fn held_for_upgrade(&self) -> Option<(Time, Time, BTreeMap<String, Snapshot>)> {
        let upgrade = self.active.iter().find(|active| active.cause == Cause::Upgrade)?;
        let snapshots = upgrade
            .seats
            .iter()
            .filter_map(|seat| Some((seat.name.clone(), seat.snapshot.clone()?)));
        upgrade
            .transaction
            .is_starting()
            .then(|| (upgrade.began, upgrade.began + upgrade.outcome.waited, snapshots.collect()))
    }

    pub fn abort_upgrade(&mut self, error: Error) {
        if let Some(upgrade) = self.active.iter_mut().find(|active| active.cause == Cause::Upgrade)
        {
            upgrade.transaction.handle(Event::Abort { error, hurry: true });
        }
    }

    /// Passes an execution's answer to the change that waits for it, if any does.
    pub fn take_answer(&mut self, from: ExecutionId, answer: Answer) {
        if let Some(active) = self.active.iter_mut().find(|active| active.involves(from)) {
            active.take_answer(from, answer);
        }
    }

    /// Takes every change as far as it can go before an execution's answer has to be heard. Returns
    /// whether instances have started or left.
    pub fn advance(&mut self, parts: &mut Parts) -> bool {
        while let Some((number, parties)) = self.destructions.next_finished() {
            if let Some(active) = self.active.iter_mut().find(|active| active.number == number) {
                active.transaction.handle(Event::Destroyed(parties));
            }
        }
        let mut changed = false;
        self.active.retain_mut(|active| {
            changed |= active.advance(parts, &mut self.destructions);
            !active.has_finished()
        });
        for (change, reply) in std::mem::take(&mut self.waiting) {
            match self.may_begin(&change, parts.instances) {
                Ok(false) => self.waiting.push_back((change, reply)),
                Ok(true) => {
                    self.last_number += 1;
                    let mut active = Active::begin(self.last_number, change, reply, parts);
                    changed |= active.advance(parts, &mut self.destructions);
                    self.active.extend((!active.has_finished()).then_some(active));
                }
                Err(error) => self.destructions.spawn(move || {
                    change.discard();
                    let _ = reply.send(Err(error));
                    (0, Vec::new())
                }),
            }
        }
        changed
    }

    /// Whether no other change is in the way. Fails if one has made this one pointless.
    fn may_begin(&self, change: &Change, instances: &Instances) -> Result<bool> {
        if self.shutting_down && change.cause != Cause::ShutDown {
            return Err(Error::ShuttingDown);
        }
        let names = change.steps.iter().map(|step| &step.spec.request.instance);
        let mut touched = names.chain(change.removed.iter().map(|(name, _)| name));
        if touched.any(|name| instances.named(name).is_some_and(|instance| instance.claimed))
            || change.next.is_some() && self.is_rewiring()
        {
            return Ok(false);
        }
        let current = change.steps.iter().all(|step| {
            let old = instances.named(&step.spec.request.instance);
            match change.cause {
                Cause::Fault(at) | Cause::Rollback(at) | Cause::Recovery(at) => {
                    old.is_some_and(|old| old.generation == at)
                }
                Cause::Restart | Cause::Upgrade => {
                    old.is_some_and(|old| Arc::ptr_eq(&old.spec, &step.spec))
                }
                _ => true,
            }
        });
        let planned_for_this =
            change.next.is_none() || Arc::ptr_eq(&change.base, instances.wiring());
        if current && planned_for_this { Ok(true) } else { Err(Error::Stale) }
    }
}

impl Change {
    /// Destroys the executions that never joined the loop. This may block.
    fn discard(self) {
        self.steps.into_iter().filter_map(|step| step.created).for_each(Detached::destroy);
    }
}
