//! One change that is under way. It owns the change's executions while they are not their
//! instances' own, and does what its [`Transaction`] says. [`Changes`](super::Changes) calls it.

use std::collections::HashMap;

use robot_broker_host::{Command, Inheritance, Snapshot, State, Time};

use super::transaction::{Action, Event, Party, Role, Transaction};
use super::{Cause, Change, Destructions, Inherit, Outcome, Parts, Reply, Step};
use crate::core::CHANGES;
use crate::execution::{Answer, Detached, ExecutionId, Record};
use crate::router::NodeId;
use crate::supervision::HangLimit;
use crate::{Error, Result};

pub(super) struct Active {
    pub number: u64,
    pub cause: Cause,
    pub transaction: Transaction,
    /// `None` once it has been given away to be dropped off the loop.
    pub change: Option<Change>,
    /// One for each party: first the steps, then the instances that leave.
    pub seats: Vec<Seat>,
    /// The party of each execution whose answers it waits for.
    pub parties: HashMap<ExecutionId, usize>,
    pub retired: Vec<(Detached, Record)>,
    pub began: Time,
    pub outcome: Outcome,
    /// `None` once it has finished.
    reply: Option<Reply>,
}

/// Where a party stands.
pub(super) struct Seat {
    pub name: String,
    pub node: NodeId,
    pub added: bool,
    pub old: Option<ExecutionId>,
    pub candidate: Option<ExecutionId>,
    /// The old execution's answer to being held.
    pub snapshot: Option<Snapshot>,
    /// What the candidate was given, and whether it was saved for this change.
    pub state: Option<State>,
    pub live: bool,
    /// Since when an old execution that failed or gave no answer may have heard nothing.
    pub deaf_since: Option<Time>,
}

impl Active {
    /// Claims the instances that `change` touches.
    pub fn begin(number: u64, change: Change, reply: Reply, parts: &mut Parts) -> Self {
        let steps = change.steps.iter().map(|step| {
            let save = matches!(step.inherit, Inherit::Live);
            let role = Role::Starts { plugin: step.spec.about.name.clone(), save };
            (&step.spec.request.instance, Some(step), role)
        });
        let leavers = (change.removed.iter())
            .map(|(name, early)| (name, None, Role::Leaves { early: *early }));
        let (mut parties, mut seats) = (Vec::new(), Vec::new());
        for (name, step, role) in steps.chain(leavers) {
            let known = parts.instances.node(name);
            let add = || Some(parts.instances.add(&mut parts.core.router, step?.spec.clone()));
            let node = known.or_else(add).expect("an instance that leaves is in the wiring");
            let instance = parts.instances.get_mut(node).expect("it is known or was just added");
            instance.claimed = true;
            if known.is_none() {
                instance.stops_heard = parts.stop.count();
            }
            let (old, added) = (parts.executions.at(node), known.is_none());
            let old_plugin = known.map(|_| instance.spec.about.name.clone());
            parties.push(Party { name: name.clone(), old_plugin, role, running: old.is_some() });
            let (name, (candidate, snapshot, state, live, deaf_since)) =
                (name.clone(), Default::default());
            seats.push(Seat {
                name,
                node,
                added,
                old,
                candidate,
                snapshot,
                state,
                live,
                deaf_since,
            });
        }
        let (cause, running_time) = (change.cause, parts.core.reactor.running_time());
        Self {
            number,
            cause,
            transaction: Transaction::new(parties, cause == Cause::Restart, running_time),
            change: Some(change),
            parties: (0..)
                .zip(&seats)
                .filter_map(|(party, seat)| Some((seat.old?, party)))
                .collect(),
            seats,
            retired: Vec::new(),
            began: parts.core.read_clock(),
            outcome: Outcome::default(),
            reply: Some(reply),
        }
    }

    pub fn has_finished(&self) -> bool {
        self.reply.is_none()
    }

    pub fn is_rewiring(&self) -> bool {
        self.change.as_ref().is_some_and(|change| change.next.is_some())
            && !self.transaction.is_done_with_the_wiring()
    }

    pub fn involves(&self, execution: ExecutionId) -> bool {
        self.parties.contains_key(&execution)
    }

