//! The order of one change, as a state machine with no I/O: events and the time in, actions out.
//! [`Changes`](super::Changes) owns one for each change that is under way, and does what it says.
//!
//! ```text
//! Holding → Starting → (commit) → Draining → Closing → Destroying → Finish(Ok)
//!    └─────────┴─ any failure → Undoing → Finish(Err)
//! ```

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use robot_broker_host::Time;

use crate::error::refused;
use crate::{Error, Result};

const HOLD_PATIENCE: Duration = Duration::from_secs(5);
const START_PATIENCE: Duration = Duration::from_secs(10);
/// How long the messages to and from leaving instances may take to be delivered.
const DRAIN_PATIENCE: Duration = Duration::from_millis(500);
/// How long the stop waits for candidates to be destroyed before the old executions resume.
const HURRIED_UNDO: Duration = Duration::from_millis(10);

/// An instance that a change touches. Events and actions name it by its index.
#[derive(Clone, Debug)]
pub(super) struct Party {
    pub name: String,
    /// The name of its old plugin. Executions of one plugin may need the same locks.
    pub old_plugin: Option<String>,
    pub role: Role,
    /// Whether it has an old execution.
    pub running: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Role {
    /// It gets a new execution, the *candidate*. With `save`, the old one saves its state for that.
    Starts { plugin: String, save: bool },
    /// It leaves. With `early`, it must first let go of what a candidate may need.
    Leaves { early: bool },
}

#[derive(Debug)]
pub(super) enum Event {
    /// The old execution has quiesced, and has a snapshot or says why not.
    Held(usize, Result<(), String>),
    OldFailed(usize, String),
    Started(usize),
    CandidateFailed(Error),
    ShutDown(usize),
    /// No message waits on its way to or from the parties that leave.
    Drained,
    /// What [`Action::DestroyCandidates`] or [`Action::Remove`] began has ended.
    Destroyed(Vec<usize>),
    /// Ignored after the commit. With `hurry`, the old executions must run again at once.
    Abort {
        error: Error,
        hurry: bool,
    },
}

#[derive(Debug)]
pub(super) enum Action {
    Hold {
        party: usize,
        save: bool,
    },
    Start(usize),
    /// Put the candidates and the new routes in the place of the old. This cannot fail.
    Commit,
    /// Run the `stop` callback of a party that leaves.
    ShutDown(usize),
    /// Remove the parties that leave, and destroy every old execution.
    Remove,
    DestroyCandidates(Vec<usize>),
    Resume(usize),
    Finish(Result),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Holding,
    Starting,
    Draining,
    Closing,
    Destroying,
    Undoing,
    Finished,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Told to hold, and not to resume since.
    held: bool,
    /// Whether the phase waits for it.
    awaited: bool,
}

pub(super) struct Transaction {
    parties: Vec<Party>,
    progress: Vec<Progress>,
    /// A restart needs nothing from the old execution but its end.
    old_is_expendable: bool,
    phase: Phase,
    deadline: Option<Time>,
    /// Whether the phase waits for [`Event::Drained`] or for the end of [`Action::Remove`].
    awaits_broker: bool,
    error: Option<Error>,
    hurry: bool,
    actions: VecDeque<Action>,
}

impl Transaction {
    pub fn new(parties: Vec<Party>, old_is_expendable: bool, now: Time) -> Self {
        let mut new = Self {
            progress: vec![Progress::default(); parties.len()],
            parties,
            old_is_expendable,
            phase: Phase::Holding,
            deadline: Some(now + HOLD_PATIENCE),
            awaits_broker: false,
            error: None,
            hurry: false,
            actions: VecDeque::new(),
        };
        for party in 0..new.parties.len() {
            match new.parties[party].role {
                Role::Starts { save, .. } => new.hold(party, save),
                Role::Leaves { early: true } => new.hold(party, false),
                Role::Leaves { early: false } => {}
            }
        }
        new
    }

