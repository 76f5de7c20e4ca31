//! The steps of a change that rewire the broker, from where it can no longer fail. An
//! [`Active`] change takes them when its transaction says so.

use std::collections::HashSet;

use robot_broker_host::Time;

use super::active::{Active, Seat};
use super::{Cause, Change, Parts, Step};
use crate::instances::{Fallback, Remains};
use crate::supervision::{HangLimit, Start};

impl Active {
    pub(super) fn commit(&mut self, parts: &mut Parts) {
        let Some(change) = &self.change else { return };
        self.outcome.discarded += disconnect(change, parts);
        for (name, _) in &change.removed {
            parts.instances.set_name(name, None);
        }
        if let Some(next) = &change.next {
            parts.instances.set_wiring(next.clone());
        }
        for (step, seat) in change.steps.iter().zip(&mut self.seats) {
            // From here on, the candidate's faults are the supervisor's business.
            seat.old.iter().chain(&seat.candidate).for_each(|id| _ = self.parties.remove(id));
            record_start(step, seat, change.cause, parts);
            if let Some(old) = seat.old.take() {
                let Parts { core, instances, executions, .. } = parts;
                self.retired.push(instances.end_execution(core, executions, old, seat.candidate));
            }
            let (ports, router) = (&step.spec.description.ports, &mut parts.core.router);
            let carries_over = |port: &str| step.kept_ports.contains(port);
            self.outcome.discarded += router.set_ports(seat.node, &seat.name, ports, carries_over);
            router.set_down(seat.node, seat.candidate.is_none());
            parts.instances.set_name(&seat.name, Some(seat.node));
            parts.instances.next_generation(seat.node);
            seat.candidate.into_iter().for_each(|candidate| parts.executions.attach(candidate));
        }
        connect(change, parts);
        parts.taps.reconnect(&mut parts.core.router, parts.instances);
        parts.stop.rewire(parts.core, parts.instances, parts.executions);
        // The candidates' first callbacks may already crash.
        if !matches!(change.cause, Cause::Resume | Cause::ShutDown) {
            parts.note_in_journal(self.seats[..change.steps.len()].iter().map(|seat| seat.node));
        }
        for seat in &self.seats[..change.steps.len()] {
            let Some(candidate) = seat.candidate else { continue };
            if !seat.live {
                parts.core.router.repeat_retained(seat.node);
            }
            parts.stop.brief(
                parts.core,
                parts.instances,
                parts.executions,
                candidate,
                seat.deaf_since,
            );
            set_hang_limit(&seat.name, parts);
            parts.executions.activate(parts.core, candidate);
        }
        if let Some(next) = change.next.as_ref().filter(|_| change.cause == Cause::Reload) {
            next.instances.iter().for_each(|wired| set_hang_limit(wired.name(), parts));
        }
        self.outcome.waited = parts.core.read_clock() - self.began;
    }

    pub(super) fn remove_leavers(&mut self, parts: &mut Parts) {
        let Parts { core, instances, executions, supervisor, stop, taps } = parts;
        let leavers: Vec<_> = self.leavers().map(|seat| (seat.name.clone(), seat.node)).collect();
        if !leavers.is_empty() {
            taps.flush(core);
        }
        for (name, node) in leavers {
            if let Some(old) = executions.at(node) {
                self.retired.push(instances.end_execution(core, executions, old, None));
            }
            self.outcome.discarded += instances.remove(&mut core.router, node);
            supervisor.forget(&name);
            stop.forget(node);
        }
        self.parties.clear();
    }
}

/// Returns how many messages waited on the routes that go.
fn disconnect(change: &Change, Parts { core, instances, .. }: &mut Parts) -> u64 {
    let (router, mut discarded) = (&mut core.router, 0);
    let leaving: HashSet<&String> = change.removed.iter().map(|(name, _)| name).collect();
    // What the `stop` callback of a leaving instance publishes still travels its routes.
    for route in change.disconnect.iter().filter(|route| !leaving.contains(&route.from.instance)) {
        let ends = instances.end(router, &route.from).zip(instances.end(router, &route.to));
        if let Some(id) = ends.and_then(|(from, to)| router.find(from, to)) {
            discarded += router.disconnect(id);
        }
    }
    discarded
}

fn connect(change: &Change, Parts { core, instances, .. }: &mut Parts) {
    let router = &mut core.router;
    for route in &change.connect {
        let ends = instances.end(router, &route.from).zip(instances.end(router, &route.to));
        let Some((from, to)) = ends else { continue };
        match router.find(from, to) {
            Some(id) => router.set_policy(id, route.policy, route.wildcard),
            None => _ = router.connect(from, to, route.policy, route.wildcard),
        }
    }
}

/// Gives the instance its new spec, and tells the supervisor.
fn record_start(step: &Step, seat: &mut Seat, cause: Cause, parts: &mut Parts) {
    let Parts { core, instances, executions, supervisor, .. } = parts;
    let probation = instances.wiring().get(&seat.name).map(|wired| wired.supervision.probation);
    let saved = if seat.live {
        seat.state.take()
    } else {
        instances.checkpoint(executions, seat.node).cloned()
    };
    let Some(instance) = instances.get_mut(seat.node) else { return };
    let old = std::mem::replace(&mut instance.spec, step.spec.clone());
    let why = match cause {
        Cause::Swap | Cause::Reload if old.build.hash != step.spec.build.hash => {
            // A build that was not running is nothing to go back to.
            instance.fallback =
                seat.old.map(|_| Fallback { build: old.build.clone(), state: saved });
            Start::NewBuild(probation.filter(|_| seat.old.is_some()))
        }
        Cause::Swap => Start::SameBuild,
        Cause::Restart => Start::RestartByHand,
        Cause::Fault(_) => Start::RestartAfterFault,
        Cause::Rollback(_) => Start::Rollback,
        _ => Start::Configured,
    };
    (instance.claimed, instance.remains) = (false, Remains::default());
    supervisor.started(&seat.name, why, core.reactor.running_time());
}

/// Applies the table's `hang_ms`.
fn set_hang_limit(name: &str, Parts { core, instances, executions, supervisor, .. }: &mut Parts) {
    let execution = instances.node(name).and_then(|node| executions.at(node));
    if let Some((id, wired)) = execution.zip(instances.wiring().get(name)) {
        let probation_until =
            supervisor.probation(name).map_or(Time(0), |until| until + core.reactor.stalled());
        executions.set_hang_limit(
            core,
            id,
            HangLimit { timeout: wired.supervision.hang, probation_until },
        );
    }
}
