//! How commands listen to ports and send to them: through hidden nodes and routes.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use robot_broker_abi::{self as abi, MAX_MESSAGE_BYTES};
use robot_broker_host::{Clock, MessageType, Port, Source, Time};

use super::{Broker, Handle, TAPS};
use crate::error::refused;
use crate::router::{End, Fate, NodeId, Policy, Queue};
use crate::wiring::{PortName, WILDCARD};
use crate::{OWN_INSTANCE, Result};

const TAP_POLICY: Policy = Policy { queue: Queue::DropOldest(8192), max_age: None };
const SEND_POLICY: Policy = Policy { queue: Queue::Backpressure(1024), max_age: None };
/// Messages are handed on this much later and in batches, so that a route does not wait for it.
const DELAY: Duration = Duration::from_millis(4);
const MAX_BATCH: usize = 8192;
const MAX_BATCH_BYTES: usize = 1 << 20;
const MAX_BATCHES: usize = 4;

#[derive(Default)]
pub(super) struct Taps {
    listeners: HashMap<NodeId, Tap>,
    /// The nodes that send, by input and message type.
    senders: HashMap<(PortName, String), NodeId>,
    last_call: u64,
}

struct Tap {
    ticket: u64,
    /// `None` stands for every output.
    ports: Vec<Option<PortName>>,
    batches: Sender<Batch>,
    /// What its routes had dropped at the last batch.
    dropped: u64,
}

/// Messages from some ports. A reader that falls behind loses the oldest, and slows nobody.
pub struct Subscription {
    /// Where they arrive.
    pub batches: Receiver<Batch>,
    handle: Handle,
    node: NodeId,
    ticket: u64,
}

/// Messages in the order of their publication.
#[derive(Default)]
pub struct Batch {
    /// How many were dropped before these, because the reader was behind.
    pub dropped: u64,
    messages: Vec<(Tapped, Range<usize>)>,
    bytes: Vec<u8>,
}

/// The envelope of a message in a [`Batch`].
pub struct Tapped {
    /// Its output and its type.
    pub source: Arc<Source>,
    /// When it was published.
    pub time: Time,
    /// Its number on its output.
    pub sequence: u64,
    /// Its call id, or 0.
    pub call: u64,
}

impl Batch {
    /// Each message with its payload.
    pub fn iter(&self) -> impl Iterator<Item = (&Tapped, &[u8])> {
        self.messages.iter().map(|(message, range)| (message, &self.bytes[range.clone()]))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let (node, ticket) = (self.node, self.ticket);
        self.handle.suggest(move |broker| {
            if broker.taps.listeners.get(&node).is_some_and(|tap| tap.ticket == ticket) {
                broker.untap(node);
            }
        });
    }
}

impl Broker {
    /// Listens to what outputs publish, or to what is sent to inputs. It lasts through swaps and
    /// reloads, and begins with any retained messages. `*` stands for every instance's outputs.
    pub fn subscribe(&mut self, ports: &[impl AsRef<str>]) -> Result<Subscription> {
        let names = ports.iter().map(AsRef::as_ref).map(|port| match port {
            WILDCARD => Ok(None),
            _ => Ok(Some(self.wiring.port(port)?.0)),
        });
        let ports = names.collect::<Result<_>>()?;
        let node = self.hidden_node(Port {
            name: "tap".into(),
            flags: 0,
            message_type: None,
            reply: None,
            stop: None,
        });
        let ((sender, batches), ticket) = (bounded(MAX_BATCHES), self.ticket());
        self.taps.listeners.insert(node, Tap { ticket, ports, batches: sender, dropped: 0 });
        self.router.set_open(node, true);
        self.retap();
        self.agenda.reports_due = true;
        Ok(Subscription { batches, handle: self.handle(), node, ticket })
    }

    /// An id for a request that no other has.
    pub fn new_call(&mut self) -> u64 {
        self.taps.last_call += 1;
        self.taps.last_call
    }

    /// Queues an encoded message for an input. `call` is 0 or from [`Broker::new_call`].
    pub fn send(&mut self, input: &str, of: &MessageType, call: u64, payload: &[u8]) -> Result {
        let (name, port) = self.wiring.port(input)?;
        let instance = self.instance(self.nodes[&name.instance]);
        if port.is_output() {
            return Err(refused!("`{name}` is an output; send to an input"));
        } else if let Some(taken) = port.message_type.as_ref().filter(|t| t.name != of.name) {
            return Err(refused!("`{name}` takes {}, not {}", taken.name, of.name));
        } else if let Some(down) = instance.filter(|own| own.runner.is_none() && !port.is_urgent())
        {
            // It would wait there, and take effect at some later time. That is right only for a stop.
            let (state, why) = down.condition();
            return Err(refused!("`{}` is not running ({state}: {why})", down.name));
        }
        let from = End { node: self.sender(name, of), port: 0 };
        self.offer(from, input, call, payload)
    }

    /// Publishes an encoded message as if `output` had.
    pub fn impersonate(&mut self, output: &str, call: u64, payload: &[u8]) -> Result {
        let (name, port) = self.wiring.port(output)?;
        let from = self.end(&name).filter(|_| port.is_output() && name.instance != OWN_INSTANCE);
        self.offer(
            from.ok_or_else(|| refused!("`{name}` is no plugin's output"))?,
            output,
            call,
            payload,
        )
    }

