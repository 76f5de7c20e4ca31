//! What follows when a running instance fails: a rollback, a restart, or nothing more.

use std::time::Duration;

use robot_broker_host::{State, log};
use tracing::Level;

use super::runner::Answer;
use super::{Broker, RECOVERIES};
use crate::loader::{Build, short};
use crate::router::NodeId;
use crate::{Error, Result};

/// After running this long, an instance has all its restarts again.
const STEADY: Duration = Duration::from_secs(60);

/// A plan to get a failed instance running.
pub(crate) struct Recovery {
    node: NodeId,
    pub instance: String,
    pub generation: u64,
    /// The build to go back to, and the state that it saved.
    pub rollback: Option<(Build, Option<State>)>,
}

impl Broker {
    /// Why a running instance last failed, even if it has since left.
    pub fn latest_fault(&self) -> Option<&str> {
        self.latest_fault.as_deref()
    }

    /// What a restart of `instance` would begin from. The state saved at a swap counts.
    pub fn checkpoint(&self, instance: &str) -> Option<&State> {
        self.instance(*self.nodes.get(instance)?)?.checkpoint.as_ref()
    }

    pub(super) fn handle_faults(&mut self) {
        while let Some(id) = self.agenda.faulted.pop() {
            let ledger = &self.runners[id.0].ledger;
            // A candidate's fault is its change's business.
            let (node, Some(Answer::Faulted(reason))) = (ledger.node, &ledger.answer) else {
                continue;
            };
            if self.runner_of(node) != Some(id) {
                continue;
            }
            let reason = self.latest_fault.insert(reason.clone()).clone();
            let (body, now, generation) = (self.retire(id), self.now, self.ticket());
            self.router.set_open(node, false);
            self.router.set_down(node, true);
            let Some(instance) = self.instance_mut(node) else { continue };
            (instance.runner, instance.generation) = (None, generation);
            if now - instance.since >= STEADY {
                instance.tries = 0;
            }
            let plan = self.plan_recovery(node, reason);
            // The successor may need a lock that only the destruction lets go of.
            self.dispose(vec![body], (), move |broker| broker.schedule_recovery(plan));
        }
    }

    fn plan_recovery(&mut self, node: NodeId, reason: String) -> Option<(Duration, Recovery)> {
        self.agenda.reports_due = true;
        let instance = self.instances[node.0].as_deref_mut()?;
        let restart = self.wiring.get(&instance.name).map(|entry| entry.supervision.restart);
        let probation = instance.probation.take().filter(|probation| self.now < probation.until);
        let rollback = probation.map(|probation| (probation.build, probation.state));
        let delay = match rollback {
            _ if self.stopping => None,
            Some(_) => restart.map(|_| Duration::ZERO),
            None => restart.and_then(|restart| restart.delay(instance.tries)),
        };
        let next = match (&rollback, delay) {
            (Some((build, _)), Some(_)) => format!("rolling back to build {}", short(&build.hash)),
            (None, Some(delay)) => format!("restarting in {} ms", delay.as_millis()),
            (_, None) if restart.is_none() || self.stopping => "it was stopping anyway".to_owned(),
            (_, None) => format!("it is out of restarts; try `broker restart {}`", instance.name),
        };
        log::limited(Level::ERROR, &instance.name, format_args!("failed: {reason}; {next}"));
        instance.tries += u32::from(rollback.is_none());
        (instance.given_up, instance.record.last_fault) = (delay.is_none(), reason);
        let (name, generation) = (instance.name.clone(), instance.generation);
        Some((delay?, Recovery { node, instance: name, generation, rollback }))
    }

    fn schedule_recovery(&mut self, plan: Option<(Duration, Recovery)>) {
        if let Some((delay, recovery)) = plan {
            self.reactor.schedule(RECOVERIES, self.now + delay);
            self.recoveries.push((self.now + delay, recovery));
        }
    }

    pub(super) fn begin_recoveries(&mut self) {
        for (time, recovery) in std::mem::take(&mut self.recoveries) {
            let Recovery { node, generation, .. } = recovery;
            if !self.awaits_recovery(node, generation) {
                continue;
            } else if time > self.now {
                self.reactor.schedule(RECOVERIES, time);
                self.recoveries.push((time, recovery));
                continue;
            }
            let handle = self.handle();
            self.errand(
                move || handle.recover(recovery),
                move |broker, result| broker.end_recovery(node, generation, result),
            );
        }
    }

    fn end_recovery(&mut self, node: NodeId, generation: u64, result: Result) {
        if let Some(error) = result.err().filter(|_| self.awaits_recovery(node, generation)) {
            let reason = match error {
                // Only its first line: a table's problems come with their source lines.
                Error::Table(_) => error.to_string().lines().next().unwrap_or_default().to_owned(),
                _ => error.to_string(),
            };
            let plan = self.plan_recovery(node, reason);
            self.schedule_recovery(plan);
        }
    }

    fn awaits_recovery(&self, node: NodeId, generation: u64) -> bool {
        !self.stopping && self.instance(node).is_some_and(|failed| failed.generation == generation)
    }
}
