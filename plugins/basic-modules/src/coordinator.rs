//! Joins tasks to calls, and both to those who asked for them. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use robot_broker_plugin::log::{info, warn};
use robot_broker_plugin::messages::basic_modules::{Call, Cancelled, Outcome, Progress, Status};
use robot_broker_plugin::messages::blackboard::Values;
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::{CallId, Time};
use serde::{Deserialize, Serialize};

use crate::calls::{Absences, Caller, Calls, Ended, Open, failure};
use crate::effect::{Effect, Tally, Turn};
use crate::library::Library;
use crate::task::{Ending, Run, Wait};

/// Everything that is in progress.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Work {
    pub calls: Calls,
    pub runs: BTreeMap<String, Run>,
    /// When the last halt ended. A request from before that has waited through it, and is refused.
    #[serde(default)]
    pub resumed: Time,
}

pub(crate) struct Coordinator {
    pub library: Library,
    pub work: Work,
    pub absences: Absences,
    pub blackboard_routed: bool,
}

impl Coordinator {
    pub fn call(&mut self, turn: &mut Turn, id: Option<CallId>, made: Time, call: Call) {
        let (calls, caller) = (&mut self.work.calls, Caller::Outside(id));
        if call.cancel {
            let why = "the call was cancelled";
            calls.abort(turn, |_, open| open.caller == caller, Status::Cancelled, why);
        } else {
            calls.begin(turn, (&self.library, &self.absences), (caller, made), call);
        }
    }

    pub fn run(&mut self, turn: &mut Turn, id: Option<CallId>, made: Time, task: String) {
        let error = match self.steps(&task) {
            Err(why) => why,
            Ok(_) if self.work.runs.contains_key(&task) => format!("{task:?} is running already"),
            Ok(_) if turn.now - made > self.library.timeout(0) => {
                "the request waited longer than `timeout_ms`".to_owned()
            }
            Ok(steps) => return drop(self.work.runs.insert(task, Run::new(id, steps, turn.now))),
        };
        turn.count(Tally::Refused);
        let status = Status::Error.into();
        turn.emit(Effect::Finished(id, Progress { task, status, error, ..Progress::default() }));
    }

    /// Cancels the task of that name, or with an empty name everything.
    pub fn cancel(&mut self, turn: &mut Turn, task: &str) -> Cancelled {
        let ending = (Status::Cancelled, "cancelled on request".to_owned());
        if task.is_empty() {
            return self.end_all(turn, &ending);
        }
        let running = self.work.runs.contains_key(task);
        let error = self.steps(task).err().filter(|_| !running).unwrap_or_default();
        Cancelled { tasks: running.into(), calls: self.finish(turn, task, ending), error }
    }

    /// The ids of the requests that are being worked on.
    pub fn callers(&self) -> impl Iterator<Item = CallId> {
        let calls = self.work.calls.open.values().filter_map(Open::request);
        calls.chain(self.work.runs.values().filter_map(|run| run.caller))
    }

    /// Cancels the calls and tasks that these requests began.
    pub fn cancel_for(&mut self, turn: &mut Turn, requests: &BTreeSet<CallId>, why: &str) {
        let chosen = |id: Option<CallId>| id.is_some_and(|id| requests.contains(&id));
        self.work.calls.abort(turn, |_, open| chosen(open.request()), Status::Cancelled, why);
        while let Some(task) = self.find(|run| chosen(run.caller)) {
            self.finish(turn, &task, (Status::Cancelled, why.to_owned()));
        }
    }

    pub fn end_all(&mut self, turn: &mut Turn, ending: &Ending) -> Cancelled {
        let tasks: Vec<String> = self.work.runs.keys().cloned().collect();
        let calls = self.work.calls.abort(turn, |_, _| true, ending.0, &ending.1);
        tasks.iter().for_each(|task| _ = self.finish(turn, task, ending.clone()));
        Cancelled { tasks: tasks.len() as u32, calls, error: String::new() }
    }

    pub fn fetched(&mut self, turn: &mut Turn, id: Option<CallId>, values: &Values) {
        let asked = |run: &Run| matches!(run.wait, Wait::Fetch(fetch, _) if Some(fetch) == id);
        if let Some(task) = self.find(asked) {
            self.attempt(turn, &task, values);
        }
    }

    /// A later step would read an older value, so the task that made the result ends.
    pub fn store_failed(&mut self, turn: &mut Turn, id: Option<CallId>, why: &str) {
        if let Some(task) = self.find(|run| run.storing.is_some() && run.storing == id) {
            self.finish(turn, &task, (Status::Error, format!("a result was not stored: {why}")));
        }
    }

