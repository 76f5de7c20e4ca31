//! The order of calls to ROS modules. Their results name neither call nor module and share one
//! topic, so only one call is out at a time, whichever module it is for. No I/O.

use std::collections::{BTreeSet, VecDeque};

use robot_broker_plugin::messages::basic_modules::Call;
use robot_broker_plugin::{CallId, Time};
use serde::{Deserialize, Serialize};

const MAX_OVERDUE: usize = 16;

pub(crate) type Names = BTreeSet<String>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Flight {
    pub id: CallId,
    pub expected: Names,
    /// It holds the line until then even if it is cancelled, since the module cannot be told.
    pub deadline: Time,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Queued {
    pub flight: Flight,
    json: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct RosLine {
    pub flight: Option<Flight>,
    pub queue: VecDeque<Queued>,
    /// What the calls that timed out would return.
    pub overdue: VecDeque<Names>,
}

pub(crate) enum Claim {
    /// It answers this call. The flag says that it would fit an overdue one as well.
    Answers(CallId, bool),
    Late,
    Unasked,
}

impl RosLine {
    pub fn push(&mut self, flight: Flight, call: &Call) {
        let json = serde_json::json!({
            "basic_mod": call.basic_mod, "function": call.function,
            "msgs": call.msgs, "rostypes": call.rostypes,
        });
        self.queue.push_back(Queued { flight, json: json.to_string() });
    }

    /// The next call to publish, if the line is free.
    pub fn poll(&mut self, now: Time) -> Option<String> {
        if let Some(flight) = self.flight.take_if(|flight| flight.deadline <= now) {
            self.overdue.drain(..self.overdue.len().saturating_sub(MAX_OVERDUE - 1));
            self.overdue.push_back(flight.expected);
        }
        self.queue.retain(|queued| queued.flight.deadline > now);
        let next = self.queue.pop_front_if(|_| self.flight.is_none())?;
        self.flight = Some(next.flight);
        Some(next.json)
    }

    /// Decides whose result has these names. Others may call the modules too, so it is the answer
    /// only of a call that declares one of them. Real modules return values that they do not
    /// declare, so a call that declares none takes any names that no function has `declared`.
    pub fn claim(&mut self, names: &Names, declared: bool) -> Claim {
        let misfit = |expected: &Names| {
            let fits = if expected.is_empty() { !declared } else { !expected.is_disjoint(names) };
            fits.then(|| expected.symmetric_difference(names).count())
        };
        let overdue =
            self.overdue.iter().zip(0..).filter_map(|(e, at)| Some((misfit(e)?, at))).min();
        let answers = |flight: &mut Flight| match (misfit(&flight.expected), overdue) {
            (None, _) => false,
            (Some(0), _) | (_, None) => true,
            (Some(own), Some((other, _))) => own < other && !flight.expected.is_empty(),
        };
        match (self.flight.take_if(answers), overdue) {
            (Some(flight), _) => Claim::Answers(flight.id, matches!(overdue, Some((0, _)))),
            (None, Some((_, index))) => {
                self.overdue.remove(index);
                Claim::Late
            }
            (None, None) => Claim::Unasked,
        }
    }
}
