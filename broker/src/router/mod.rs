//! Moves messages from outputs to inputs. It does no I/O, is handed the time, and never looks
//! inside a payload. In steady state it allocates nothing and looks up no name.
//!
//! A *node* is the router's view of an instance: ports and an inbox. Producers call
//! [`Router::publish`]. The loop asks [`Router::next_ready`] whom to serve, [takes](Router::take)
//! messages for it and [settles](Router::settle) each, or does both in [runs](Router::take_run).

mod batch;
mod carry;
mod gates;
mod packet;
mod route;
mod topology;

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::sync::Arc;

pub use batch::{Batch, Run};
pub use gates::{Gate, Signals};
use packet::Pool;
pub use packet::{Envelope, Packet};
use robot_broker_host::{Delivery, Source, Time};
use route::Route;
pub use route::{Counts, Fate, MAX_CAPACITY, MAX_QUEUE_BYTES, Policy, Queue};
use slab::Slab;

/// Set in the rank of every input that is not urgent.
const ORDINARY: u64 = 1 << 63;

/// A node. Its number is used again after it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub usize);

/// A route. Its number is used again after it is disconnected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteId(usize);

/// A port of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct End {
    /// The node.
    pub node: NodeId,
    /// The port's index there.
    pub port: u32,
}

/// Something that a node should be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Notice {
    /// An output that waited may have room.
    Room(End),
    /// A port's routes, or their far ends, have changed.
    Peers(End),
}

/// A message that has left its queue and must be [settled](Router::settle).
#[derive(Debug)]
pub struct Taken {
    route: RouteId,
    port: u32,
    source: u32,

    /// The message.
    pub packet: Packet,
}

impl Taken {
    /// The message in the form that is passed to a plugin.
    #[inline]
    pub fn delivery(&self) -> Delivery<'_> {
        self.packet.delivery(self.port, self.source)
    }
}

/// The router.
#[derive(Default)]
pub struct Router {
    /// By node, like `inboxes`.
    ports: Vec<Vec<Port>>,
    inboxes: Slab<Inbox>,
    routes: Slab<Route>,
    /// Open nodes with messages, in turn.
    ready: VecDeque<NodeId>,
    sources: HashMap<u32, Arc<Source>>,
    last_source: u32,
    notices: Vec<Notice>,
    spare_notices: Vec<Notice>,
    pool: Pool,
    /// Whether the stop is latched, and when it was last released.
    latched: bool,
    released: Time,
    signals: Signals,
    has_signals: bool,
    blocked: u64,
}

#[derive(Default)]
struct Port {
    name: String,
    routes: Vec<RouteId>,
    /// For an input: 0 if it is urgent, else [`ORDINARY`].
    rank: u64,
    paused: bool,
    gate: Gate,
    /// Whether its gate takes every message now. Until then, it drops those from before a time.
    diverted: bool,
    not_before: Time,
    /// For an output: the key of its [`Source`], which no other ever has. Else 0.
    source: u32,
    sequence: u64,
    retains: bool,
    retained: Option<Packet>,
    /// Whether any of its routes has `Backpressure`, and whether it waits for one.
    limited: bool,
    waiting: bool,
    yields: bool,
}

#[derive(Default)]
struct Inbox {
    /// Routes with messages, by the rank and order that their first had when it was listed.
    heads: BinaryHeap<Reverse<(u64, RouteId)>>,
    has_urgent: bool,
    open: bool,
    in_ready: bool,
    down: bool,
}

impl Router {
    /// Offers a message to every route from `output`, unless a `Backpressure` route is full. Then
    /// none gets it, and [`Notice::Room`] follows.
    #[inline(always)]
    pub fn publish(&mut self, output: End, time: Time, call: u64, payload: &[u8]) -> bool {
        let port = &mut self.ports[output.node.0][output.port as usize];
        let (&[only], false) = (&port.routes[..], port.retains) else {
            return self.publish_to_all(output, time, call, payload);
        };
        // The usual case: one route, which takes the packet itself.
        let route = &mut self.routes[only.0];
        if route.refuses(payload.len()) {
            port.waiting = true;
            return false;
        }
        port.sequence += 1;
        route.push(self.pool.pack(time, port.sequence, call, payload), &mut self.pool);
        if !route.listed {
            self.list(only);
        }
        true
    }

