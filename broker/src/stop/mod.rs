//! The robot's stop. It owns the latch and its file, and makes the router and the executions obey.
//!
//! Any thread latches through the [`Switch`], and a message or a plugin through the router's
//! signals. The loop's turn looks at both before each callback, and then calls [`Stop::apply`]. A
//! change calls [`Stop::rewire`] and [`Stop::brief`] as it commits.

mod file;
mod latch;
mod switch;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub(crate) use latch::Stopped;
use prost::Message;
use robot_broker_host::{Command, StopMessage, StopRole, Time, log};
use robot_broker_messages::std_msgs::Bool;
pub(crate) use switch::Switch;
use tracing::Level;

use crate::core::Core;
use crate::error::refused;
use crate::execution::{ExecutionId, Executions};
use crate::handover::format::LiveStop;
use crate::instances::Instances;
use crate::router::{End, Gate, NodeId, Router, Signals};
use crate::status::StopStatus;
use crate::{OWN_INSTANCE, Result};

/// How long the end of the broker waits for the latch file.
const SAVE_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Stop {
    switch: Switch,
    /// The state that the loop has acted on, after this many changes of the switch.
    latched: bool,
    changes: u64,
    /// How often it has been latched, and when that was last.
    count: u64,
    engaged: Option<Time>,
    /// The nodes with motion inputs, and then those that their outputs lead to, nearest first.
    path: Vec<NodeId>,
    /// The nodes that have any gate or yielding output.
    marked: Vec<NodeId>,
    /// The outputs that no full route may hold up even while released: those that lead to a stop
    /// input, and those that tell of the latch.
    always_yielding: Vec<End>,
    indicators: Vec<End>,
    /// How many commands it has refused.
    refused: u64,
}

impl Stop {
    pub fn new(switch: Switch) -> Self {
        let (path, marked, always_yielding, indicators) = Default::default();
        let (latched, changes, count, engaged, refused) = Default::default();
        Self {
            switch,
            latched,
            changes,
            count,
            engaged,
            path,
            marked,
            always_yielding,
            indicators,
            refused,
        }
    }

    pub fn switch(&self) -> &Switch {
        &self.switch
    }