    /// When [`Transaction::poll`] is due even without an event.
    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Whether every old execution is held, and nothing has failed.
    pub fn is_starting(&self) -> bool {
        self.phase == Phase::Starting && self.error.is_none()
    }

    pub fn is_draining(&self) -> bool {
        self.phase == Phase::Draining
    }

    /// Whether only the destruction of old executions is left.
    pub fn is_done_with_the_wiring(&self) -> bool {
        matches!(self.phase, Phase::Destroying | Phase::Finished)
    }

    pub fn is_holding(&self, party: usize) -> bool {
        self.progress[party].held
    }

    pub fn handle(&mut self, event: Event) {
        match (event, self.phase) {
            (Event::Held(party, result), Phase::Holding | Phase::Closing) => {
                self.progress[party].awaited = false;
                if let Err(why) = result {
                    self.fail(refused!("`{}` cannot hand over: {why}", self.parties[party].name));
                }
            }
            (Event::OldFailed(party, why), phase) => {
                let was_held = std::mem::take(&mut self.progress[party].held);
                self.parties[party].running = false;
                if phase == Phase::Holding && was_held && !self.old_is_expendable {
                    self.fail(refused!("`{}` failed meanwhile: {why}", self.parties[party].name));
                }
                // In the other phases it is the candidate that is awaited.
                if matches!(phase, Phase::Holding | Phase::Draining | Phase::Closing) {
                    self.progress[party].awaited = false;
                }
            }
            (Event::Started(party), Phase::Starting)
            | (Event::ShutDown(party), Phase::Draining) => {
                self.progress[party].awaited = false;
            }
            (Event::CandidateFailed(error), _) => self.fail(error),
            (Event::Drained, Phase::Draining) if self.first_awaited().is_none() => {
                self.awaits_broker = false;
            }
            (Event::Destroyed(_), Phase::Destroying) => self.awaits_broker = false,
            (Event::Destroyed(parties), Phase::Undoing) => {
                parties.into_iter().for_each(|party| self.progress[party].awaited = false);
            }
            (Event::Abort { error, hurry }, _) => {
                self.hurry |= hurry;
                self.fail(error);
            }
            _ => {}
        }
    }

    /// The next thing to do. Hand it every event that has come before calling this.
    pub fn poll(&mut self, now: Time) -> Option<Action> {
        while self.actions.is_empty() && self.step(now) {}
        self.actions.pop_front()
    }

    /// Returns whether it has moved on to another phase.
    fn step(&mut self, now: Time) -> bool {
        let (late, phase) = (self.deadline.is_some_and(|deadline| deadline <= now), self.phase);
        let awaited = self.first_awaited().map(|party| self.parties[party].name.clone());
        match (phase, awaited) {
            (Phase::Holding | Phase::Starting, _) if self.error.is_some() => self.undo(),
            (Phase::Holding, Some(name)) if late && !self.old_is_expendable => {
                self.fail(refused!(
                    "`{name}` did not quiesce within {} s",
                    HOLD_PATIENCE.as_secs()
                ));
                self.undo();
            }
            (Phase::Starting, Some(name)) if late => {
                self.fail(refused!("`{name}` did not start within {} s", START_PATIENCE.as_secs()));
                self.undo();
            }
            (Phase::Undoing, awaited) => self.resume(now, late, awaited.is_none()),
            (_, awaited) if !late && (awaited.is_some() || self.awaits_broker) => {}
            (Phase::Holding, _) => self.start(now),
            (Phase::Starting, _) => self.commit(now),
            (Phase::Draining, _) => self.close(now),
            (Phase::Closing, _) => {
                self.enter(Phase::Destroying, None);
                self.awaits_broker = true;
                self.actions.push_back(Action::Remove);
            }
            (Phase::Destroying, _) => self.finish(),
            (Phase::Finished, _) => {}
        }
        self.phase != phase
    }

