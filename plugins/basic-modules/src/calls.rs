//! The calls in progress. Each ends exactly once, by being taken out of the map. No I/O.

use std::collections::BTreeMap;

use robot_broker_module::descriptor::departures;
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::basic_modules::{Call, Outcome, Status};
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{CallId, Time};
use serde::{Deserialize, Serialize};

use crate::effect::{Effect, Tally, Turn};
use crate::library::Library;
use crate::ros_line::{Claim, Flight, RosLine};

const MAX_OPEN: usize = 1024;
const MAX_QUEUED_FOR_ROS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Caller {
    Outside(Option<CallId>),
    Task(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Open {
    pub caller: Caller,
    /// The key of its module, unless that is a ROS node.
    pub native: Option<String>,
    pub module: String,
    function: String,
    deadline: Time,
}

impl Open {
    /// The id of the request from outside that it answers.
    pub fn request(&self) -> Option<CallId> {
        match self.caller {
            Caller::Outside(id) => id,
            Caller::Task(_) => None,
        }
    }
}

/// A call that is over.
pub(crate) struct Ended {
    pub id: CallId,
    pub caller: Caller,
    pub outcome: Outcome,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Calls {
    pub open: BTreeMap<CallId, Open>,
    pub line: RosLine,
    #[serde(skip)]
    pub ended: Vec<Ended>,
}

/// For each native module's key, why it cannot be called now.
pub(crate) type Absences = BTreeMap<String, &'static str>;

impl Calls {
    /// `made` is when the caller asked, from which the timeout counts.
    pub fn begin(
        &mut self,
        turn: &mut Turn,
        (library, absences): (&Library, &Absences),
        (caller, made): (Caller, Time),
        mut call: Call,
    ) -> CallId {
        let (id, deadline) = ((turn.new_id)(), made + library.timeout(call.timeout_ms));
        let (module, function) = (call.basic_mod.clone(), call.function.clone());
        let mut open = Open { caller, native: None, module, function, deadline };
        let checked =
            library.check_call(&mut call).and_then(|skill| match absences.get(&skill.key) {
                Some(why) => Err(format!("{} {why}", open.module)),
                _ if deadline <= turn.now => {
                    Err("the call ran out of time before it arrived".into())
                }
                _ if self.open.len() >= MAX_OPEN => {
                    Err(format!("{MAX_OPEN} calls are open already"))
                }
                _ if skill.ros && self.line.queue.len() >= MAX_QUEUED_FOR_ROS => {
                    Err(format!("{MAX_QUEUED_FOR_ROS} calls already wait for the ROS modules"))
                }
                _ => Ok((skill, skill.descriptor.function(&call.function)?)),
            });
        match checked {
            Err(why) => {
                turn.count(Tally::Refused);
                self.conclude(id, open, failure(Status::Error, why));
                return id;
            }
            Ok((skill, function)) if skill.ros => {
                let expected = function.outputs.iter().map(|output| output.name.clone()).collect();
                self.line.push(Flight { id, expected, deadline }, &call);
            }
            Ok((skill, _)) => {
                call.timeout_ms = (deadline - turn.now).as_micros().div_ceil(1000) as u32;
                open.native = Some(skill.key.clone());
                turn.emit(Effect::Native(skill.key.clone(), id, call));
            }
        }
        turn.count(Tally::Calls);
        self.open.insert(id, open);
        id
    }

    pub fn native_result(
        &mut self,
        turn: &mut Turn,
        library: &Library,
        (key, id): (&str, Option<CallId>),
        outcome: Outcome,
    ) {
        let is_its = |open: &Open| open.native.as_deref() == Some(key);
        let Some(id) = id.filter(|id| self.open.get(id).is_some_and(is_its)) else {
            // A cancelled call is still answered, and others may call the module too.
            return if outcome.error.is_empty() {
                turn.count(Tally::LateResults)
            };
        };
        match outcome.status() {
            Status::Ok | Status::Unspecified if outcome.error.is_empty() => {
                let Outcome { names, rostypes, msgs, .. } = outcome;
                self.succeed(turn, library, id, Lists { names, rostypes, msgs }, None);
            }
            status => {
                let known = matches!(status, Status::Timeout | Status::Cancelled);
                let why = Some(outcome.error).filter(|why| !why.is_empty());
                let why = why.unwrap_or_else(|| "the module gave no reason".to_owned());
                self.end(id, failure(if known { status } else { Status::Error }, why));
            }
        }
    }

    pub fn ros_result(&mut self, turn: &mut Turn, library: &Library, json: &str) {
        let values = match Lists::from_json(json) {
            Ok(values) => values,
            Err(why) => {
                turn.count(Tally::BadResults);
                warn!("a ROS module sent a {why}");
                // With an overdue call it could be that one's, so the call in flight waits on.
                if let Some(flight) = self.line.flight.take_if(|_| self.line.overdue.is_empty()) {
                    self.end(flight.id, failure(Status::Error, why));
                }
                return;
            }
        };
        let names = values.names.iter().cloned().collect();
        match self.line.claim(&names, library.is_declared_by_ros(&names)) {
            Claim::Answers(id, doubt) if self.open.contains_key(&id) => {
                let doubt = doubt.then_some("it may be the late result of an earlier call");
                return self.succeed(turn, library, id, values, doubt);
            }
            Claim::Answers(..) | Claim::Late => turn.count(Tally::LateResults),
            Claim::Unasked => turn.count(Tally::OthersResults),
        }
        if library.store_ros_results && !values.names.is_empty() {
            let id = (turn.new_id)();
            turn.emit(Effect::Store { id, values, from_ros: true });
        }
    }

    /// Ends the chosen calls and tells their modules. Returns how many there were.
    pub fn abort(
        &mut self,
        turn: &mut Turn,
        which: impl Fn(CallId, &Open) -> bool,
        status: Status,
        why: &str,
    ) -> u32 {
        let chosen: Vec<_> = self.open.extract_if(.., |id, open| which(*id, open)).collect();
        for (id, open) in &chosen {
            self.line.queue.retain(|queued| queued.flight.id != *id);
            if let Some(key) = &open.native {
                let (basic_mod, function) = (open.module.clone(), open.function.clone());
                let cancel = Call { basic_mod, function, cancel: true, ..Call::default() };
                turn.emit(Effect::Native(key.clone(), *id, cancel));
            }
            self.conclude(*id, open.clone(), failure(status, why.to_owned()));
        }
        chosen.len() as u32
    }

    /// Ends what is overdue, and sends the next ROS call if it may go.
    pub fn advance(&mut self, turn: &mut Turn) {
        let now = turn.now;
        self.abort(turn, |_, open| open.deadline <= now, Status::Timeout, "no result came in time");
        if let Some(json) = self.line.poll(now) {
            turn.emit(Effect::Ros(json));
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let line = self.line.flight.as_ref().map(|flight| flight.deadline);
        self.open.values().map(|open| open.deadline).chain(line).min()
    }

    fn succeed(
        &mut self,
        turn: &mut Turn,
        library: &Library,
        id: CallId,
        values: Lists,
        doubt: Option<&str>,
    ) {
        let Some(open) = self.open.get(&id) else { return };
        if let Err(why) = values.check_lengths() {
            turn.count(Tally::BadResults);
            return self.end(id, failure(Status::Error, format!("malformed result: {why}")));
        }
        let function =
            library.skill(&open.module).and_then(|s| s.descriptor.function(&open.function));
        let mut remarks = departures(function.map_or(&[], |function| &function.outputs), &values);
        remarks.extend(values.check(&library.types).err());
        if !remarks.is_empty() {
            turn.count(Tally::Departures);
            let (module, function) = (&open.module, &open.function);
            warn!("{module}.{function} departs from its descriptor: {}", remarks.join("; "));
        }
        remarks.extend(doubt.map(str::to_owned));
        let from_ros = open.native.is_none();
        if !values.names.is_empty() && (!from_ros || library.store_ros_results) {
            turn.emit(Effect::Store { id, values: values.clone(), from_ros });
        }
        let (Lists { names, rostypes, msgs }, warning) = (values, remarks.join("; "));
        let status = Status::Ok.into();
        self.end(id, Outcome { names, rostypes, msgs, warning, status, ..Outcome::default() });
    }

    fn end(&mut self, id: CallId, outcome: Outcome) {
        if let Some(open) = self.open.remove(&id) {
            self.conclude(id, open, outcome);
        }
    }

    fn conclude(&mut self, id: CallId, open: Open, outcome: Outcome) {
        let outcome = Outcome { basic_mod: open.module, function: open.function, ..outcome };
        self.ended.push(Ended { id, caller: open.caller, outcome });
    }
}

pub(crate) fn failure(status: Status, error: String) -> Outcome {
    Outcome { status: status.into(), error, ..Outcome::default() }
}
