//! Adds, changes and removes nodes and routes.

use std::sync::Arc;

use robot_broker_host::{self as host, Peers, Source, Time};

use super::{End, Gate, Inbox, NodeId, Notice, ORDINARY, Policy, Port, Route, RouteId, Router};

impl Router {
    /// Adds a closed node with no ports.
    pub fn add_node(&mut self) -> NodeId {
        let node = self.inboxes.insert(Inbox::default());
        self.ports.resize_with(self.ports.len().max(node + 1), Vec::new);
        NodeId(node)
    }

    /// Removes a node and its routes. Returns how many messages waited there.
    pub fn remove_node(&mut self, node: NodeId) -> u64 {
        let discarded = self.set_ports(node, "", &[], |_| false);
        self.ready.retain(|ready| *ready != node);
        self.inboxes.remove(node.0);
        discarded
    }

    /// Gives a node new ports, all unpaused. One that `carries_over` keeps the routes, the
    /// sequence and the retained message of its namesake. The other routes are disconnected;
    /// returns how many messages waited there.
    pub fn set_ports(
        &mut self,
        node: NodeId,
        instance: &str,
        ports: &[host::Port],
        carries_over: impl Fn(&str) -> bool,
    ) -> u64 {
        let leaving = self.ports[node.0].iter().filter(|port| !carries_over(&port.name));
        let mut routes: Vec<RouteId> = leaving.flat_map(|port| port.routes.clone()).collect();
        routes.sort();
        routes.dedup();
        let discarded = routes.into_iter().map(|route| self.disconnect(route)).sum();
        self.notices.retain(|(Notice::Room(end) | Notice::Peers(end))| end.node != node);
        self.inboxes[node.0].heads.clear();
        self.inboxes[node.0].has_urgent = ports.iter().any(host::Port::is_urgent);

        let mut earlier = std::mem::take(&mut self.ports[node.0]);
        for (port, new) in (0..).zip(ports) {
            let old =
                earlier.iter().position(|old| old.name == new.name && carries_over(&old.name));
            let old = old.map(|index| earlier.swap_remove(index)).unwrap_or_default();
            for id in &old.routes {
                let route = &mut self.routes[id.0];
                if new.is_output() {
                    route.from.port = port;
                } else {
                    (route.to.port, route.listed) = (port, false);
                }
            }
            let source = self.renew_source(old.source, instance, new);
            self.ports[node.0].push(Port {
                name: new.name.clone(),
                rank: if new.is_urgent() { 0 } else { ORDINARY },
                paused: false,
                gate: Gate::Open,
                diverted: false,
                not_before: Time(0),
                source,
                retains: new.is_retained(),
                retained: old.retained.filter(|_| new.is_retained()),
                ..old
            });
        }
        for gone in earlier {
            self.sources.remove(&gone.source);
        }
        for route in self.routes_into(node) {
            self.list(route);
        }
        discarded
    }

    /// Consumers cache a source by its key, so a changed type gets a new one.
    fn renew_source(&mut self, key: u32, instance: &str, port: &host::Port) -> u32 {
        let Some(message_type) = port.message_type.as_ref().filter(|_| port.is_output()) else {
            return 0;
        };
        if self.sources.get(&key).is_some_and(|source| source.message_type == *message_type) {
            return key;
        }
        self.sources.remove(&key);
        self.last_source += 1;
        let port = format!("{instance}.{}", port.name);
        self.sources.insert(
            self.last_source,
            Arc::new(Source { port, message_type: message_type.clone() }),
        );
        self.last_source
    }

    /// The port of `node` called `name`.
    pub fn end(&self, node: NodeId, name: &str) -> Option<End> {
        let port = self.ports[node.0].iter().position(|port| port.name == name)?;
        Some(End { node, port: port as u32 })
    }

    /// Joins an output to an input, which gets the retained message if there is one. A `hidden`
    /// route only watches or serves a command, and does not count among a port's peers.
    pub fn connect(&mut self, from: End, to: End, policy: Policy, hidden: bool) -> RouteId {
        let id = RouteId(self.routes.insert(Route::new(from, to, policy, hidden)));
        for end in [from, to] {
            self.port_mut(end).routes.push(id);
        }
        self.routes[id.0]
            .set_yielding(self.ports[from.node.0][from.port as usize].yields, &mut self.pool);
        self.port_mut(from).limited |= self.routes[id.0].pushes_back();
        self.announce(id);
        if let Some(retained) = self.port(from).retained.clone() {
            self.offer(id, retained);
        }
        id
    }