    pub fn is_latched(&self) -> bool {
        self.latched
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// The nodes that may stand between the stop and an actuator.
    pub fn path(&self) -> &[NodeId] {
        &self.path
    }

    pub fn count_refusal(&mut self) {
        self.refused += 1;
    }

    pub fn status(&self, router: &Router) -> StopStatus {
        let (stopped, unsaved) = self.switch.describe();
        let (latched, stopped) = (stopped.is_some(), stopped.unwrap_or_default());
        StopStatus {
            latched,
            reason: stopped.reason,
            by: stopped.by,
            unix_time_ns: stopped.unix_time_ns,
            blocked: router.blocked() + self.refused,
            warning: unsaved.unwrap_or_default(),
        }
    }

    /// Whether [`Stop::apply`] is due.
    #[inline]
    pub fn is_pending(&self, router: &Router) -> bool {
        router.has_signals() || self.switch.pending().load(Ordering::Relaxed)
    }

    /// Takes a release that has reached the machine no earlier than `arrived`. It has its effect in
    /// [`Stop::apply`].
    pub fn release(&mut self, by: &str, arrived: Time) -> Result {
        match self.switch.release(arrived) {
            Ok(false) => {}
            Ok(true) => log::limited(
                Level::WARN,
                OWN_INSTANCE,
                format_args!("the stop is released by {by}"),
            ),
            Err(why) => {
                log::limited(
                    Level::WARN,
                    OWN_INSTANCE,
                    format_args!("a release by {by} is refused: {why}"),
                );
                return Err(refused!("the release is refused: {why}; the stop stays latched"));
            }
        }
        Ok(())
    }

    /// Acts on what has been asked of the stop. Returns whether the robot was stopped just now.
    #[cold]
    pub fn apply(
        &mut self,
        core: &mut Core,
        instances: &mut Instances,
        executions: &mut Executions,
    ) -> bool {
        let Signals { stop, release } = core.router.take_signals();
        if let Some((by, reason)) = stop {
            self.switch.latch(&by, &reason);
        }
        if let Some((by, arrived)) = release {
            // A refusal is logged, and a message has nobody to answer to.
            let _ = self.release(&by, arrived);
        }
        let (changes, latched) = self.switch.take();
        // Changes alternate, so more than one includes a stop.
        let missed = changes - std::mem::replace(&mut self.changes, changes);
        let stopped = missed > 1 || missed == 1 && latched;
        if stopped {
            self.engage(core, instances, executions);
        }
        if missed > 0 && !latched {
            self.set_latched(core, false);
            for id in executions.ids() {
                executions.command(core, id, Command::Release);
            }
            self.indicate(core);
        }
        self.switch.mark_applied(changes);
        if let (true, (Some(why), _)) = (stopped, self.switch.describe()) {
            let text = format_args!("the stop is latched by {}: {}", why.by, why.reason);
            log::limited(Level::WARN, OWN_INSTANCE, text);
        }
        stopped
    }

    /// What leads to an actuator is told and served before anything else.
    fn engage(&mut self, core: &mut Core, instances: &mut Instances, executions: &mut Executions) {
        self.count += 1;
        self.set_latched(core, true);
        self.engaged = Some(core.now);
        let path: Vec<ExecutionId> =
            self.path.iter().filter_map(|node| executions.at(*node)).collect();
        for &id in &path {
            self.tell(core, instances, executions, id);
            if executions.record(id).serving {
                executions.serve(core, id);
            }
        }
        for id in executions.ids().into_iter().filter(|id| !path.contains(id)) {
            if executions.record(id).attached {
                self.tell(core, instances, executions, id);
            }
        }
        self.indicate(core);
    }

    fn tell(
        &self,
        core: &mut Core,
        instances: &mut Instances,
        executions: &mut Executions,
        id: ExecutionId,
    ) {
        let record = executions.record(id);
        let Some(instance) = instances.get_mut(record.node) else { return };
        // One that is held may be replaced before it hears.
        if record.serving {
            instance.stops_heard = self.count;
        }
        executions.command(core, id, Command::Latch(instance.stop_messages.clone()));
    }

    /// Tells an execution that is about to be activated of the stop, also of one that was latched
    /// and released while its instance could not hear, or may have been deaf since `deaf_since`.
    pub fn brief(
        &self,
        core: &mut Core,
        instances: &mut Instances,
        executions: &mut Executions,
        id: ExecutionId,
        deaf_since: Option<Time>,
    ) {
        let Some(instance) = instances.get_mut(executions.record(id).node) else { return };
        let untold = std::mem::replace(&mut instance.stops_heard, self.count) != self.count;
        let halt = std::mem::take(&mut instance.owes_halt).then(|| instance.stop_messages.clone());
        if self.latched || untold || deaf_since.is_some_and(|since| self.engaged > Some(since)) {
            self.tell(core, instances, executions, id);
        } else if let Some(messages) = halt {
            executions.command(core, id, Command::Halt(messages));
        }
        if !self.latched {
            executions.command(core, id, Command::Release);
        }
    }

    /// Sets the gates as the running wiring has them. An instance that is leaving keeps its own.
    pub fn rewire(
        &mut self,
        core: &mut Core,
        instances: &mut Instances,
        executions: &mut Executions,
    ) {
        let (wiring, router) = (instances.wiring().clone(), &mut core.router);
        let (leaving, unmarked): (Vec<_>, Vec<_>) =
            self.marked.iter().partition(|node| instances.is_unwired(**node));
        let mut messages: BTreeMap<NodeId, Vec<StopMessage>> = BTreeMap::new();
        for node in unmarked {
            messages.insert(node, Vec::new());
            router.clear_gates(node);
        }
        self.path.retain(|node| leaving.contains(node));
        self.path.extend(wiring.stop.path.iter().filter_map(|name| instances.node(name)));
        self.always_yielding.retain(|end| leaving.contains(&end.node));
        self.always_yielding
            .extend(wiring.stop.feeders.iter().filter_map(|name| instances.end(router, name)));
        self.indicators.clear();
        self.marked = [leaving, self.path.clone()].concat();
        for binding in &wiring.stop.ports {
            let Some(end) = instances.end(router, &binding.port) else { continue };
            self.marked.push(end.node);
            match &binding.role {
                StopRole::Motion(payload) => {
                    router.set_gate(end, Gate::Motion);
                    let message =
                        payload.clone().map(|payload| StopMessage { port: end.port, payload });
                    messages.entry(end.node).or_default().extend(message);
                }
                StopRole::StopInput => router.set_gate(end, Gate::Stop),
                StopRole::ReleaseInput => router.set_gate(end, Gate::Release),
                StopRole::StoppedOutput => self.indicators.push(end),
            }
        }
        self.always_yielding.extend(&self.indicators);
        self.marked.extend(self.always_yielding.iter().map(|end| end.node));
        self.marked.sort();
        self.marked.dedup();
        self.set_yielding(router);
        self.indicate(core);
        for (node, messages) in messages {
            let Some(instance) = instances.get_mut(node) else { continue };
            let changed =
                std::mem::replace(&mut instance.stop_messages, messages) != instance.stop_messages;
            let running = executions.at(node).filter(|id| executions.record(*id).serving);
            if let Some(id) = running.filter(|_| changed && self.latched) {
                self.tell(core, instances, executions, id);
            }
        }
    }

    /// After a crash: each motion input first gets its stop message, and nothing from before now.
    pub fn halt(&mut self, core: &mut Core, instances: &mut Instances) {
        self.set_latched(core, self.latched);
        self.path.iter().for_each(|node| {
            instances.get_mut(*node).into_iter().for_each(|instance| instance.owes_halt = true)
        });
    }

    /// What an upgrade hands over.
    pub fn store(&self, router: &Router) -> LiveStop {
        LiveStop {
            stopped: self.switch.describe().0,
            released: router.released(),
            blocked: router.blocked() + self.refused,
        }
    }

    /// Takes that over, before the first turn. The switch has the latch already.
    pub fn restore(&mut self, router: &mut Router, stored: &LiveStop) {
        router.set_latched(false, stored.released, &[]);
        self.refused = stored.blocked;
    }

    /// Notes that `node` has been removed.
    pub fn forget(&mut self, node: NodeId) {
        self.path.retain(|other| *other != node);
        self.marked.retain(|other| *other != node);
        self.always_yielding.retain(|end| end.node != node);
    }

    fn set_latched(&mut self, core: &mut Core, latched: bool) {
        self.latched = latched;
        let now = core.read_clock();
        core.router.set_latched(latched, now, &self.path);
        self.set_yielding(&mut core.router);
    }

    fn set_yielding(&self, router: &mut Router) {
        for &node in &self.marked {
            let on_path = self.latched && self.path.contains(&node);
            for output in router.outputs(node) {
                router.set_yielding(output, on_path || self.always_yielding.contains(&output));
            }
        }
    }

    /// Publishes the latch on `broker.stopped` and on the outputs that stand for it.
    fn indicate(&self, core: &mut Core) {
        let payload = Bool { data: self.latched }.encode_to_vec();
        for &output in &self.indicators {
            if core.router.retained(output) != Some(&payload) {
                core.router.publish_promised(output, core.now, 0, &payload);
            }
        }
    }
}

impl Drop for Stop {
    fn drop(&mut self) {
        self.switch.close(SAVE_PATIENCE);
    }
}