    pub fn holds_any(&self, nodes: &[NodeId]) -> bool {
        (0..)
            .zip(&self.seats)
            .any(|(party, seat)| self.transaction.is_holding(party) && nodes.contains(&seat.node))
    }

    pub fn take_answer(&mut self, from: ExecutionId, answer: Answer) {
        let party = self.parties[&from];
        let Seat { name, old, snapshot, .. } = &mut self.seats[party];
        let event = match answer {
            Answer::Held(result) => Event::Held(party, result.map(|saved| *snapshot = Some(saved))),
            Answer::ShutDown => Event::ShutDown(party),
            Answer::Started => Event::Started(party),
            Answer::Faulted(reason) if old.take_if(|old| *old == from).is_some() => {
                self.parties.remove(&from);
                Event::OldFailed(party, reason)
            }
            Answer::Refused { reason, state: true } => {
                Event::CandidateFailed(Error::State { instance: name.clone(), reason })
            }
            Answer::Refused { reason, .. } | Answer::Faulted(reason) => {
                Event::CandidateFailed(Error::Start { instance: name.clone(), reason })
            }
        };
        self.transaction.handle(event);
    }

    /// Does what can be done now. Returns whether instances have started or left.
    pub fn advance(&mut self, parts: &mut Parts, destructions: &mut Destructions) -> bool {
        let (began, mut changed) = (parts.core.read_clock(), false);
        loop {
            let router = &parts.core.router;
            if self.transaction.is_draining()
                && self.leavers().all(|seat| !router.is_busy(seat.node))
            {
                self.transaction.handle(Event::Drained);
            }
            let Some(action) = self.transaction.poll(parts.core.reactor.running_time()) else {
                break;
            };
            changed |= matches!(action, Action::Commit | Action::Remove);
            self.act(action, parts, destructions);
        }
        if let Some(deadline) = self.transaction.deadline() {
            parts.core.reactor.schedule_running(CHANGES, deadline);
        }
        self.outcome.paused += parts.core.read_clock() - began;
        changed
    }

    fn act(&mut self, action: Action, parts: &mut Parts, destructions: &mut Destructions) {
        match action {
            Action::Hold { party, save } => {
                if let Some(old) = self.seats[party].old {
                    parts.executions.hold(parts.core, old, save);
                }
            }
            // It waits here until the program is replaced, or it is aborted.
            Action::Start(_) if self.cause == Cause::Upgrade => {
                self.outcome.waited = parts.core.now - self.began
            }
            Action::Start(party) => self.start(party, parts),
            Action::Commit => self.commit(parts),
            Action::ShutDown(party) => match self.seats[party].old {
                Some(old) if !parts.executions.record(old).has_shut_down() => {
                    parts.executions.command(parts.core, old, Command::ShutDown);
                }
                _ => self.transaction.handle(Event::ShutDown(party)),
            },
            Action::Remove => {
                if self.cause == Cause::ShutDown {
                    parts.core.journal.close();
                }
                self.remove_leavers(parts);
                let (number, change) = (self.number, self.change.take());
                let retired = std::mem::take(&mut self.retired);
                destructions.spawn(move || {
                    retired.into_iter().for_each(|(old, _record)| old.destroy());
                    drop(change);
                    (number, Vec::new())
                });
            }
            Action::DestroyCandidates(parties) => {
                let take = |party: &usize| self.take_candidate(*party, parts);
                let candidates: Vec<Detached> = parties.iter().filter_map(take).collect();
                let number = self.number;
                destructions.spawn(move || {
                    candidates.into_iter().for_each(Detached::destroy);
                    (number, parties)
                });
            }
            Action::Resume(party) => {
                let Seat { old, node, .. } = self.seats[party];
                if let Some((old, instance)) = old.zip(parts.instances.get_mut(node)) {
                    instance.stops_heard = parts.stop.count();
                    parts.executions.command(parts.core, old, Command::Resume);
                }
            }
            Action::Finish(result) => self.finish(result, parts, destructions),
        }
    }

