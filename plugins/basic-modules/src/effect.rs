//! What the logic wants published. It is collected, so that the logic does no I/O, and so that a
//! checkpoint can go before it.

use robot_broker_plugin::messages::basic_modules::{Call, Outcome, Progress};
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{CallId, Time};

pub(crate) enum Effect {
    /// A call or a cancellation for the native module of this key.
    Native(String, CallId, Call),
    /// A call for the ROS modules, as JSON.
    Ros(String),
    Store {
        id: CallId,
        values: Lists,
        from_ros: bool,
    },
    Fetch(CallId, Vec<String>),
    Outcome(Option<CallId>, Outcome),
    Progress(Progress),
    Finished(Option<CallId>, Progress),
    Count(Tally),
}

#[derive(Clone, Copy)]
pub(crate) enum Tally {
    Calls,
    Refused,
    Timeouts,
    Departures,
    LateResults,
    BadResults,
    OthersResults,
}

impl Tally {
    /// The counters' names, in the order above.
    pub const NAMES: [&str; 7] = [
        "calls",
        "refused",
        "timeouts",
        "departures",
        "late_results",
        "bad_results",
        "others_results",
    ];
}

/// What the logic is handed for one callback.
pub(crate) struct Turn<'a> {
    pub now: Time,
    pub new_id: &'a mut dyn FnMut() -> CallId,
    pub effects: &'a mut Vec<Effect>,
}

impl Turn<'_> {
    pub fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn count(&mut self, tally: Tally) {
        self.emit(Effect::Count(tally));
    }
}
