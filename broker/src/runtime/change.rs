//! The one way in which the set of running instances changes, all or nothing.
//!
//! A start-up, swap, reload, restart, rollback or shutdown is prepared off the loop. Here the old
//! runners are held, the new ones started with their effects held back, and then the change is
//! committed or undone. Instances that leave are stopped last.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use robot_broker_host::{Command, Descriptor, Inheritance, PluginHost, Snapshot, State, Time};

use super::instance::Instance;
use super::runner::Answer;
use super::{Broker, CHANGES, Outcome, RunnerId};
use crate::error::refused;

use crate::router::NodeId;
use crate::wiring::{Route, Spec, Wiring};
use crate::worker::Worker;
use crate::{Error, Result};

pub(super) const HOLD_PATIENCE: Duration = Duration::from_secs(5);
const START_PATIENCE: Duration = Duration::from_secs(10);

/// Why the broker changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    StartUp,
    Swap,
    Reload,
    Restart,
    /// A restart after a fault of this generation of the instance.
    Recovery(u64),
    /// The same, with the build from before a swap.
    Rollback(u64),
    ShutDown,
}

/// A change, ready to be made.
pub(crate) struct Change {
    pub cause: Cause,
    /// What it was planned against.
    pub base: Arc<Wiring>,
    /// `None` for a restart, which leaves the wiring as it is.
    pub next: Option<Arc<Wiring>>,
    pub steps: Vec<Step>,
    /// Instances that leave, and whether each must first let go of what a new one may need.
    pub removed: Vec<(String, bool)>,
    pub disconnect: Vec<Route>,
    /// Routes to add, or whose policy to set.
    pub connect: Vec<Route>,
}

/// An instance to add or to replace.
pub(crate) struct Step {
    pub spec: Arc<Spec>,
    pub body: Option<Unstarted>,
    pub listeners: Vec<Descriptor>,
    pub inherit: Inherit,
    /// The ports whose routes and messages carry over.
    pub kept_ports: HashSet<String>,
    /// The capacity of each output that will have a `Backpressure` route.
    pub limits: Vec<(u32, u32)>,
}

/// What a new runner starts from.
#[derive(Clone)]
pub(crate) enum Inherit {
    /// What the old one saves now, or else the checkpoint.
    Live,
    Checkpoint,
    Given(Option<State>),
}

/// An instance that is not in the loop.
pub(crate) enum Unstarted {
    PluginHost(Box<PluginHost>),
    Worker(Box<Worker>),
}

impl Unstarted {
    pub fn destroy(self) {
        match self {
            Self::PluginHost(cell) => drop(cell),
            Self::Worker(worker) => worker.end(),
        }
    }
}

/// A change under way.
pub(super) struct Running {
    pub change: Change,
    pub phase: Phase,
    pub deadline: Time,
    /// One for each step.
    pub seats: Vec<Seat>,
    /// The nodes that leave.
    pub leaving: Vec<NodeId>,
    /// The runners that were told to hold, under `ticket`.
    pub held: Vec<(NodeId, RunnerId)>,
    pub ticket: u64,
    pub began: Time,
    pub outcome: Outcome,
    pub retired: Vec<(String, Unstarted)>,
    pub done: Sender<Result<Outcome>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Waiting,
    Holding,
    Starting,
    Draining,
    Closing,
    Done,
}

/// Where a step stands.
pub(super) struct Seat {
    pub node: NodeId,
    pub added: bool,
    pub candidate: Option<RunnerId>,
    /// What the candidate was given, and whether it was saved for this change.
    pub state: Option<State>,
    pub live: bool,
}

impl Broker {
    pub(crate) fn submit(&mut self, change: Change) -> Receiver<Result<Outcome>> {
        let (done, outcome) = bounded(1);
        let (seats, leaving, held, retired) = Default::default();
        self.changes.push(Running {
            change,
            phase: Phase::Waiting,
            deadline: Time(u64::MAX),
            seats,
            leaving,
            held,
            ticket: 0,
            began: self.now,
            outcome: Outcome::default(),
            retired,
            done,
        });
        self.reactor.again(CHANGES, 0);
        outcome
    }

    pub(super) fn advance_changes(&mut self) {
        for _ in 0..self.changes.len() {
            let mut running = self.changes.remove(0);
            match self.advance_change(&mut running) {
                Err(error) => self.undo(running, error),
                Ok(()) if running.phase == Phase::Done => self.finish(running),
                Ok(()) => {
                    if running.phase != Phase::Waiting {
                        self.reactor.schedule(CHANGES, running.deadline);
                    }
                    self.changes.push(running);
                }
            }
        }
    }

