//! The numbers of a running broker. The loop only copies them; any thread can then make of them
//! what `broker status` shows, or the message on `broker.status`.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use robot_broker_messages::broker as message;
use socket2::SockRef;

use crate::core::Core;
use crate::execution::{Executions, Times, slow_advice};
use crate::instances::Instances;
use crate::loader::hash_of;
use crate::router::{Counts, End, NodeId, RouteId};
use crate::status::{InstanceStatus, RouteStatus, Status, StopStatus};
use crate::stop::Stop;
use crate::supervision::{History, Supervisor};
use crate::system::kernel_drops;
use crate::table::Placement;
use crate::wiring::{WiredInstance, Wiring};

/// The parts of the broker that observation reads.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub instances: &'a Instances,
    pub executions: &'a Executions,
    pub supervisor: &'a Supervisor,
    pub stop: &'a Stop,
}

/// Where the wiring's instances and routes are in the router. It holds until the next change.
pub(super) struct Index {
    nodes: Vec<NodeId>,
    routes: Vec<Option<RouteId>>,
}

pub(crate) struct Figures {
    wiring: Arc<Wiring>,
    uptime_ns: u64,
    /// Each in the wiring's order. The counters and ports of all instances are end to end.
    instances: Vec<InstanceFigures>,
    counters: Vec<u64>,
    published: Vec<u64>,
    routes: Vec<Counts>,
    stop: StopStatus,
    /// The upgrades, the recoveries, and the cause of the last of those.
    process: (u32, u32, String),
}

struct InstanceFigures {
    state: &'static str,
    health: String,
    history: History,
    /// The process that it runs in, or 0 for the broker's own.
    pid: Option<u32>,
    times: Times,
    earlier_counters: Arc<BTreeMap<String, u64>>,
    kept: Vec<Arc<OwnedFd>>,
}

impl<'a> View<'a> {
    /// An instance's state, and the reason or a warning.
    pub fn condition(&self, node: NodeId, history: &'a History) -> (&'static str, &'a str) {
        match self.executions.record_at(node) {
            Some(record) if record.hung => ("unhealthy", "it hangs: its thread gives no answer"),
            Some(record) if record.health.is_unhealthy() => ("unhealthy", &record.health.text),
            Some(record) => ("running", &record.health.text),
            None if history.given_up => ("failed", &history.last_fault),
            None => ("restarting", &history.last_fault),
        }
    }
}

impl Index {
    pub fn new(core: &Core, instances: &Instances) -> Self {
        let (wiring, router) = (instances.wiring(), &core.router);
        let routes = wiring.routes.iter().map(|route| {
            router.find(instances.end(router, &route.from)?, instances.end(router, &route.to)?)
        });
        let nodes = wiring.instances.iter().filter_map(|wired| instances.node(wired.name()));
        Self { nodes: nodes.collect(), routes: routes.collect() }
    }
}

impl Figures {
    /// With `sockets`, it holds the instances' descriptors open, for [`Figures::status`] to look at.
    pub(super) fn take(
        core: &Core,
        view: View,
        index: &Index,
        uptime_ns: u64,
        sockets: bool,
    ) -> Self {
        let View { instances, executions, supervisor, stop } = view;
        let counts = |id: &Option<RouteId>| id.map(|id| core.router.counts(id)).unwrap_or_default();
        let origin = core.journal.origin();
        let mut figures = Self {
            wiring: instances.wiring().clone(),
            uptime_ns,
            instances: Vec::with_capacity(index.nodes.len()),
            counters: Vec::new(),
            published: Vec::new(),
            routes: index.routes.iter().map(counts).collect(),
            stop: stop.status(&core.router),
            process: origin
                .map(|origin| (origin.upgrades, origin.recoveries, origin.last_recovery.clone()))
                .unwrap_or_default(),
        };
        for (&node, instance) in
            index.nodes.iter().filter_map(|node| Some((node, instances.get(*node)?)))
        {
            let (record, history) =
                (executions.record_at(node), supervisor.history(instance.name()));
            let (state, health) = view.condition(node, history);
            let kept = if sockets { instances.kept(executions, node) } else { &[] };
            figures.instances.push(InstanceFigures {
                state,
                health: health.to_owned(),
                history: history.clone(),
                pid: record.map(|record| executions.child(record.id).unwrap_or(0)),
                times: instance.times.plus(record.map(|record| record.times).unwrap_or_default()),
                earlier_counters: instance.counters.clone(),
                kept: kept.iter().filter_map(|named| named.fd.clone()).collect(),
            });
            let counters = 0..instance.spec.description.counters.len();
            figures
                .counters
                .extend(counters.map(|at| record.map_or(0, |record| record.counters[at])));
            let ports = 0..core.router.port_count(node);
            figures.published.extend(ports.map(|port| core.router.published(End { node, port })));
        }
        figures
    }

