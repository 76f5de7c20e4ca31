//! What the broker says of itself: `status`, and the retained output `broker.health`.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use robot_broker_host::Time;
use robot_broker_messages::broker::{Health, InstanceHealth};
use socket2::SockRef;

use super::instance::{Instance, advice};
use super::runner::Body;
use super::{Broker, Handle, REPORTS};
use crate::Result;
use crate::loader::hash_of;
use crate::router::{End, NodeId};
use crate::status::{InstanceStatus, RouteStatus, Status};
use crate::system::kernel_drops;
use crate::table::Placement;
use crate::wiring::Wiring;

/// The least time between two messages on `broker.health`.
const HEALTH_GAP: Duration = Duration::from_millis(10);

pub(super) struct Reports {
    pub node: NodeId,
    last: Option<Health>,
    not_before: Time,
}

impl Reports {
    pub fn new(node: NodeId) -> Self {
        Self { node, last: None, not_before: Time(0) }
    }
}

/// The part of a status that only the loop can give. The rest needs system calls.
struct Draft {
    status: Status,
    wiring: Arc<Wiring>,
    kept: Vec<Vec<Arc<OwnedFd>>>,
}

impl Broker {
    fn in_order(&self) -> impl Iterator<Item = &Instance> {
        self.wiring.instances.iter().filter_map(|entry| self.instance(self.nodes[entry.name()]))
    }

    pub(super) fn publish_reports(&mut self) {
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

    /// Its state now. This reads files: while it serves, use [`Handle::status`].
    pub fn status(&self) -> Status {
        self.draft().complete()
    }

    fn draft(&self) -> Draft {
        let routes = self.wiring.routes.iter().map(|route| {
            let ends = self.end(&route.from).zip(self.end(&route.to));
            let id = ends.and_then(|(from, to)| self.router.find(from, to));
            let counts = id.map(|id| self.router.counts(id)).unwrap_or_default();
            RouteStatus { counts, ..RouteStatus::default() }
        });
        let status = Status {
            uptime_ns: self.clock().now().0 - self.started.0,
            plugins: self.in_order().map(|instance| self.instance_status(instance)).collect(),
            routes: routes.collect(),
            ..Status::default()
        };
        let kept = self.in_order().map(|i| i.kept.iter().filter_map(|k| k.fd.clone()).collect());
        Draft { status, wiring: self.wiring.clone(), kept: kept.collect() }
    }

    fn instance_status(&self, instance: &Instance) -> InstanceStatus {
        let Instance { record, spec, .. } = instance;
        let runner = instance.runner.map(|id| &self.runners[id.0]);
        let mut counters = record.counters.clone();
        for (index, name) in spec.description.counters.iter().enumerate() {
            let total = counters.entry(name.clone()).or_default();
            *total = total.saturating_add(runner.map_or(0, |runner| runner.ledger.counters[index]));
        }
        let slow = record.slow > 0 && spec.run == Placement::Loop;
        InstanceStatus {
            state: instance.condition().0.to_owned(),
            health: instance.condition().1.to_owned(),
            pid: runner.map(|runner| match &runner.body {
                Body::Remote(remote) => remote.pid().unwrap_or(0),
                Body::Local(_) => 0,
            }),
            swaps: record.swaps,
            restarts: record.restarts,
            rollbacks: record.rollbacks,
            last_fault: record.last_fault.clone(),
            counters,
            busy_ns: record.busy_ns,
            longest_ns: record.longest_ns,
            slow_callbacks: record.slow,
            advice: if slow { advice(record.longest_ns) } else { String::new() },
            ..InstanceStatus::default()
        }
    }
}

impl Draft {
    fn complete(self) -> Status {
        let Self { mut status, wiring, kept } = self;
        status.version = env!("CARGO_PKG_VERSION").to_owned();
        status.pid = std::process::id();
        status.table = wiring.table.path.display().to_string();
        for (shown, route) in status.routes.iter_mut().zip(&wiring.routes) {
            (shown.from, shown.to) = (route.from.to_string(), route.to.to_string());
        }
        for ((shown, entry), kept) in status.plugins.iter_mut().zip(&wiring.instances).zip(kept) {
            let spec = &entry.spec;
            shown.name = entry.name().to_owned();
            (shown.plugin, shown.version) = (spec.about.name.clone(), spec.about.version.clone());
            (shown.path, shown.build) = (spec.build.shown_path(), spec.build.hash.clone());
            shown.run = spec.run;
            shown.pid = shown.pid.map(|child| if child == 0 { status.pid } else { child });
            shown.differs_from_table = match &entry.table_path {
                Some(path) => hash_of(path).is_none_or(|hash| hash != spec.build.hash),
                None => spec.build.path.is_some(),
            };
            let listeners = entry.listeners.iter().filter_map(|l| Some((&l.name, l.fd.clone()?)));
            shown.listeners = (listeners.clone())
                .filter_map(|(name, fd)| {
                    let address = SockRef::from(&*fd).local_addr().ok()?.as_socket()?;
                    Some(format!("{} {address}", name.split(' ').next()?))
                })
                .collect();
            let sockets = listeners.map(|(_, fd)| fd).chain(kept);
            let drops = sockets.filter_map(|fd| kernel_drops(fd.as_fd())).reduce(|a, b| a + b);
            shown.counters.extend(drops.map(|drops| ("kernel_drops".to_owned(), drops)));
        }
        status
    }
}

impl Handle {
    /// The broker's state now.
    pub fn status(&self) -> Result<Status> {
        Ok(self.ask(|broker| broker.draft())?.complete())
    }
}
