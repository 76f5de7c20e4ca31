//! What the broker remembers of an instance, whichever build runs it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_abi::host_ext::Health as Levels;
use robot_broker_host::{Descriptor, Health, State, Time, log};
use tracing::Level;

use super::RunnerId;
use crate::loader::Build;
use crate::wiring::Spec;

/// A run of callbacks that holds the main loop this long is reported.
const SLOW: Duration = Duration::from_millis(10);

pub(super) struct Instance {
    pub name: String,
    pub spec: Arc<Spec>,
    /// `None` before the start, and from a fault until the restart.
    pub runner: Option<RunnerId>,
    /// Changes with the runner, so that plans made for an earlier one can be told.
    pub generation: u64,
    /// Whether a change is working on it.
    pub claimed: bool,
    pub health: Health,
    pub checkpoint: Option<State>,
    /// The descriptors that it opened itself.
    pub kept: Vec<Descriptor>,
    pub probation: Option<Probation>,
    /// When it last started, and how many restarts in a row led to that.
    pub since: Time,
    pub tries: u32,
    pub given_up: bool,
    pub record: Record,
}

/// The way back from a swap.
pub(super) struct Probation {
    pub until: Time,
    pub build: Build,
    /// What that build saved.
    pub state: Option<State>,
}

/// Its history, for `status`.
#[derive(Default)]
pub(super) struct Record {
    /// The counts of earlier runners.
    pub counters: BTreeMap<String, u64>,
    pub swaps: u32,
    pub restarts: u32,
    pub rollbacks: u32,
    pub last_fault: String,
    pub busy_ns: u64,
    pub longest_ns: u64,
    pub slow: u64,
}

impl Instance {
    pub fn new(spec: Arc<Spec>) -> Self {
        Self {
            name: spec.order.instance.clone(),
            spec,
            runner: None,
            generation: 0,
            claimed: false,
            health: Health::default(),
            checkpoint: None,
            kept: Vec::new(),
            probation: None,
            since: Time(0),
            tries: 0,
            given_up: false,
            record: Record::default(),
        }
    }

    /// Its state, and the reason or a warning.
    pub fn condition(&self) -> (&'static str, &str) {
        match self.runner {
            Some(_) if self.health.is_unhealthy() => ("unhealthy", &self.health.text),
            Some(_) => ("running", &self.health.text),
            None if self.given_up => ("failed", &self.record.last_fault),
            None => ("restarting", &self.record.last_fault),
        }
    }

    pub fn set_health(&mut self, health: Health) {
        let text = &health.text;
        match health.level {
            Levels::OK => log::limited(Level::INFO, &self.name, "healthy"),
            Levels::WARNING => log::limited(Level::WARN, &self.name, text),
            _ => log::limited(Level::WARN, &self.name, format_args!("unhealthy: {text}")),
        }
        self.health = health;
    }

    /// Accounts for a run of callbacks.
    #[inline]
    pub fn spend(&mut self, nanos: u64, on_main_loop: bool) {
        self.record.busy_ns = self.record.busy_ns.saturating_add(nanos);
        self.record.longest_ns = self.record.longest_ns.max(nanos);
        if on_main_loop && nanos >= SLOW.as_nanos() as u64 {
            self.record.slow += 1;
            log::limited(Level::WARN, &self.name, advice(nanos));
        }
    }
}

/// What to say of a callback that held the main loop for `nanos`.
#[cold]
pub(super) fn advice(nanos: u64) -> String {
    format!(
        "a slow callback held the loop for {} ms; unless the machine is overloaded, move it with `run: Thread` or `run: Process`",
        nanos / 1_000_000
    )
}
