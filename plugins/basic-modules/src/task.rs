//! One run of a task: which step it is at, and what it waits for. No I/O.

use std::time::Duration;

use robot_broker_plugin::messages::basic_modules::{Call, Outcome, Progress, Status};
use robot_broker_plugin::messages::blackboard::Values;
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{CallId, Time};
use serde::{Deserialize, Serialize};

use crate::{Argument, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Wait {
    /// To begin an attempt at this time.
    Until(Time),
    /// For the blackboard's answer, until this time.
    Fetch(CallId, Time),
    Call(CallId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub caller: Option<CallId>,
    /// As they were when it began, so that a reload cannot change a run halfway.
    steps: Vec<Step>,
    step: usize,
    attempt: u32,
    pub wait: Wait,
    /// The call whose result was last sent to the blackboard.
    pub storing: Option<CallId>,
    values: Lists,
}

pub(crate) type Ending = (Status, String);

impl Run {
    pub fn new(caller: Option<CallId>, steps: Vec<Step>, now: Time) -> Self {
        let (wait, values) = (Wait::Until(now), Lists::default());
        Self { caller, steps, step: 0, attempt: 1, wait, storing: None, values }
    }

    pub fn step(&self) -> &Step {
        &self.steps[self.step]
    }

    pub fn deadline(&self) -> Option<Time> {
        match self.wait {
            Wait::Until(time) | Wait::Fetch(_, time) => Some(time),
            Wait::Call(_) => None,
        }
    }

    /// The names that this step reads from the blackboard.
    pub fn wanted(&self) -> Vec<String> {
        let name = |argument: &Argument| match argument {
            Argument::Blackboard(name) => Some(name.clone()),
            Argument::Json(_) => None,
        };
        self.step().args.iter().filter_map(name).collect()
    }

    /// This step's call. `declared` has the types of the function's arguments.
    pub fn call(&self, fetched: &Values, declared: Vec<String>) -> Result<Call, String> {
        if !fetched.error.is_empty() {
            return Err(format!("the blackboard failed: {}", fetched.error));
        }
        let Step { module, function, args, timeout_ms, .. } = self.step().clone();
        let (mut rostypes, mut msgs) = (declared, Vec::new());
        rostypes.resize(args.len(), String::new());
        for (argument, rostype) in args.into_iter().zip(&mut rostypes) {
            msgs.push(match argument {
                Argument::Json(text) => text,
                Argument::Blackboard(name) => {
                    let mut rows = fetched.names.iter().zip(&fetched.rostypes).zip(&fetched.msgs);
                    let found = rows.find(|((found, _), _)| **found == name);
                    let ((_, stored), text) =
                        found.ok_or_else(|| format!("the blackboard has no {name:?}"))?;
                    rostype.clone_from(stored);
                    text.clone()
                }
            });
        }
        Ok(Call { basic_mod: module, function, msgs, rostypes, timeout_ms, cancel: false })
    }

    /// Takes the end of an attempt. Returns how the run ends, if it does.
    pub fn conclude(&mut self, outcome: Outcome, now: Time) -> Option<Ending> {
        let (mut status, Outcome { names, rostypes, msgs, mut error, .. }) =
            (outcome.status(), outcome);
        self.values = Lists { names, rostypes, msgs };
        let success = self.step().success.as_ref().filter(|_| status == Status::Ok);
        if let Some(Err(why)) = success.map(|condition| condition.test(&self.values)) {
            (status, error) = (Status::Error, why);
        }
        let Step { module, function, retries, retry_after_ms, .. } = self.step();
        match status {
            Status::Ok if self.step + 1 == self.steps.len() => return Some((status, error)),
            Status::Ok => {
                (self.step, self.attempt, self.wait) = (self.step + 1, 1, Wait::Until(now))
            }
            Status::Error | Status::Timeout if self.attempt <= u32::from(*retries) => {
                self.wait =
                    Wait::Until(now + Duration::from_millis((*retry_after_ms).max(1).into()));
                self.attempt += 1;
            }
            _ => return Some((status, format!("{module}.{function}: {error}"))),
        }
        None
    }

    pub fn progress(&self, task: &str, (status, error): Ending) -> Progress {
        let Lists { names, rostypes, msgs } = self.values.clone();
        let (task, status, step) = (task.to_owned(), status.into(), self.step as u32 + 1);
        Progress { task, status, step, attempt: self.attempt, error, names, rostypes, msgs }
    }
}
