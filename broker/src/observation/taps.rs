//! How commands listen to ports: through hidden nodes and routes, which [`Taps`] owns. The turn
//! empties them, and a change joins them to its new ports.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use robot_broker_host::{Clock, Port, Source, Time};

use crate::core::{Core, TAPS};
use crate::instances::Instances;
use crate::router::{End, Fate, NodeId, Policy, Queue, Router};
use crate::system::Bell;
use crate::wiring::{PortName, WILDCARD};
use crate::{OWN_INSTANCE, Result};

const POLICY: Policy = Policy { queue: Queue::DropOldest(8192), max_age: None };
/// Messages are handed on this much later and several at once, so that no route waits for it.
const DELAY: Duration = Duration::from_millis(4);
const MAX_MESSAGES: usize = 8192;
const MAX_BYTES: usize = 1 << 20;
/// How often a reader can be handed messages before it has taken the first.
const MAX_UNREAD: usize = 4;

pub(crate) struct Taps {
    taps: HashMap<NodeId, Tap>,
    /// The nodes of subscriptions that have been dropped: at most one entry for each tap.
    dropped: (Sender<NodeId>, Receiver<NodeId>),
    bell: Bell,
}

struct Tap {
    /// `None` stands for every output.
    ports: Vec<Option<PortName>>,
    reader: Sender<TappedMessages>,
    /// What its routes had dropped when it was last emptied.
    dropped: u64,
}

/// Messages from some ports. A reader that falls behind loses the oldest, and slows nobody.
pub struct Subscription {
    /// Where they arrive.
    pub messages: Receiver<TappedMessages>,
    node: NodeId,
    on_drop: (Sender<NodeId>, Bell),
}

/// Messages in the order of their publication.
#[derive(Default)]
pub struct TappedMessages {
    /// How many were dropped before these, because the reader was behind.
    pub dropped: u64,
    messages: Vec<(Tapped, Range<usize>)>,
    bytes: Vec<u8>,
}

/// The envelope of one of [`TappedMessages`].
pub struct Tapped {
    /// Its output and its type.
    pub source: Arc<Source>,
    /// When it arrived, or else when it was published.
    pub time: Time,
    /// Its number on its output.
    pub sequence: u64,
    /// Its call id, or 0.
    pub call: u64,
}

impl TappedMessages {
    /// Each message with its payload.
    pub fn iter(&self) -> impl Iterator<Item = (&Tapped, &[u8])> {
        self.messages.iter().map(|(message, range)| (message, &self.bytes[range.clone()]))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        // If the broker has ended, so has the tap.
        let _ = self.on_drop.0.send(self.node);
        self.on_drop.1.ring();
    }
}

impl Taps {
    /// `bell` wakes the loop for [`Taps::remove_dropped`].
    pub fn new(bell: Bell) -> Self {
        Self { taps: HashMap::new(), dropped: unbounded(), bell }
    }

    pub fn subscribe(
        &mut self,
        router: &mut Router,
        instances: &Instances,
        ports: &[impl AsRef<str>],
    ) -> Result<Subscription> {
        let names = ports.iter().map(AsRef::as_ref).map(|port| match port {
            WILDCARD => Ok(None),
            _ => Ok(Some(instances.wiring().port(port)?.0)),
        });
        let ports = names.collect::<Result<_>>()?;
        let input =
            Port { name: "tap".into(), flags: 0, message_type: None, reply: None, stop: None };
        let node = router.add_node();
        router.set_ports(node, OWN_INSTANCE, &[input], |_| false);
        router.set_open(node, true);
        let (reader, messages) = bounded(MAX_UNREAD);
        let tap = Tap { ports, reader, dropped: 0 };
        tap.reconnect(node, router, instances);
        self.taps.insert(node, tap);
        Ok(Subscription { messages, node, on_drop: (self.dropped.0.clone(), self.bell.clone()) })
    }

    pub fn remove_dropped(&mut self, router: &mut Router) {
        for node in self.dropped.1.try_iter() {
            self.taps.remove(&node);
            router.remove_node(node);
        }
    }

    /// Joins each tap to the outputs that its ports now stand for.
    pub fn reconnect(&self, router: &mut Router, instances: &Instances) {
        self.taps.iter().for_each(|(node, tap)| tap.reconnect(*node, router, instances));
    }

    /// Messages wait for `node`, which has no execution.
    pub fn note_ready(&self, core: &mut Core, node: NodeId) {
        core.router.set_open(node, false);
        if self.taps.contains_key(&node) {
            let delay =
                if let Clock::System = core.reactor.clock() { DELAY } else { Duration::ZERO };
            core.reactor.schedule(TAPS, core.now + delay);
        }
    }

    /// Whether messages wait that no subscription has been handed yet.
    pub fn has_waiting(&self, router: &Router) -> bool {
        self.taps.keys().any(|node| router.is_busy(*node))
    }

    /// Hands every subscription what waits for it, if it has room.
    pub fn flush(&mut self, core: &mut Core) {
        for (&node, tap) in &mut self.taps {
            if tap.reader.is_full() {
                core.reactor.schedule(TAPS, core.now + 5 * DELAY);
            } else {
                tap.flush(node, &mut core.router, core.now);
            }
        }
    }
}

impl Tap {
    fn reconnect(&self, node: NodeId, router: &mut Router, instances: &Instances) {
        let (wiring, mut wanted) = (instances.wiring(), BTreeSet::new());
        for name in &self.ports {
            let Some(name) = name else {
                let outputs = wiring.outputs().filter(|output| output.instance != OWN_INSTANCE);
                wanted.extend(outputs.filter_map(|output| instances.end(router, &output)));
                continue;
            };
            let Some(end) = instances.end(router, name) else { continue };
            if wiring.ports(&name.instance).unwrap_or_default()[end.port as usize].is_output() {
                wanted.insert(end);
            } else {
                wanted.extend(router.routes_at(end).iter().map(|id| router.ends(*id).0));
            }
        }
        for id in router.routes_into(node) {
            let from = router.ends(id).0;
            // What the `stop` callback of a leaving instance publishes is still to be heard.
            if !wanted.remove(&from) && !instances.is_unwired(from.node) {
                router.disconnect(id);
            }
        }
        wanted
            .into_iter()
            .for_each(|from| _ = router.connect(from, End { node, port: 0 }, POLICY, true));
    }

    fn flush(&mut self, node: NodeId, router: &mut Router, now: Time) {
        let mut tapped = TappedMessages::default();
        while tapped.messages.len() < MAX_MESSAGES && tapped.bytes.len() < MAX_BYTES {
            let Some(taken) = router.take(node, now) else { break };
            let message = taken.delivery();
            if let Some(source) = router.source(message.source).cloned() {
                let (time, sequence, call) = (message.time, message.sequence, message.call);
                let range = tapped.bytes.len()..tapped.bytes.len() + message.payload.len();
                tapped.messages.push((Tapped { source, time, sequence, call }, range));
                tapped.bytes.extend_from_slice(message.payload);
            }
            router.settle(taken, Fate::Delivered);
        }
        router.set_open(node, true);
        if !tapped.messages.is_empty() {
            let dropped =
                router.routes_into(node).into_iter().map(|id| router.counts(id).dropped).sum();
            tapped.dropped =
                u64::saturating_sub(dropped, std::mem::replace(&mut self.dropped, dropped));
            // There was room, so this fails only for a subscription that is about to be removed.
            let _ = self.reader.try_send(tapped);
        }
    }
}
