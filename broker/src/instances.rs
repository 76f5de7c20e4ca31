//! Owns the running wiring, and what the broker keeps of each instance from one execution to the
//! next. Changes and restarts write it; every other part reads it to get from names to nodes.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, Weak};

use robot_broker_host::{AbandonedCalls, Descriptor, State, StopMessage, Time};

use crate::core::Core;
use crate::execution::{Detached, ExecutionId, Executions, Record, Times};
use crate::loader::Build;
use crate::router::{End, NodeId, Router};
use crate::table::Placement;
use crate::wiring::{PortName, Spec, Wiring};
use crate::{OWN_INSTANCE, lock};

pub(crate) struct Instances {
    wiring: Arc<Wiring>,
    shared: SharedWiring,
    /// Also those that are joining or leaving.
    by_node: Vec<Option<Box<Instance>>>,
    /// Those of the wiring, and the broker itself.
    nodes: HashMap<String, NodeId>,
    last_generation: u64,
}

/// The running wiring, for threads that must not wait for the loop. It ends with the broker.
#[derive(Clone, Default)]
pub(crate) struct SharedWiring(Arc<Mutex<Weak<Wiring>>>);

pub(crate) struct Instance {
    pub spec: Arc<Spec>,
    /// Changes with the execution, so that plans made for an earlier one can be told.
    pub generation: u64,
    /// Whether a change is working on it.
    pub claimed: bool,
    /// What a failed execution has left for the next.
    pub remains: Remains,
    /// The way back from the latest swap.
    pub fallback: Option<Fallback>,
    /// The counts and times of the executions that have ended.
    pub counters: Arc<BTreeMap<String, u64>>,
    pub times: Times,
    /// What its motion inputs get at the stop, and how many stops it has been told of.
    pub stop_messages: Vec<StopMessage>,
    pub stops_heard: u64,
    /// Whether its next execution gets those messages in any case, as after a crash.
    pub owes_halt: bool,
}

#[derive(Default)]
pub(crate) struct Remains {
    pub checkpoint: Option<State>,
    pub kept: Vec<Descriptor>,
    /// Since when its descriptors may have gone unread.
    pub unread_since: Option<Time>,
}

#[derive(Clone)]
pub(crate) struct Fallback {
    pub build: Build,
    /// What that build saved.
    pub state: Option<State>,
}

impl Instances {
    /// None but the broker itself, which gets a node with its ports.
    pub fn new(router: &mut Router, wiring: &Wiring, shared: SharedWiring) -> Self {
        let own = router.add_node();
        router.set_ports(own, OWN_INSTANCE, wiring.ports(OWN_INSTANCE).unwrap_or_default(), |_| {
            false
        });
        let wiring = Arc::new(wiring.emptied());
        *lock(&shared.0) = Arc::downgrade(&wiring);
        let nodes = HashMap::from([(OWN_INSTANCE.to_owned(), own)]);
        Self { wiring, shared, by_node: Vec::new(), nodes, last_generation: 0 }
    }

    pub fn wiring(&self) -> &Arc<Wiring> {
        &self.wiring
    }

    pub fn set_wiring(&mut self, wiring: Arc<Wiring>) {
        *lock(&self.shared.0) = Arc::downgrade(&wiring);
        self.wiring = wiring;
    }

    /// The node of an instance in the wiring.
    pub fn node(&self, name: &str) -> Option<NodeId> {
        self.nodes.get(name).copied()
    }

    pub fn own_node(&self) -> NodeId {
        self.nodes[OWN_INSTANCE]
    }

    pub fn end(&self, router: &Router, name: &PortName) -> Option<End> {
        router.end(self.node(&name.instance)?, &name.port)
    }