    #[inline(never)]
    fn publish_to_all(&mut self, output: End, time: Time, call: u64, payload: &[u8]) -> bool {
        let fits = self.room(output, payload.len()) > 0;
        if fits {
            self.publish_promised(output, time, call, payload);
        }
        fits
    }

    /// Publishes a message for which there was room when the producer last asked.
    pub fn publish_promised(&mut self, output: End, time: Time, call: u64, payload: &[u8]) {
        let port = &mut self.ports[output.node.0][output.port as usize];
        port.sequence += 1;
        if port.routes.is_empty() && !port.retains {
            return;
        }
        let packet = self.pool.pack(time, port.sequence, call, payload);
        if port.retains
            && let Some(earlier) = port.retained.replace(packet.clone())
        {
            self.pool.release(earlier);
        }
        for index in 0..port.routes.len() {
            self.offer(self.port(output).routes[index], packet.clone());
        }
        self.pool.release(packet);
    }

    /// How many messages of `size` bytes `output` takes. After 0, [`Notice::Room`] follows.
    #[inline]
    pub fn room(&mut self, output: End, size: usize) -> u32 {
        let Some((messages, bytes)) = self.limit(output) else { return u32::MAX };
        let room = messages.min(bytes / size.max(1));
        self.port_mut(output).waiting |= room == 0;
        room as u32
    }

