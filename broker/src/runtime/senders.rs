//! How commands send to ports: through hidden nodes and routes, which [`Senders`] owns. Jobs on the
//! loop call it, and it refuses what is too old or what the stop forbids.

use std::collections::HashMap;
use std::time::Duration;

use robot_broker_abi::{self as abi, MAX_MESSAGE_BYTES};
use robot_broker_host::{MessageType, Port, StopRole, Time};

use crate::change::Parts;
use crate::core::Core;
use crate::error::refused;
use crate::observation::View;
use crate::router::{End, NodeId, Policy, Queue, RouteId, Router};
use crate::wiring::PortName;
use crate::{OWN_INSTANCE, Result};

const POLICY: Policy = Policy { queue: Queue::Backpressure(1024), max_age: None };
/// How long a command may have waited for the broker: for a motion input, and for any other.
const MOTION_AGE: Duration = Duration::from_secs(1);
const OTHER_AGE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Senders {
    /// By input and message type.
    nodes: HashMap<(PortName, String), NodeId>,
    pub last_call: u64,
}

/// A message from a command.
#[derive(Clone, Copy)]
pub(super) struct Sent<'a> {
    /// It has reached the machine no earlier than this.
    pub arrived: Time,
    pub call: u64,
    pub payload: &'a [u8],
}

impl Senders {
    pub fn new_call(&mut self) -> u64 {
        self.last_call += 1;
        self.last_call
    }

    pub fn send(
        &mut self,
        parts: &mut Parts,
        input: &str,
        of: &MessageType,
        mut sent: Sent,
    ) -> Result {
        let wiring = parts.instances.wiring().clone();
        let (name, port) = wiring.port(input)?;
        if port.is_output() {
            return Err(refused!("`{name}` is an output; send to an input"));
        } else if let Some(taken) = port.message_type.as_ref().filter(|t| t.name != of.name) {
            return Err(refused!("`{name}` takes {}, not {}", taken.name, of.name));
        }
        let role = wiring.stop.role(&name);
        match role {
            Some(StopRole::ReleaseInput) => {
                return parts.stop.release(&format!("a message to {name}"), sent.arrived);
            }
            Some(StopRole::Motion(_)) if parts.stop.is_latched() => {
                parts.stop.count_refusal();
                let reason = parts.stop.status(&parts.core.router).reason;
                return Err(refused!(
                    "`{name}` gets nothing while the stop is latched ({reason}); `broker release` releases it"
                ));
            }
            Some(StopRole::Motion(_)) => check_age(parts.core, sent, MOTION_AGE)?,
            // It may be a stop. That is never too late, and in doubt it is the later message.
            _ if port.is_urgent() || role == Some(&StopRole::StopInput) => {
                sent.arrived = parts.core.now
            }
            _ => check_age(parts.core, sent, OTHER_AGE)?,
        }
        if !port.is_urgent() && role != Some(&StopRole::StopInput) {
            check_running(parts, &name.instance)?;
        }
        let from = End { node: self.node(parts, name, of), port: 0 };
        offer(parts.core, from, input, sent)
    }

    /// Forgets the senders whose inputs have gone.
    pub fn remove_unrouted(&mut self, router: &mut Router) {
        self.nodes.retain(|_, node| {
            let routed = !router.routes_at(End { node: *node, port: 0 }).is_empty();
            if !routed {
                router.remove_node(*node);
            }
            routed
        });
    }

    /// Each sender's input, type and route.
    pub fn routes<'a>(
        &'a self,
        router: &'a Router,
    ) -> impl Iterator<Item = (&'a PortName, MessageType, RouteId)> {
        self.nodes.iter().filter_map(|((input, _), node)| {
            let from = End { node: *node, port: 0 };
            // The first route is its own. Any others are taps.
            Some((
                input,
                router.source_at(from)?.message_type.clone(),
                *router.routes_at(from).first()?,
            ))
        })
    }

    pub fn node(&mut self, parts: &mut Parts, input: PortName, of: &MessageType) -> NodeId {
        let (key, router) = ((input, of.name.clone()), &mut parts.core.router);
        let to = parts.instances.end(router, &key.0);
        let node = *self.nodes.entry(key).or_insert_with(|| {
            let (flags, message_type) = (abi::Port::OUTPUT, Some(of.clone()));
            let output = Port { name: "pub".into(), flags, message_type, reply: None, stop: None };
            let node = router.add_node();
            router.set_ports(node, OWN_INSTANCE, &[output], |_| false);
            node
        });
        let from = End { node, port: 0 };
        if let Some(to) = to.filter(|to| router.find(from, *to).is_none()) {
            router.connect(from, to, POLICY, true);
            parts.taps.reconnect(router, parts.instances);
        }
        node
    }
}

pub(super) fn impersonate(parts: &mut Parts, output: &str, sent: Sent) -> Result {
    let (wiring, core) = (parts.instances.wiring(), &mut *parts.core);
    let (name, port) = wiring.port(output)?;
    let from = parts.instances.end(&core.router, &name);
    let from = from.filter(|_| port.is_output() && name.instance != OWN_INSTANCE);
    let from = from.ok_or_else(|| refused!("`{name}` is no plugin's output"))?;
    check_age(core, sent, OTHER_AGE)?;
    // Only the broker says whether the stop is latched.
    let is_indicator = wiring.stop.role(&name).is_some();
    if is_indicator || parts.stop.is_latched() && wiring.stop.could_be_bypassed_by(&name) {
        check_size(sent)?;
        core.router.publish_to_watchers(from, sent.arrived, sent.payload);
        return Ok(());
    }
    offer(core, from, output, sent)
}

fn offer(core: &mut Core, from: End, port: &str, sent: Sent) -> Result {
    check_size(sent)?;
    match core.router.publish(from, sent.arrived.min(core.now), sent.call, sent.payload) {
        true => Ok(()),
        false => Err(refused!("`{port}` is full: its consumer has paused or is behind")),
    }
}

fn check_size(sent: Sent) -> Result {
    match sent.payload.len() > MAX_MESSAGE_BYTES {
        true => {
            Err(refused!("the message is larger than the limit of {} MiB", MAX_MESSAGE_BYTES >> 20))
        }
        false => Ok(()),
    }
}

fn check_age(core: &Core, sent: Sent, limit: Duration) -> Result {
    match core.now - sent.arrived {
        age if age > limit => Err(refused!(
            "the broker was held up, and the message may be {age:.1?} old; the limit is {limit:?}, so send it again"
        )),
        _ => Ok(()),
    }
}

/// A message for an instance that is down would wait there, and take effect at some later time.
fn check_running(parts: &Parts, name: &str) -> Result {
    let Parts { instances, executions, supervisor, stop, .. } = parts;
    let Some(node) = instances.node(name).filter(|node| executions.at(*node).is_none()) else {
        return Ok(());
    };
    let (state, why) =
        View { instances, executions, supervisor, stop }.condition(node, supervisor.history(name));
    Err(refused!("`{name}` is not running ({state}: {why})"))
}