    /// Does everything that is due, and returns when it is next needed.
    pub fn advance(&mut self, turn: &mut Turn) -> Option<Time> {
        loop {
            self.work.calls.advance(turn);
            for ended in std::mem::take(&mut self.work.calls.ended) {
                self.deliver(turn, ended);
            }
            let due = self.find(|run| run.deadline().is_some_and(|time| time <= turn.now));
            match due {
                Some(task) => self.wake(turn, &task),
                None if self.work.calls.ended.is_empty() => break,
                None => {}
            }
        }
        self.work
            .runs
            .values()
            .filter_map(Run::deadline)
            .chain(self.work.calls.next_deadline())
            .min()
    }

    fn steps(&self, task: &str) -> Result<Vec<crate::Step>, String> {
        self.library.tasks.get(task).cloned().ok_or_else(|| {
            let help = suggest(task, self.library.tasks.keys().map(String::as_str));
            format!("there is no task {task:?}; {help}")
        })
    }

    fn find(&self, which: impl Fn(&Run) -> bool) -> Option<String> {
        self.work.runs.iter().find(|(_, run)| which(run)).map(|(task, _)| task.clone())
    }

    fn deliver(&mut self, turn: &mut Turn, Ended { id, caller, outcome }: Ended) {
        if outcome.status() == Status::Timeout {
            turn.count(Tally::Timeouts);
        }
        match caller {
            Caller::Outside(caller) => turn.emit(Effect::Outcome(caller, outcome)),
            Caller::Task(task) => {
                let run = self.work.runs.get_mut(&task).filter(|run| run.wait == Wait::Call(id));
                if let Some(run) = run {
                    run.storing = Some(id);
                    self.conclude(turn, &task, outcome);
                }
            }
        }
    }

    fn wake(&mut self, turn: &mut Turn, task: &str) {
        let Some(run) = self.work.runs.get_mut(task) else { return };
        if let Wait::Fetch(..) = run.wait {
            let why = "the blackboard did not answer".to_owned();
            return self.conclude(turn, task, failure(Status::Timeout, why));
        }
        turn.emit(Effect::Progress(run.progress(task, (Status::Running, String::new()))));
        let wanted = run.wanted();
        if wanted.is_empty() {
            self.attempt(turn, task, &Values::default());
        } else if self.blackboard_routed {
            let id = (turn.new_id)();
            run.wait = Wait::Fetch(id, turn.now + self.library.timeout(run.step().timeout_ms));
            turn.emit(Effect::Fetch(id, wanted));
        } else {
            let why = "the task reads the blackboard, but `fetch` has no route".to_owned();
            self.conclude(turn, task, failure(Status::Error, why));
        }
    }

    fn attempt(&mut self, turn: &mut Turn, task: &str, fetched: &Values) {
        let Some(run) = self.work.runs.get_mut(task) else { return };
        let call = self.library.skill(&run.step().module).and_then(|skill| {
            let inputs = &skill.descriptor.function(&run.step().function)?.inputs;
            run.call(fetched, inputs.iter().map(|input| input.rostype.clone()).collect())
        });
        match call {
            Ok(call) => {
                let (known, asked) =
                    ((&self.library, &self.absences), (Caller::Task(task.into()), turn.now));
                run.wait = Wait::Call(self.work.calls.begin(turn, known, asked, call));
            }
            Err(why) => self.conclude(turn, task, failure(Status::Error, why)),
        }
    }

    fn conclude(&mut self, turn: &mut Turn, task: &str, outcome: Outcome) {
        let run = self.work.runs.get_mut(task);
        if let Some(ending) = run.and_then(|run| run.conclude(outcome, turn.now)) {
            self.finish(turn, task, ending);
        }
    }

    /// Ends a run. Returns how many calls that cancelled.
    fn finish(&mut self, turn: &mut Turn, task: &str, ending: Ending) -> u32 {
        let Some(run) = self.work.runs.remove(task) else { return 0 };
        match &ending {
            (Status::Ok, _) => info!("task {task:?} is done"),
            (_, why) => warn!("task {task:?} stopped: {why}"),
        }
        let its = |id, _: &_| run.wait == Wait::Call(id);
        let calls = self.work.calls.abort(turn, its, Status::Cancelled, "its task ended");
        let progress = run.progress(task, ending);
        turn.emit(Effect::Progress(progress.clone()));
        turn.emit(Effect::Finished(run.caller, progress));
        calls
    }
}
