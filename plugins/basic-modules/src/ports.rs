//! The instance's ports, and what waits for room on them.

use std::collections::BTreeMap;

use robot_broker_plugin::messages::basic_modules::{
    Call, Cancel, Cancelled, Catalogue, Event, Outcome, Progress, Run,
};
use robot_broker_plugin::messages::blackboard::{Query, Stored, Values};
use robot_broker_plugin::messages::std_msgs;
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{Context, Counter, Input, Outbox, Output, Setup};
use serde::{Deserialize, Serialize};

use crate::effect::{Effect, Tally};
use crate::library::Library;

pub(crate) struct Native {
    pub key: String,
    pub module: String,
    pub call: Output<Call>,
    pub result: Input<Outcome>,
    pub events: Input<Event>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Waiting {
    result: Outbox,
    finished: Outbox,
    /// By the module's key. A cancellation that was lost would leave the robot moving.
    native: BTreeMap<String, Outbox>,
}

pub(crate) struct Ports {
    pub call: Input<Call>,
    pub run: Input<Run>,
    pub cancel: Input<Cancel>,
    pub cancelled: Output<Cancelled>,
    pub halt: Input<std_msgs::Bool>,
    pub list: Input<std_msgs::Empty>,
    pub catalogue: Output<Catalogue>,
    pub events: Output<Event>,
    pub stored: Input<Stored>,
    pub fetch: Output<Query>,
    pub fetched: Input<Values>,
    pub ros_results: Input<std_msgs::String>,
    pub natives: Vec<Native>,
    pub waiting: Waiting,
    result: Output<Outcome>,
    finished: Output<Progress>,
    progress: Output<Progress>,
    store: Output<Values>,
    ros_calls: Output<std_msgs::String>,
    counters: [Counter; Tally::NAMES.len()],
}

impl Ports {
    pub fn declare(library: &Library, setup: &mut Setup) -> Self {
        Self {
            call: setup.port("call").replies_on("result").input(),
            result: setup.output("result"),
            run: setup.port("run").replies_on("finished").input(),
            finished: setup.output("finished"),
            progress: setup.port("progress").retained().output(),
            cancel: setup.port("cancel").replies_on("cancelled").input(),
            cancelled: setup.output("cancelled"),
            halt: setup.input("halt"),
            list: setup.port("list").replies_on("catalogue").input(),
            catalogue: setup.port("catalogue").retained().output(),
            events: setup.output("events"),
            store: setup.output("store"),
            stored: setup.input("stored"),
            fetch: setup.output("fetch"),
            fetched: setup.input("fetched"),
            ros_calls: setup.output("ros_calls"),
            ros_results: setup.input("ros_results"),
            natives: Vec::from_iter(library.skills.iter().filter(|skill| !skill.ros).map(
                |skill| Native {
                    key: skill.key.clone(),
                    module: skill.descriptor.name.clone(),
                    call: setup.output(&format!("{}_call", skill.key)),
                    result: setup.input(&format!("{}_result", skill.key)),
                    events: setup.input(&format!("{}_events", skill.key)),
                },
            )),
            waiting: Waiting::default(),
            counters: Tally::NAMES.map(|name| setup.counter(name)),
        }
    }

    pub fn apply(&mut self, cx: &mut Context, effect: Effect) {
        let waiting = &mut self.waiting;
        match effect {
            Effect::Native(key, id, call) => {
                if let Some(native) = self.natives.iter().find(|native| native.key == key) {
                    waiting.native.entry(key).or_default().send(cx, native.call, Some(id), &call);
                }
            }
            Effect::Ros(data) => drop(cx.publish(self.ros_calls, &std_msgs::String { data })),
            Effect::Store { id, values: Lists { names, rostypes, msgs }, from_ros } => {
                let values = Values { names, rostypes, msgs, from_ros, ..Values::default() };
                cx.publish_call(self.store, Some(id), &values);
            }
            Effect::Fetch(id, var_names) => {
                cx.publish_call(self.fetch, Some(id), &Query { var_names });
            }
            Effect::Outcome(id, outcome) => waiting.result.send(cx, self.result, id, &outcome),
            Effect::Progress(progress) => drop(cx.publish(self.progress, &progress)),
            Effect::Finished(id, progress) => {
                waiting.finished.send(cx, self.finished, id, &progress)
            }
            Effect::Count(tally) => cx.count(self.counters[tally as usize]),
        }
    }

    /// Sends what there is room for, and takes no new work while anything waits.
    pub fn flush(&mut self, cx: &mut Context) {
        let Waiting { result, finished, native } = &mut self.waiting;
        result.flush(cx, self.result);
        finished.flush(cx, self.finished);
        native.retain(|key, outbox| {
            let port = self.natives.iter().find(|native| native.key == *key);
            port.inspect(|port| outbox.flush(cx, port.call)).is_some() && !outbox.is_empty()
        });
        let backed_up = !(result.is_empty() && finished.is_empty() && native.is_empty());
        cx.set_paused(self.call, backed_up);
        cx.set_paused(self.run, backed_up);
    }
}