    /// Removes a route. Returns how many messages waited there.
    pub fn disconnect(&mut self, id: RouteId) -> u64 {
        let (from, to) = self.ends(id);
        self.announce(id);
        self.unlist(to.node, id);
        for end in [from, to] {
            self.port_mut(end).routes.retain(|route| *route != id);
        }
        self.find_limit(from);
        let waited = self.counts(id).queued;
        self.forget(id);
        waited
    }

    /// Changes how messages wait in a route, and whether it is hidden.
    pub fn set_policy(&mut self, id: RouteId, policy: Policy, hidden: bool) {
        self.announce(id);
        self.routes[id.0].hidden = hidden;
        self.routes[id.0].set_policy(policy, &mut self.pool);
        self.find_limit(self.ends(id).0);
        self.announce(id);
    }

    /// The route between two ports.
    pub fn find(&self, from: End, to: End) -> Option<RouteId> {
        let shorter = std::cmp::min_by_key(self.routes_at(from), self.routes_at(to), |r| r.len());
        shorter.iter().copied().find(|id| self.ends(*id) == (from, to))
    }

    /// How many messages an output has published.
    pub fn published(&self, output: End) -> u64 {
        self.port(output).sequence
    }

    /// The message that a retained output holds.
    pub fn retained(&self, output: End) -> Option<&[u8]> {
        self.port(output).retained.as_ref().map(|packet| &packet.payload[..])
    }

    /// The outputs of `node`.
    pub fn outputs(&self, node: NodeId) -> Vec<End> {
        let ports = (0..).zip(&self.ports[node.0]).filter(|(_, port)| port.source != 0);
        ports.map(|(port, _)| End { node, port }).collect()
    }

    /// How many ports `node` has.
    pub fn port_count(&self, node: NodeId) -> u32 {
        self.ports[node.0].len() as u32
    }

    /// A route's output and input.
    pub fn ends(&self, id: RouteId) -> (End, End) {
        (self.routes[id.0].from, self.routes[id.0].to)
    }

    /// The routes that begin or end at a port.
    pub fn routes_at(&self, end: End) -> &[RouteId] {
        &self.port(end).routes
    }

    /// The routes that end at `node`.
    pub fn routes_into(&self, node: NodeId) -> Vec<RouteId> {
        let inputs = self.ports[node.0].iter().filter(|port| port.source == 0);
        inputs.flat_map(|port| port.routes.iter().copied()).collect()
    }

    /// Whether any message to or from `node` waits for a consumer that could take it.
    pub fn is_busy(&self, node: NodeId) -> bool {
        let mut routes = self.ports[node.0].iter().flat_map(|port| &port.routes);
        routes.any(|id| {
            let route = &self.routes[id.0];
            route.counts().queued > 0 && !self.inboxes[route.to.node.0].down
        })
    }

    /// Marks a node as failed, or as back again, and tells its peers.
    pub fn set_down(&mut self, node: NodeId, down: bool) {
        if std::mem::replace(&mut self.inboxes[node.0].down, down) != down {
            let routes = self.ports[node.0].iter().flat_map(|port| port.routes.clone());
            for id in routes.collect::<Vec<_>>() {
                self.announce(id);
            }
        }
    }

    /// The far ends of a port's routes.
    pub fn peers(&self, end: End) -> Peers {
        let routes = self.port(end).routes.iter().map(|id| &self.routes[id.0]);
        routes.filter(|route| !route.hidden).fold(Peers::default(), |peers, route| {
            let far = if route.from == end { route.to } else { route.from };
            let failed = peers.failed + u32::from(self.inboxes[far.node.0].down);
            Peers { routed: peers.routed + 1, failed }
        })
    }

    /// Offers the retained messages again to a node that has lost its memory, on those of its
    /// routes where nothing waits.
    pub fn repeat_retained(&mut self, node: NodeId) {
        for id in self.routes_into(node) {
            let route = &self.routes[id.0];
            let retained = self.port(route.from).retained.clone();
            if let Some(retained) = retained.filter(|_| route.front().is_none()) {
                self.offer(id, retained);
            }
        }
    }

    /// Notes, and returns, whether any route from `output` can make it wait.
    pub(super) fn find_limit(&mut self, output: End) -> bool {
        let limited = self.port(output).routes.iter().any(|id| self.routes[id.0].pushes_back());
        self.port_mut(output).limited = limited;
        limited
    }

    fn announce(&mut self, id: RouteId) {
        let Route { from, to, hidden, .. } = self.routes[id.0];
        if !hidden {
            self.notices.extend([Notice::Peers(from), Notice::Peers(to), Notice::Room(from)]);
        }
    }
}
