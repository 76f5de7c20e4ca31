//! What the loop knows of one execution. Its callbacks write it through a `RouterSink`; changes,
//! the stop and observation read it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_abi::host_ext::Health as Levels;
use robot_broker_host::{AbandonedCalls, Command, Descriptor, Health, Report, State, log};
use serde::{Deserialize, Serialize};
use tracing::Level;

use super::{Answer, ExecutionId};
use crate::router::NodeId;
use crate::wiring::Spec;

/// A run of callbacks that holds the main loop this long is reported.
const SLOW: Duration = Duration::from_millis(10);
/// How many messages a new execution is given at once, until its pace is known.
const FIRST_BURST: usize = 8;

pub(crate) struct Record {
    pub id: ExecutionId,
    /// Where its outputs go.
    pub node: NodeId,
    pub spec: Arc<Spec>,
    /// The number in its call ids.
    pub serial: u32,
    pub attached: bool,
    /// Whether it is to get messages.
    pub serving: bool,
    /// Whether it was last told that the stop is latched.
    pub latched: bool,
    pub health: Health,
    /// Whether its thread gives no answer.
    pub hung: bool,
    /// What a restart begins from: at first, what it was started with.
    pub checkpoint: Option<State>,
    /// The descriptors that it, or an execution before it, opened itself.
    pub kept: Vec<Descriptor>,
    pub counters: Vec<u64>,
    pub times: Times,
    /// How many messages it gets at once, and the latest round in which it got any.
    pub(super) burst: usize,
    pub(super) served_in: u64,
    due: Due,
    holds: u64,
    failed: bool,
}

/// The answers that it owes.
#[derive(Default)]
struct Due {
    start: bool,
    /// The ticket.
    hold: Option<u64>,
    /// `None` until it is asked.
    shut_down: Option<bool>,
}

/// The time spent in callbacks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Times {
    pub busy_ns: u64,
    pub longest_ns: u64,
    /// How often they held the main loop for too long.
    pub slow: u64,
}

impl Record {
    pub(super) fn new(id: ExecutionId, node: NodeId, spec: Arc<Spec>, serial: u32) -> Self {
        Self {
            id,
            node,
            serial,
            attached: false,
            serving: false,
            latched: false,
            health: Health::default(),
            hung: false,
            checkpoint: None,
            kept: Vec::new(),
            counters: vec![0; spec.description.counters.len()],
            times: Times::default(),
            burst: FIRST_BURST,
            served_in: 0,
            due: Due::default(),
            holds: 0,
            failed: false,
            spec,
        }
    }

    pub fn name(&self) -> &str {
        &self.spec.request.instance
    }

    pub fn add_counts_to(&self, totals: &mut BTreeMap<String, u64>) {
        let counted = self.spec.description.counters.iter().zip(&self.counters);
        for (name, count) in counted.filter(|(_, count)| **count > 0) {
            let total = totals.entry(name.clone()).or_default();
            *total = total.saturating_add(*count);
        }
    }

    /// Whether its `stop` callback has run.
    pub fn has_shut_down(&self) -> bool {
        self.due.shut_down == Some(false)
    }

    pub(super) fn takes_calls(&self) -> bool {
        self.spec.description.ports.iter().any(|port| port.reply.is_some())
    }

    pub(super) fn next_hold(&self) -> u64 {
        self.holds + 1
    }

    /// Notes what `command` changes. Returns false if it is not to be passed on.
    pub(super) fn admit(&mut self, command: &Command) -> bool {
        match command {
            _ if self.failed => return false,
            Command::Start(inheritance) => {
                let snapshot = &inheritance.snapshot;
                self.checkpoint = snapshot.state.clone();
                let kept = inheritance.descriptors.iter().filter(|named| !named.listener);
                self.kept = kept.cloned().collect();
                let inherited = snapshot.last_call.map(|call| call >> AbandonedCalls::COUNT_BITS);
                self.serial = inherited.map_or(self.serial, |serial| serial as u32);
                self.due.start = true;
            }
            Command::Activate | Command::Resume => (self.serving, self.due.hold) = (true, None),
            Command::Hold { ticket, .. } => {
                (self.serving, self.due.hold, self.holds) = (false, Some(*ticket), *ticket);
            }
            Command::ShutDown if self.due.shut_down.is_some() => return false,
            Command::ShutDown => self.due.shut_down = Some(true),
            Command::Latch(_) => self.latched = true,
            Command::Release => return std::mem::take(&mut self.latched),
            Command::Halt(_) | Command::Abandon(_) | Command::Peers(..) | Command::Room(_) => {}
        }
        true
    }

    /// The answer that `report` is, if one is due. The first fault is the cause; the end of a link
    /// only follows from it.
    pub(super) fn answer(&mut self, report: Report) -> Option<Answer> {
        let answer = match report {
            _ if self.failed => return None,
            Report::Started if std::mem::take(&mut self.due.start) => Answer::Started,
            Report::Refused { reason, state } if self.due.start => {
                Answer::Refused { reason, state }
            }
            Report::Held(ticket, snapshot)
                if self.due.hold.take_if(|due| *due == ticket).is_some() =>
            {
                Answer::Held(snapshot)
            }
            Report::ShutDown if self.due.shut_down == Some(true) => {
                self.due.shut_down = Some(false);
                Answer::ShutDown
            }
            Report::Faulted(reason) | Report::Refused { reason, .. } => Answer::Faulted(reason),
            _ => return None,
        };
        if let Answer::Faulted(_) | Answer::Refused { .. } = answer {
            (self.failed, self.serving) = (true, false);
        }
        Some(answer)
    }

    pub(super) fn set_health(&mut self, health: Health) {
        let (name, text) = (self.name(), &health.text);
        match health.level {
            Levels::OK => log::limited(Level::INFO, name, "healthy"),
            Levels::WARNING => log::limited(Level::WARN, name, text),
            _ => log::limited(Level::WARN, name, format_args!("unhealthy: {text}")),
        }
        self.health = health;
    }

    /// Accounts for a run of callbacks.
    #[inline]
    pub(super) fn spend(&mut self, nanos: u64, on_main_loop: bool) {
        self.times.busy_ns = self.times.busy_ns.saturating_add(nanos);
        self.times.longest_ns = self.times.longest_ns.max(nanos);
        if on_main_loop && nanos >= SLOW.as_nanos() as u64 {
            self.times.slow += 1;
            log::limited(Level::WARN, self.name(), slow_advice(nanos));
        }
    }
}

impl Times {
    pub fn plus(self, other: Self) -> Self {
        Self {
            busy_ns: self.busy_ns.saturating_add(other.busy_ns),
            longest_ns: self.longest_ns.max(other.longest_ns),
            slow: self.slow + other.slow,
        }
    }
}

/// What to say of a callback that held the main loop for `nanos`.
#[cold]
pub(crate) fn slow_advice(nanos: u64) -> String {
    format!(
        "a slow callback held the loop for {} ms; unless the machine is overloaded, move it with `run: Thread` or `run: Process`",
        nanos / 1_000_000
    )
}