    /// The messages and bytes that fit on `output`, if it has a `Backpressure` route.
    #[inline]
    pub fn limit(&self, output: End) -> Option<(usize, usize)> {
        let port = Some(self.port(output)).filter(|port| port.limited)?;
        let routes = port.routes.iter().map(|id| &self.routes[id.0]);
        let rooms = routes.filter(|route| route.pushes_back()).map(Route::room);
        rooms.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1)))
    }

    /// Asks for a [`Notice::Room`] when a message next leaves a route from `output`.
    pub fn await_room(&mut self, output: End) {
        self.port_mut(output).waiting = true;
    }

    /// Stops or resumes delivery to `input`.
    pub fn pause(&mut self, input: End, paused: bool) {
        if std::mem::replace(&mut self.port_mut(input).paused, paused) && !paused {
            for index in 0..self.port(input).routes.len() {
                self.list(self.port(input).routes[index]);
            }
        }
    }

    /// Says whether `node` can be served now. A new node cannot.
    #[inline]
    pub fn set_open(&mut self, node: NodeId, open: bool) {
        self.inboxes[node.0].open = open;
        self.enqueue(node);
    }

    /// Whether [`Router::next_ready`] may give a node.
    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The open node that has waited longest. It comes again when a message arrives for it or
    /// after [`Router::set_open`].
    #[inline]
    pub fn next_ready(&mut self) -> Option<NodeId> {
        loop {
            let node = self.ready.pop_front()?;
            let inbox = &mut self.inboxes[node.0];
            inbox.in_ready = false;
            if inbox.open {
                return Some(node);
            }
        }
    }

    /// The next message for `node`: the earliest on an urgent input, else the earliest.
    #[inline]
    pub fn take(&mut self, node: NodeId, now: Time) -> Option<Taken> {
        loop {
            let mut head = self.inboxes[node.0].heads.peek_mut()?;
            let Reverse((key, id)) = *head;
            let route = &mut self.routes[id.0];
            let input = &self.ports[node.0][route.to.port as usize];
            let key_of = |route: &Route| Some(input.rank | route.front()?.order);
            // The entry is stale if the first message has been dropped since it was made.
            let current = key_of(route).filter(|_| !input.paused);
            let packet = if current == Some(key) { route.take() } else { None };
            match current.and_then(|_| key_of(route)) {
                Some(next) => {
                    *head = Reverse((next, id));
                    drop(head);
                }
                None => {
                    route.listed = false;
                    PeekMut::pop(head);
                }
            }
            let Some(packet) = packet else { continue };
            let source = self.ports[route.from.node.0][route.from.port as usize].source;
            let (fresh, allowed) =
                (packet.time >= route.oldest(now), packet.time >= input.not_before);
            let taken = Taken { route: id, port: route.to.port, source, packet };
            if fresh && allowed {
                return Some(taken);
            }
            self.blocked += u64::from(!allowed);
            self.settle(taken, if allowed { Fate::Expired } else { Fate::Stopped });
        }
    }

    /// Accounts for a message that was taken.
    #[inline]
    pub fn settle(&mut self, taken: Taken, fate: Fate) {
        self.routes[taken.route.0].settle(taken.packet, fate, &mut self.pool);
        if fate == Fate::Returned {
            self.relist(taken.route);
        }
        self.settled(taken.route);
    }

    /// Follows up on messages that have left a route.
    #[inline]
    fn settled(&mut self, id: RouteId) {
        let route = &self.routes[id.0];
        let output = route.from;
        if route.gone {
            self.forget(id);
        } else if route.pushes_back()
            && !route.refuses(1)
            && std::mem::take(&mut self.port_mut(output).waiting)
        {
            self.notices.push(Notice::Room(output));
        }
    }

    /// Follows up on a message that has come back to the front of a route.
    fn relist(&mut self, id: RouteId) {
        if !self.routes[id.0].gone {
            self.unlist(self.routes[id.0].to.node, id);
            self.list(id);
        }
    }

    /// What nodes should be told, each thing once.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        let mut notices =
            std::mem::replace(&mut self.notices, std::mem::take(&mut self.spare_notices));
        notices.sort_unstable();
        notices.dedup();
        notices
    }

    /// Gives back what [`Router::take_notices`] returned, so that the next call allocates nothing.
    pub fn recycle_notices(&mut self, mut notices: Vec<Notice>) {
        notices.clear();
        self.spare_notices = notices;
    }

    /// Whether there are notices to take.
    #[inline]
    pub fn has_notices(&self) -> bool {
        !self.notices.is_empty()
    }

    /// What a [`Delivery::source`] stands for.
    pub fn source(&self, source: u32) -> Option<&Arc<Source>> {
        self.sources.get(&source)
    }

    /// What has passed through `route`.
    pub fn counts(&self, route: RouteId) -> Counts {
        self.routes[route.0].counts()
    }

    #[inline]
    fn offer(&mut self, id: RouteId, packet: Packet) {
        self.routes[id.0].push(packet, &mut self.pool);
        self.list(id);
    }

    /// Enters a route in its consumer's inbox, if it has something to deliver.
    fn list(&mut self, id: RouteId) {
        let route = &mut self.routes[id.0];
        if route.listed {
            return;
        }
        let node = route.to.node;
        let input = &self.ports[node.0][route.to.port as usize];
        if input.diverted {
            self.divert(id);
        } else if let Some(first) = route.front().filter(|_| !input.paused) {
            self.inboxes[node.0].heads.push(Reverse((input.rank | first.order, id)));
            route.listed = true;
            self.enqueue(node);
        }
    }

    fn forget(&mut self, id: RouteId) {
        self.routes[id.0].gone = true;
        if !self.routes[id.0].has_taken() {
            self.routes.remove(id.0);
        }
    }

    fn unlist(&mut self, node: NodeId, id: RouteId) {
        if std::mem::take(&mut self.routes[id.0].listed) {
            self.inboxes[node.0].heads.retain(|Reverse((_, listed))| *listed != id);
        }
    }

    #[inline]
    fn enqueue(&mut self, node: NodeId) {
        let inbox = &mut self.inboxes[node.0];
        if inbox.open && !inbox.in_ready && !inbox.heads.is_empty() {
            inbox.in_ready = true;
            self.ready.push_back(node);
        }
    }

    #[inline]
    fn port(&self, end: End) -> &Port {
        &self.ports[end.node.0][end.port as usize]
    }

    #[inline]
    fn port_mut(&mut self, end: End) -> &mut Port {
        &mut self.ports[end.node.0][end.port as usize]
    }
}