    fn advance_change(&mut self, running: &mut Running) -> Result {
        let began = self.clock().now();
        let before_commit =
            matches!(running.phase, Phase::Waiting | Phase::Holding | Phase::Starting);
        if before_commit && self.stopping && running.change.cause != Cause::ShutDown {
            return Err(Error::Stopping);
        }
        if running.phase == Phase::Waiting && self.is_free(&running.change)? {
            self.hold(running);
        }
        if running.phase == Phase::Holding && self.all_held(running)? {
            self.start_candidates(running)?;
        }
        if running.phase == Phase::Starting && self.all_started(running)? {
            self.commit(running);
        }
        if running.phase == Phase::Draining {
            self.drain(running);
        }
        if running.phase == Phase::Closing {
            self.close(running);
        }
        running.outcome.paused = running.outcome.paused.max(self.clock().now() - began);
        Ok(())
    }

    /// Whether no other change is in the way. Fails if one has made this one pointless.
    fn is_free(&self, change: &Change) -> Result<bool> {
        let instance = |name: &str| self.instance(*self.nodes.get(name)?);
        let names = change.steps.iter().map(|step| &step.spec.order.instance);
        let mut touched = names.chain(change.removed.iter().map(|(name, _)| name));
        let rewiring =
            |other: &Running| other.phase != Phase::Waiting && other.change.next.is_some();
        if touched.any(|name| instance(name).is_some_and(|instance| instance.claimed))
            || change.next.is_some() && self.changes.iter().any(rewiring)
        {
            return Ok(false);
        }
        let current = change.steps.iter().all(|step| {
            let old = instance(&step.spec.order.instance);
            match change.cause {
                Cause::Recovery(at) | Cause::Rollback(at) => {
                    old.is_some_and(|old| old.generation == at)
                }
                Cause::Restart => old.is_some_and(|old| Arc::ptr_eq(&old.spec, &step.spec)),
                _ => true,
            }
        });
        let planned_for_this = change.next.is_none() || Arc::ptr_eq(&change.base, &self.wiring);
        if current && planned_for_this { Ok(true) } else { Err(Error::Stale) }
    }

    fn hold(&mut self, running: &mut Running) {
        running.began = self.clock().now();
        (running.phase, running.deadline) = (Phase::Holding, running.began + HOLD_PATIENCE);
        running.ticket = self.ticket();
        let mut holds = Vec::new();
        for step in &running.change.steps {
            let known = self.nodes.get(&step.spec.order.instance).copied();
            let node = known.unwrap_or_else(|| self.add_instance(&step.spec));
            let added = known.is_none();
            running.seats.push(Seat { node, added, candidate: None, state: None, live: false });
            holds.push((node, true, matches!(step.inherit, Inherit::Live)));
        }
        for (name, must_yield) in &running.change.removed {
            running.leaving.push(self.nodes[name]);
            holds.push((self.nodes[name], *must_yield, false));
        }
        for (node, hold, save) in holds {
            let Some(instance) = self.instance_mut(node) else { continue };
            instance.claimed = true;
            if let Some(id) = instance.runner.filter(|_| hold) {
                running.held.push((node, id));
                self.command(id, Command::Hold { ticket: running.ticket, save });
            }
        }
    }

    fn add_instance(&mut self, spec: &Arc<Spec>) -> NodeId {
        let node = self.router.add_node();
        self.instances.resize_with(self.instances.len().max(node.0 + 1), || None);
        self.instances[node.0] = Some(Box::new(Instance::new(spec.clone())));
        self.handle.name(node, &spec.order.instance);
        node
    }

    /// What a runner has answered, while it is still its instance's.
    pub(super) fn answer(&self, node: NodeId, id: RunnerId) -> Option<&Option<Answer>> {
        (self.runner_of(node) == Some(id)).then(|| &self.runners[id.0].ledger.answer)
    }

    fn all_held(&mut self, running: &Running) -> Result<bool> {
        let mut all = true;
        for &(node, id) in &running.held {
            let Some(Instance { name, record, .. }) = self.instance(node) else { continue };
            // A restart needs nothing from the old runner but its end.
            let expendable = running.change.cause == Cause::Restart;
            match self.answer(node, id) {
                Some(Some(Answer::Held(ticket, Ok(_)))) if *ticket == running.ticket => {}
                Some(Some(Answer::Held(ticket, Err(why)))) if *ticket == running.ticket => {
                    return Err(refused!("`{name}` cannot hand over: {why}"));
                }
                None if expendable => {}
                None => return Err(refused!("`{name}` failed meanwhile: {}", record.last_fault)),
                Some(_) if self.now < running.deadline => all = false,
                Some(_) if expendable => {}
                Some(_) => {
                    let limit = HOLD_PATIENCE.as_secs();
                    return Err(refused!("`{name}` did not quiesce within {limit} s"));
                }
            }
        }
        Ok(all)
    }

