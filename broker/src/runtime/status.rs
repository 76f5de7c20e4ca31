//! What `broker status` shows.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use socket2::SockRef;

use super::instance::{Instance, advice};
use super::runner::Body;
use super::{Broker, Handle};
use crate::Result;
use crate::loader::hash_of;
use crate::router::Counts;
use crate::status::{InstanceStatus, RouteStatus, Status};
use crate::system::kernel_drops;
use crate::table::Placement;
use crate::wiring::{Route, Wiring};

/// The part of a status that only the loop can give. The rest needs system calls.
struct Draft {
    status: Status,
    wiring: Arc<Wiring>,
    kept: Vec<Vec<Arc<OwnedFd>>>,
}

impl Broker {
    pub(super) fn in_order(&self) -> impl Iterator<Item = &Instance> {
        self.wiring.instances.iter().filter_map(|entry| self.instance(self.nodes[entry.name()]))
    }

    /// Its state now. This reads files: while it serves, use [`Handle::status`].
    pub fn status(&self) -> Status {
        self.draft().complete()
    }

    pub(super) fn counts(&self, routes: &[Route]) -> Counts {
        let ends = routes.iter().filter_map(|route| self.end(&route.from).zip(self.end(&route.to)));
        ends.filter_map(|(from, to)| self.router.find(from, to))
            .map(|id| self.router.counts(id))
            .sum()
    }

    fn draft(&self) -> Draft {
        let routes = self
            .wiring
            .written_routes()
            .map(|routes| RouteStatus { counts: self.counts(routes), ..RouteStatus::default() });
        let status = Status {
            uptime_ns: self.clock().now().0 - self.started.0,
            plugins: self.in_order().map(|instance| self.instance_status(instance)).collect(),
            routes: routes.collect(),
            ..Status::default()
        };
        let kept = self.in_order().map(|i| i.kept.iter().filter_map(|k| k.fd.clone()).collect());
        Draft { status, wiring: self.wiring.clone(), kept: kept.collect() }
    }

    pub(super) fn instance_status(&self, instance: &Instance) -> InstanceStatus {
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
                Body::Local(..) => 0,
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
        for (shown, route) in status.routes.iter_mut().zip(wiring.written_routes()) {
            (shown.from, shown.to) = (route[0].written_from(), route[0].to.to_string());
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