    fn start(&mut self, party: usize, parts: &mut Parts) {
        let Some(change) = &mut self.change else { return };
        let (step, seat) = (&mut change.steps[party], &mut self.seats[party]);
        let Some(created) = step.created.take() else {
            return self.transaction.handle(Event::Started(party));
        };
        let inheritance = seat.inheritance(step, parts);
        self.outcome.state_bytes += seat.state.as_ref().map_or(0, |state| state.bytes().len());
        self.outcome.descriptors += inheritance.descriptors.len();
        let wired = change.next.as_ref().unwrap_or(&change.base).get(&seat.name);
        let timeout = wired.map(|wired| wired.supervision.hang).unwrap_or_default();
        let probation_until = Time(0); // A start may be slow, so probation begins with the commit.
        let candidate = parts.executions.add(
            parts.core,
            seat.node,
            created,
            HangLimit { timeout, probation_until },
        );
        seat.candidate = Some(candidate);
        self.parties.insert(candidate, party);
        if parts.stop.is_latched() {
            parts.executions.command(parts.core, candidate, Command::Latch(Vec::new()));
        }
        parts.executions.command(parts.core, candidate, Command::Start(inheritance));
    }

    fn take_candidate(&mut self, party: usize, parts: &mut Parts) -> Option<Detached> {
        let Some(candidate) = self.seats[party].candidate.take() else {
            return self.change.as_mut()?.steps[party].created.take();
        };
        self.parties.remove(&candidate);
        Some(parts.instances.end_execution(parts.core, parts.executions, candidate, None).0)
    }

    fn finish(&mut self, result: Result, parts: &mut Parts, destructions: &mut Destructions) {
        let Some(reply) = self.reply.take() else { return };
        let Err(error) = result else {
            let _ = reply.send(Ok(std::mem::take(&mut self.outcome)));
            return;
        };
        for seat in &self.seats {
            if seat.added {
                parts.instances.remove(&mut parts.core.router, seat.node);
            } else if let Some(instance) = parts.instances.get_mut(seat.node) {
                instance.claimed = false;
            }
        }
        // The listeners that were bound for it must be closed before the next attempt.
        let unused = (self.change.take(), std::mem::take(&mut self.seats));
        destructions.spawn(move || {
            drop(unused);
            let _ = reply.send(Err(error));
            (0, Vec::new())
        });
    }

    pub fn leavers(&self) -> impl Iterator<Item = &Seat> {
        self.seats.iter().skip(self.change.as_ref().map_or(usize::MAX, |change| change.steps.len()))
    }
}

impl Seat {
    /// What the candidate starts from.
    fn inheritance(&mut self, step: &Step, parts: &Parts) -> Inheritance {
        let Parts { core, instances, executions, .. } = parts;
        if let Inherit::HandedOver(snapshot) = &step.inherit {
            self.snapshot = Some(snapshot.clone());
        }
        let answered = self.snapshot.is_some();
        self.live = answered && matches!(step.inherit, Inherit::Live | Inherit::HandedOver(_));
        let mut snapshot = self.snapshot.take().unwrap_or_default();
        let live = snapshot.state.is_some();
        snapshot.state = match &step.inherit {
            Inherit::Given(state) => state.clone(),
            _ => snapshot.state.or_else(|| instances.checkpoint(executions, self.node).cloned()),
        };
        self.state = snapshot.state.clone();
        let room = step.limits.iter().map(|&(port, capacity)| {
            let end = core.router.end(self.node, &step.spec.description.ports[port as usize].name);
            let now = end.and_then(|end| core.router.limit(end));
            (port, now.map_or(capacity, |(messages, _)| capacity.min(messages as u32)))
        });
        let unread_since = match self.old {
            Some(_) if answered => Some(core.reactor.last_empty()),
            Some(_) => Some(instances.silent_since(core, self.node)),
            None => instances.get(self.node).and_then(|instance| instance.remains.unread_since),
        };
        self.deaf_since = unread_since.filter(|_| !answered);
        Inheritance {
            snapshot,
            live,
            descriptors: [&step.listeners, instances.kept(executions, self.node)].concat(),
            room: room.collect(),
            unread_since,
        }
    }
}