    fn start_candidates(&mut self, running: &mut Running) -> Result {
        (running.phase, running.deadline) = (Phase::Starting, self.now + START_PATIENCE);
        for (step, seat) in running.change.steps.iter_mut().zip(&mut running.seats) {
            let inheritance = self.inheritance(step, seat);
            running.outcome.state_bytes += seat.state.as_ref().map_or(0, |state| state.bytes.len());
            running.outcome.descriptors += inheritance.descriptors.len();
            let body = step.body.take().ok_or(Error::Stale)?;
            let id = self.add_runner(seat.node, step.spec.clone(), body);
            seat.candidate = Some(id);
            self.command(id, Command::Start(inheritance));
        }
        Ok(())
    }

    fn inheritance(&mut self, step: &Step, seat: &mut Seat) -> Inheritance {
        let answer = self.runner_of(seat.node).map(|id| &mut self.runners[id.0].ledger.answer);
        let mut snapshot = match (&step.inherit, answer) {
            (Inherit::Live, Some(Some(Answer::Held(_, Ok(saved))))) => {
                seat.live = true;
                std::mem::take(saved)
            }
            _ => Snapshot::default(),
        };
        let live = snapshot.state.is_some();
        let old = self.instance(seat.node);
        snapshot.state = match &step.inherit {
            Inherit::Given(state) => state.clone(),
            _ => snapshot.state.or_else(|| old?.checkpoint.clone()),
        };
        seat.state = snapshot.state.clone();
        let kept = old.map_or(&[][..], |old| &old.kept);
        let room = step.limits.iter().map(|&(port, capacity)| {
            let end = self.router.end(seat.node, &step.spec.description.ports[port as usize].name);
            let now = end.and_then(|end| self.router.limit(end));
            (port, now.map_or(capacity, |(messages, _)| capacity.min(messages as u32)))
        });
        Inheritance {
            snapshot,
            live,
            descriptors: [&step.listeners, kept].concat(),
            room: room.collect(),
            unread_since: None,
        }
    }

    fn all_started(&self, running: &Running) -> Result<bool> {
        let mut all = true;
        for id in running.seats.iter().filter_map(|seat| seat.candidate) {
            let ledger = &self.runners[id.0].ledger;
            let name = &ledger.spec.order.instance;
            match &ledger.answer {
                Some(Answer::Started) => {}
                Some(Answer::Refused { reason, state: true }) => {
                    return Err(Error::State { instance: name.clone(), reason: reason.clone() });
                }
                Some(Answer::Refused { reason, .. } | Answer::Faulted(reason)) => {
                    return Err(refused!("`{name}` cannot start: {reason}"));
                }
                _ if self.now < running.deadline => all = false,
                _ => {
                    return Err(refused!(
                        "`{name}` did not start within {} s",
                        START_PATIENCE.as_secs()
                    ));
                }
            }
        }
        Ok(all)
    }

    /// Destroys the candidates, and only then lets the old runners take things up again.
    fn undo(&mut self, mut running: Running, error: Error) {
        let candidates = running.seats.iter().filter_map(|seat| seat.candidate);
        let mut bodies: Vec<_> = candidates.map(|id| self.retire(id)).collect();
        let unused = |step: &mut Step| Some((step.spec.order.instance.clone(), step.body.take()?));
        bodies.extend(running.change.steps.iter_mut().filter_map(unused));
        let Running { change, seats, leaving, held, done, .. } = running;
        self.dispose(bodies, change, move |broker| {
            for (node, id) in held {
                if broker.answer(node, id).is_some() {
                    broker.command(id, Command::Resume);
                }
            }
            for node in seats.iter().map(|seat| seat.node).chain(leaving) {
                broker.instance_mut(node).into_iter().for_each(|instance| instance.claimed = false);
            }
            for seat in seats.iter().filter(|seat| seat.added) {
                broker.instances[seat.node.0] = None;
                broker.router.remove_node(seat.node);
            }
            let _ = done.send(Err(error));
        });
    }

    /// Answers once the old runners are destroyed and their ports are free.
    fn finish(&mut self, running: Running) {
        let Running { change, retired, outcome, done, .. } = running;
        self.dispose(retired, change, move |_| _ = done.send(Ok(outcome)));
    }
}