    fn offer(&mut self, from: End, port: &str, call: u64, payload: &[u8]) -> Result {
        // Whatever is published later in this turn must not bear an earlier time.
        self.now = self.clock().now();
        if self.stopping {
            Err(crate::Error::Stopping)
        } else if payload.len() > MAX_MESSAGE_BYTES {
            Err(refused!("the message is larger than the limit of {} MiB", MAX_MESSAGE_BYTES >> 20))
        } else if self.router.publish(from, self.now, call, payload) {
            Ok(())
        } else {
            Err(refused!("`{port}` is full: its consumer has paused or is behind"))
        }
    }

    fn sender(&mut self, input: PortName, of: &MessageType) -> NodeId {
        let key = (input, of.name.clone());
        if let Some(node) = self.taps.senders.get(&key) {
            return *node;
        }
        let (flags, message_type) = (abi::Port::OUTPUT, Some(of.clone()));
        let node = self.hidden_node(Port {
            name: "pub".into(),
            flags,
            message_type,
            reply: None,
            stop: None,
        });
        if let Some(to) = self.end(&key.0) {
            self.router.connect(End { node, port: 0 }, to, SEND_POLICY, true);
        }
        self.taps.senders.insert(key, node);
        self.retap();
        node
    }

    fn hidden_node(&mut self, port: Port) -> NodeId {
        let node = self.router.add_node();
        self.router.set_ports(node, OWN_INSTANCE, &[port], |_| false);
        node
    }

    fn untap(&mut self, node: NodeId) {
        self.taps.listeners.remove(&node);
        self.router.remove_node(node);
    }

    /// Joins each tap to the outputs that its ports now stand for, and forgets senders whose
    /// inputs have gone.
    pub(super) fn retap(&mut self) {
        let Self { taps, router, nodes, .. } = self;
        taps.senders.retain(|(input, _), node| {
            let routed = !router.routes_at(End { node: *node, port: 0 }).is_empty();
            let useful = routed && nodes.contains_key(&input.instance);
            if !useful {
                router.remove_node(*node);
            }
            useful
        });
        let nodes: Vec<NodeId> = self.taps.listeners.keys().copied().collect();
        for node in nodes {
            let (tap, mut wanted) = (End { node, port: 0 }, BTreeSet::new());
            for name in &self.taps.listeners[&node].ports {
                let Some(name) = name else {
                    let outputs =
                        self.wiring.outputs().filter(|output| output.instance != OWN_INSTANCE);
                    wanted.extend(outputs.filter_map(|output| self.end(&output)));
                    continue;
                };
                let Some(end) = self.end(name) else { continue };
                let ports = self.wiring.ports(&name.instance).unwrap_or_default();
                if ports[end.port as usize].is_output() {
                    wanted.insert(end);
                } else {
                    wanted.extend(
                        self.router.routes_at(end).iter().map(|id| self.router.ends(*id).0),
                    );
                }
            }
            for id in self.router.routes_into(node) {
                let from = self.router.ends(id).0;
                // The last words of an instance that is leaving are still to be heard.
                let leaving =
                    self.instance(from.node).is_some_and(|i| !self.nodes.contains_key(&i.name));
                if !wanted.remove(&from) && !leaving {
                    self.router.disconnect(id);
                }
            }
            wanted
                .into_iter()
                .for_each(|from| _ = self.router.connect(from, tap, TAP_POLICY, true));
        }
    }

    /// Messages wait for `node`, which is no running instance.
    pub(super) fn tap_is_ready(&mut self, node: NodeId) {
        self.router.set_open(node, false);
        if self.taps.listeners.contains_key(&node) {
            let delay = if let Clock::System = self.clock() { DELAY } else { Duration::ZERO };
            self.reactor.schedule(TAPS, self.now + delay);
        }
    }

    /// Hands every subscription a batch now, if it has room for one.
    pub fn flush_subscriptions(&mut self) {
        let mut closed = Vec::new();
        for (&node, tap) in &mut self.taps.listeners {
            if tap.batches.is_full() {
                self.reactor.schedule(TAPS, self.now + 5 * DELAY);
                continue;
            }
            let mut batch = Batch::default();
            while batch.messages.len() < MAX_BATCH && batch.bytes.len() < MAX_BATCH_BYTES {
                let Some(taken) = self.router.take(node, self.now) else { break };
                let message = taken.delivery();
                if let Some(source) = self.router.source(message.source).cloned() {
                    let (time, sequence, call) = (message.time, message.sequence, message.call);
                    let range = batch.bytes.len()..batch.bytes.len() + message.payload.len();
                    batch.messages.push((Tapped { source, time, sequence, call }, range));
                    batch.bytes.extend_from_slice(message.payload);
                }
                self.router.settle(taken, Fate::Delivered);
            }
            self.router.set_open(node, true);
            if batch.messages.is_empty() {
                continue;
            }
            let routes = self.router.routes_into(node).into_iter();
            let dropped = routes.map(|id| self.router.counts(id).dropped).sum::<u64>();
            batch.dropped = dropped.saturating_sub(std::mem::replace(&mut tap.dropped, dropped));
            if tap.batches.try_send(batch).is_err() {
                closed.push(node);
            }
        }
        closed.into_iter().for_each(|node| self.untap(node));
    }
}