    pub fn get(&self, node: NodeId) -> Option<&Instance> {
        self.by_node.get(node.0)?.as_deref()
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Instance> {
        self.by_node.get_mut(node.0)?.as_deref_mut()
    }

    pub fn named(&self, name: &str) -> Option<&Instance> {
        self.get(self.node(name)?)
    }

    /// Whether `node` is an instance that has left the wiring, or has yet to join it.
    pub fn is_unwired(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(|instance| self.node(instance.name()) != Some(node))
    }

    /// Adds an instance that has no execution, and that its name does not lead to yet.
    pub fn add(&mut self, router: &mut Router, spec: Arc<Spec>) -> NodeId {
        let node = router.add_node();
        self.by_node.resize_with(self.by_node.len().max(node.0 + 1), || None);
        self.by_node[node.0] = Some(Box::new(Instance {
            spec,
            generation: 0,
            claimed: false,
            remains: Remains::default(),
            fallback: None,
            counters: Arc::default(),
            times: Times::default(),
            stop_messages: Vec::new(),
            stops_heard: 0,
            owes_halt: false,
        }));
        node
    }

    /// Makes `name` lead to a node, or to none.
    pub fn set_name(&mut self, name: &str, node: Option<NodeId>) {
        match node {
            Some(node) => self.nodes.insert(name.to_owned(), node),
            None => self.nodes.remove(name),
        };
    }

    /// Removes an instance and its routes. Returns how many messages waited there.
    pub fn remove(&mut self, router: &mut Router, node: NodeId) -> u64 {
        self.by_node[node.0] = None;
        router.remove_node(node)
    }

    /// Notes that the instance at `node` has gained or lost its execution.
    pub fn next_generation(&mut self, node: NodeId) {
        self.last_generation += 1;
        let generation = self.last_generation;
        self.get_mut(node).into_iter().for_each(|instance| instance.generation = generation);
    }

    /// Takes an execution out of the loop, and adds its counts to its instance's. Its calls are
    /// abandoned, unless `successor` goes on with them.
    pub fn end_execution(
        &mut self,
        core: &mut Core,
        executions: &mut Executions,
        id: ExecutionId,
        successor: Option<ExecutionId>,
    ) -> (Detached, Record) {
        let (detached, record) = executions.remove(core, id);
        let inherited = successor.is_some_and(|id| executions.record(id).serial == record.serial);
        if record.attached && !inherited {
            executions.abandon(AbandonedCalls::all_of(record.serial));
        }
        if let Some(instance) = self.get_mut(record.node) {
            instance.times = instance.times.plus(record.times);
            record.add_counts_to(Arc::make_mut(&mut instance.counters));
        }
        (detached, record)
    }

    /// Since when an execution that has failed or does not answer may have read nothing. A worker
    /// can have hung for one and a half timeouts before that shows.
    pub fn silent_since(&self, core: &Core, node: NodeId) -> Time {
        let wired = self.get(node).and_then(|instance| self.wiring.get(instance.name()));
        let worker = wired.filter(|wired| wired.spec.run != Placement::Loop);
        let unnoticed = worker.map_or(0, |wired| wired.supervision.hang.as_nanos() as u64 * 3 / 2);
        Time(core.reactor.last_empty().0.saturating_sub(unnoticed))
    }

    /// What a restart of the instance at `node` would begin from.
    pub fn checkpoint<'a>(&'a self, executions: &'a Executions, node: NodeId) -> Option<&'a State> {
        match executions.record_at(node) {
            Some(record) => record.checkpoint.as_ref(),
            None => self.get(node)?.remains.checkpoint.as_ref(),
        }
    }

    /// The descriptors that it has opened itself.
    pub fn kept<'a>(&'a self, executions: &'a Executions, node: NodeId) -> &'a [Descriptor] {
        match executions.record_at(node) {
            Some(record) => &record.kept,
            None => self.get(node).map_or(&[], |instance| &instance.remains.kept),
        }
    }
}

impl Instance {
    pub fn name(&self) -> &str {
        &self.spec.request.instance
    }
}

impl SharedWiring {
    pub fn get(&self) -> Option<Arc<Wiring>> {
        lock(&self.0).upgrade()
    }
}
