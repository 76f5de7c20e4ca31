//! The second half of a change, from where it can no longer fail.

use std::time::Duration;

use robot_broker_host::{Command, Health};

use super::change::{HOLD_PATIENCE, Phase, Running, Seat};
use super::instance::Probation;
use super::runner::{Answer, Body};
use super::{Broker, Cause, RunnerId, Step};
use crate::router::{End, NodeId};

/// How long the last words of leaving instances may take to be delivered.
const DRAIN_PATIENCE: Duration = Duration::from_millis(500);

impl Broker {
    pub(super) fn commit(&mut self, running: &mut Running) {
        let Running { change, seats, leaving, outcome, retired, .. } = running;
        for route in &change.disconnect {
            let ends = self.end(&route.from).zip(self.end(&route.to));
            // Last words still travel the routes of an instance that leaves.
            let ends = ends.filter(|(from, _)| {
                change.removed.iter().all(|(name, _)| self.nodes[name] != from.node)
            });
            if let Some(id) = ends.and_then(|(from, to)| self.router.find(from, to)) {
                outcome.discarded += self.router.disconnect(id);
            }
        }
        for (name, _) in &change.removed {
            self.nodes.remove(name);
        }
        if let Some(next) = &change.next {
            self.wiring = next.clone();
        }
        for (step, seat) in change.steps.iter().zip(seats.iter_mut()) {
            retired.extend(self.runner_of(seat.node).map(|old| self.retire(old)));
            let (name, ports) = (&step.spec.order.instance, &step.spec.description.ports);
            let carries_over = |port: &str| step.kept_ports.contains(port);
            outcome.discarded += self.router.set_ports(seat.node, name, ports, carries_over);
            self.install(step, seat, change.cause);
        }
        for route in &change.connect {
            let Some((from, to)) = self.end(&route.from).zip(self.end(&route.to)) else { continue };
            match self.router.find(from, to) {
                Some(id) => self.router.set_policy(id, route.policy, route.wildcard),
                None => _ = self.router.connect(from, to, route.policy, route.wildcard),
            }
        }
        self.retap();
        seats.iter().for_each(|seat| self.activate(seat));
        if change.cause == Cause::Reload {
            let ids: Vec<RunnerId> =
                self.instances.iter().flatten().filter_map(|i| i.runner).collect();
            ids.into_iter().for_each(|id| self.mind(id));
        }
        outcome.waited = self.clock().now() - running.began;
        self.agenda.reports_due = true;
        for node in leaving.iter() {
            self.runner_of(*node).into_iter().for_each(|id| self.dismiss(id));
        }
        (running.phase, running.deadline) = (Phase::Draining, self.now + DRAIN_PATIENCE);
    }

    /// Makes the candidate the instance's runner.
    fn install(&mut self, step: &Step, seat: &mut Seat, cause: Cause) {
        let name = &step.spec.order.instance;
        let probation = self.wiring.get(name).map(|entry| entry.supervision.probation);
        let (now, generation) = (self.now, self.ticket());
        if seat.added {
            self.nodes.insert(name.clone(), seat.node);
        }
        let Some(instance) = self.instance_mut(seat.node) else { return };
        let old = std::mem::replace(&mut instance.spec, step.spec.clone());
        let rebuilt = old.build.hash != step.spec.build.hash;
        let record = &mut instance.record;
        match cause {
            Cause::Swap | Cause::Reload if rebuilt || cause == Cause::Swap => {
                record.swaps += 1;
                let state = if seat.live { seat.state.clone() } else { instance.checkpoint.take() };
                // A build that was not running is nothing to go back to.
                if rebuilt {
                    let until =
                        probation.filter(|_| instance.runner.is_some()).map(|time| now + time);
                    instance.probation =
                        until.map(|until| Probation { until, build: old.build.clone(), state });
                }
            }
            Cause::Restart | Cause::Recovery(_) => record.restarts += 1,
            Cause::Rollback(_) => {
                record.restarts += 1;
                record.rollbacks += 1;
            }
            _ => {}
        }
        if !matches!(cause, Cause::Recovery(_) | Cause::Rollback(_)) {
            instance.tries = 0;
        }
        (instance.runner, instance.generation, instance.since) = (seat.candidate, generation, now);
        (instance.claimed, instance.given_up, instance.health) = (false, false, Health::default());
        instance.checkpoint = seat.state.take();
        self.router.set_down(seat.node, false);
    }

    fn activate(&mut self, seat: &Seat) {
        let Some(id) = seat.candidate else { return };
        for port in 0..self.runners[id.0].ledger.spec.description.ports.len() as u32 {
            let peers = self.router.peers(End { node: seat.node, port });
            if peers.routed > 0 {
                self.command(id, Command::Peers(port, peers));
            }
        }
        if !seat.live {
            self.router.repeat_retained(seat.node);
        }
        self.command(id, Command::Activate);
        self.mind(id);
    }

    /// Applies the table's `hang_ms` to a runner.
    fn mind(&mut self, id: RunnerId) {
        let runner = &mut self.runners[id.0];
        if let Body::Remote(remote) = &mut runner.body
            && let Some(entry) = self.wiring.get(&runner.ledger.spec.order.instance)
        {
            remote.mind(&mut self.reactor, id.owner(), self.now, entry.supervision.hang);
        }
    }

    /// Waits for the last words of leaving instances to arrive, then has them quiesce.
    pub(super) fn drain(&mut self, running: &mut Running) {
        let quiet = |node: &NodeId| {
            let ledger = self.runner_of(*node).map(|id| &self.runners[id.0].ledger);
            ledger.is_none_or(|ledger| matches!(ledger.answer, Some(Answer::Stopped)))
                && !self.router.is_busy(*node)
        };
        if self.now < running.deadline && !running.leaving.iter().all(quiet) {
            return;
        }
        (running.phase, running.deadline) = (Phase::Closing, self.now + HOLD_PATIENCE);
        running.held.clear();
        for &node in &running.leaving {
            let serving = |id: &RunnerId| self.runners[id.0].ledger.serving;
            if let Some(id) = self.runner_of(node).filter(serving) {
                running.held.push((node, id));
                self.command(id, Command::Hold { ticket: running.ticket, save: false });
            }
        }
    }

    /// Removes the leaving instances, once they have quiesced or their time is up.
    pub(super) fn close(&mut self, running: &mut Running) {
        let busy = |&(node, id): &_| matches!(self.answer(node, id), Some(None));
        if self.now < running.deadline && running.held.iter().any(busy) {
            return;
        }
        self.flush_subscriptions();
        for &node in &running.leaving {
            running.retired.extend(self.runner_of(node).map(|id| self.retire(id)));
            running.outcome.discarded += self.router.remove_node(node);
            self.instances[node.0] = None;
        }
        running.phase = Phase::Done;
    }
}
