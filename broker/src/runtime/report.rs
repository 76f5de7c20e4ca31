//! The broker's own outputs, `broker.health` and `broker.status`.

use std::time::Duration;

use prost::Message;
use robot_broker_host::Time;
use robot_broker_messages::broker::{
    Counter, Health, InstanceHealth, InstanceStatus, PortStatus, RouteStatus, Status,
};

use super::instance::Instance;
use super::{Broker, REPORTS};
use crate::router::{Counts, End, NodeId};

/// The least time between two messages on `broker.health`.
const HEALTH_GAP: Duration = Duration::from_millis(10);
const STATUS_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct Reports {
    pub node: NodeId,
    last: Option<Health>,
    not_before: Time,
    status_due: Time,
}

impl Reports {
    pub fn new(node: NodeId) -> Self {
        Self { node, last: None, not_before: Time(0), status_due: Time(0) }
    }
}

impl Broker {
    /// Publishes what is due. Call it too when a route from either output may have been added.
    pub(super) fn publish_reports(&mut self) {
        self.publish_health();
        let output = End { node: self.reports.node, port: 1 };
        if self.router.routes_at(output).is_empty() {
            return;
        } else if self.now >= self.reports.status_due {
            self.reports.status_due = self.now + STATUS_PERIOD;
            self.router.publish(output, self.now, 0, &self.status_message().encode_to_vec());
        }
        self.reactor.schedule(REPORTS, self.reports.status_due);
    }

    fn publish_health(&mut self) {
        if self.now < self.reports.not_before {
            return self.reactor.schedule(REPORTS, self.reports.not_before);
        }
        let plugins: Vec<InstanceHealth> = (self.in_order())
            .map(|instance| InstanceHealth {
                name: instance.name.clone(),
                state: instance.condition().0.to_owned(),
                health: instance.condition().1.to_owned(),
                build: instance.spec.build.hash.clone(),
                swaps: instance.record.swaps,
                restarts: instance.record.restarts,
            })
            .collect();
        let ok = !self.stopping && plugins.iter().all(|plugin| plugin.state == "running");
        let health = Health { ok, plugins };
        let output = End { node: self.reports.node, port: 0 };
        // If a `Backpressure` route refuses it, the notice of room leads back here.
        if self.reports.last.as_ref() != Some(&health)
            && self.router.publish(output, self.now, 0, &health.encode_to_vec())
        {
            (self.reports.last, self.reports.not_before) = (Some(health), self.now + HEALTH_GAP);
        }
    }

    fn status_message(&self) -> Status {
        let routes = self.wiring.written_routes().map(|routes| {
            let Counts { published, delivered, dropped, queued, .. } = self.counts(routes);
            let (from, to) = (routes[0].written_from(), routes[0].to.to_string());
            RouteStatus { from, to, published, delivered, dropped, queued }
        });
        Status {
            uptime_ns: self.now.0 - self.started.0,
            plugins: self.in_order().map(|instance| self.instance_message(instance)).collect(),
            routes: routes.collect(),
            stop: None,
        }
    }

    fn instance_message(&self, instance: &Instance) -> InstanceStatus {
        let (status, spec, node) =
            (self.instance_status(instance), &instance.spec, self.nodes[&instance.name]);
        let ports = (0..).zip(&spec.description.ports).map(|(index, port)| PortStatus {
            name: port.name.clone(),
            output: port.is_output(),
            message: port.message_type.as_ref().map(|of| of.name.clone()).unwrap_or_default(),
            published: self.router.published(End { node, port: index }),
        });
        InstanceStatus {
            name: instance.name.clone(),
            state: status.state,
            health: status.health,
            build: spec.build.hash.clone(),
            swaps: status.swaps,
            restarts: status.restarts,
            rollbacks: status.rollbacks,
            last_fault: status.last_fault,
            plugin: spec.about.name.clone(),
            run: format!("{:?}", spec.run),
            busy_ns: status.busy_ns,
            longest_ns: status.longest_ns,
            advice: status.advice,
            counters: status
                .counters
                .into_iter()
                .map(|(name, count)| Counter { name, count })
                .collect(),
            ports: ports.collect(),
        }
    }
}