    fn start(&mut self, now: Time) {
        self.enter(Phase::Starting, Some(now + START_PATIENCE));
        for party in self.those(|party| matches!(party.role, Role::Starts { .. })) {
            self.progress[party].awaited = true;
            self.actions.push_back(Action::Start(party));
        }
    }

    fn commit(&mut self, now: Time) {
        self.enter(Phase::Draining, Some(now + DRAIN_PATIENCE));
        self.awaits_broker = self.parties.iter().any(Party::leaves);
        self.actions.push_back(Action::Commit);
        for party in self.those(|party| party.leaves() && party.running) {
            self.progress[party].awaited = true;
            self.actions.push_back(Action::ShutDown(party));
        }
    }

    fn close(&mut self, now: Time) {
        self.enter(Phase::Closing, Some(now + HOLD_PATIENCE));
        for party in self.those(Party::leaves) {
            if !self.progress[party].held {
                self.hold(party, false);
            }
        }
    }

    /// Candidates of one plugin are destroyed together, and apart from the others, so that one that
    /// hangs keeps no unrelated instance waiting.
    fn undo(&mut self) {
        self.enter(Phase::Undoing, None);
        let mut by_plugin: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (index, party) in self.parties.iter().enumerate() {
            if let Role::Starts { plugin, .. } = &party.role {
                self.progress[index].awaited = true;
                by_plugin.entry(plugin).or_default().push(index);
            }
        }
        self.actions.extend(by_plugin.into_values().map(Action::DestroyCandidates));
    }

    /// An old execution resumes once no candidate that may have its locks is left.
    fn resume(&mut self, now: Time, late: bool, all_destroyed: bool) {
        if std::mem::take(&mut self.hurry) {
            self.deadline.get_or_insert(now + HURRIED_UNDO);
        }
        let left = self.parties.iter().zip(&self.progress).filter(|(_, progress)| progress.awaited);
        let plugins_left: Vec<String> = left.filter_map(|(party, _)| party.new_plugin()).collect();
        for party in 0..self.parties.len() {
            let Progress { held, awaited } = self.progress[party];
            let old_plugin = self.parties[party].old_plugin.as_ref();
            let in_the_way = awaited || old_plugin.is_some_and(|old| plugins_left.contains(old));
            if held && (late || !in_the_way) {
                self.progress[party].held = false;
                self.actions.push_back(Action::Resume(party));
            }
        }
        if all_destroyed {
            self.finish();
        } else if late {
            self.deadline = None;
        }
    }

    fn finish(&mut self) {
        self.enter(Phase::Finished, None);
        self.actions.push_back(Action::Finish(self.error.take().map_or(Ok(()), Err)));
    }

    fn enter(&mut self, phase: Phase, deadline: Option<Time>) {
        (self.phase, self.deadline, self.awaits_broker) = (phase, deadline, false);
        self.progress.iter_mut().for_each(|progress| progress.awaited = false);
    }

    fn hold(&mut self, party: usize, save: bool) {
        if self.parties[party].running {
            self.progress[party] = Progress { held: true, awaited: true };
            self.actions.push_back(Action::Hold { party, save });
        }
    }

    /// The first error counts, and none does after the commit.
    fn fail(&mut self, error: Error) {
        if matches!(self.phase, Phase::Holding | Phase::Starting) {
            self.error.get_or_insert(error);
        }
    }

    fn first_awaited(&self) -> Option<usize> {
        self.progress.iter().position(|progress| progress.awaited)
    }

    fn those(&self, wanted: impl Fn(&Party) -> bool) -> Vec<usize> {
        (0..self.parties.len()).filter(|party| wanted(&self.parties[*party])).collect()
    }
}

impl Party {
    fn leaves(&self) -> bool {
        matches!(self.role, Role::Leaves { .. })
    }

    fn new_plugin(&self) -> Option<String> {
        match &self.role {
            Role::Starts { plugin, .. } => Some(plugin.clone()),
            Role::Leaves { .. } => None,
        }
    }
}

#[cfg(test)]
#[path = "transaction_tests.rs"]
mod tests;