    /// What `broker status` shows. This reads files and asks the kernel.
    pub fn status(&self) -> Status {
        let mut plugins = self.plugins();
        for ((shown, wired), own) in
            plugins.iter_mut().zip(&self.wiring.instances).zip(&self.instances)
        {
            shown.differs_from_table = match &wired.table_path {
                Some(path) => hash_of(path).is_none_or(|hash| hash != wired.spec.build.hash),
                None => wired.spec.build.path.is_some(),
            };
            let listeners = wired.listeners.iter().filter_map(|l| Some((&l.name, l.fd.as_ref()?)));
            shown.listeners = (listeners.clone())
                .filter_map(|(name, fd)| {
                    let address = SockRef::from(&**fd).local_addr().ok()?.as_socket()?;
                    Some(format!("{} {address}", name.split(' ').next()?))
                })
                .collect();
            let sockets = listeners.map(|(_, fd)| fd).chain(&own.kept);
            let drops = sockets.filter_map(|fd| kernel_drops(fd.as_fd())).reduce(|a, b| a + b);
            shown.counters.extend(drops.map(|drops| ("kernel_drops".to_owned(), drops)));
        }
        let (upgrades, recoveries, last_recovery) = self.process.clone();
        Status {
            upgrades,
            recoveries,
            last_recovery,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            table: self.wiring.table.path.display().to_string(),
            uptime_ns: self.uptime_ns,
            plugins,
            routes: self.written_routes().collect(),
            stop: self.stop.clone(),
        }
    }

    /// The message on `broker.status`.
    pub(super) fn message(&self) -> message::Status {
        let mut published = self.published.iter().copied();
        let plugins = self.plugins().into_iter().zip(&self.wiring.instances);
        let routes = self.written_routes().map(|RouteStatus { from, to, counts }| {
            let Counts { published, delivered, dropped, queued, .. } = counts;
            message::RouteStatus { from, to, published, delivered, dropped, queued }
        });
        let StopStatus { latched, reason, by, unix_time_ns, blocked, .. } = self.stop.clone();
        message::Status {
            uptime_ns: self.uptime_ns,
            plugins: plugins
                .map(|(status, wired)| instance_message(status, wired, &mut published))
                .collect(),
            routes: routes.collect(),
            stop: Some(message::Stop { latched, reason, by, unix_time_ns, blocked }),
        }
    }

    fn written_routes(&self) -> impl Iterator<Item = RouteStatus> {
        let mut counts = self.routes.iter().copied();
        self.wiring.written_routes().map(move |routes| RouteStatus {
            from: routes[0].written_from(),
            to: routes[0].to.to_string(),
            counts: counts.by_ref().take(routes.len()).sum(),
        })
    }

    fn plugins(&self) -> Vec<InstanceStatus> {
        let mut counted = self.counters.iter();
        let status = |(wired, own): (&WiredInstance, &InstanceFigures)| {
            let (spec, history, times) = (&wired.spec, &own.history, own.times);
            let mut counters = BTreeMap::clone(&own.earlier_counters);
            for (name, count) in spec.description.counters.iter().zip(&mut counted) {
                let total = counters.entry(name.clone()).or_default();
                *total = total.saturating_add(*count);
            }
            let slow = times.slow > 0 && spec.run == Placement::Loop;
            let isolated = self.wiring.isolated.contains_key(wired.name());
            InstanceStatus {
                isolated,
                name: wired.name().to_owned(),
                state: own.state.to_owned(),
                health: own.health.clone(),
                plugin: spec.about.name.clone(),
                version: spec.about.version.clone(),
                path: spec.build.shown_path(),
                build: spec.build.hash.clone(),
                run: spec.run,
                pid: own.pid.map(|child| if child == 0 { std::process::id() } else { child }),
                swaps: history.swaps,
                restarts: history.restarts,
                rollbacks: history.rollbacks,
                last_fault: history.last_fault.clone(),
                counters,
                busy_ns: times.busy_ns,
                longest_ns: times.longest_ns,
                slow_callbacks: times.slow,
                advice: match (isolated, slow) {
                    (true, _) => "it runs as `Process` since it crashed the broker; write that in the table, or mend it and restart the broker".to_owned(),
                    (false, true) => slow_advice(times.longest_ns),
                    (false, false) => String::new(),
                },
                ..InstanceStatus::default()
            }
        };
        self.wiring.instances.iter().zip(&self.instances).map(status).collect()
    }
}

fn instance_message(
    status: InstanceStatus,
    wired: &WiredInstance,
    published: &mut impl Iterator<Item = u64>,
) -> message::InstanceStatus {
    let ports = wired.spec.description.ports.iter().zip(published);
    let ports = ports.map(|(port, published)| message::PortStatus {
        name: port.name.clone(),
        output: port.is_output(),
        message: port.message_type.as_ref().map(|of| of.name.clone()).unwrap_or_default(),
        published,
    });
    let counters =
        status.counters.into_iter().map(|(name, count)| message::Counter { name, count });
    message::InstanceStatus {
        name: status.name,
        state: status.state,
        health: status.health,
        build: status.build,
        swaps: status.swaps,
        restarts: status.restarts,
        rollbacks: status.rollbacks,
        last_fault: status.last_fault,
        plugin: status.plugin,
        run: format!("{:?}", status.run),
        busy_ns: status.busy_ns,
        longest_ns: status.longest_ns,
        advice: status.advice,
        counters: counters.collect(),
        ports: ports.collect(),
    }
}
