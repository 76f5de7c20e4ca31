//! The requests that carry messages. All decoding and encoding is on the client's own thread.

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Select, TryRecvError};
use robot_broker_host::{Clock, MessageType, Source, StopRole, Time};
use robot_broker_reflect::{MessageDescriptor, describe, from_json, to_json};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};

use super::server::respond;
use super::{Base64, PortInfo, Published};
use crate::error::refused;
use crate::handover::Seat;
use crate::handover::format::{Activity, Calling, Listening};
use crate::wiring::{PortName, Wiring};
use crate::{Broker, Error, Handle, OWN_INSTANCE, Result, Subscription, TappedMessages, Text};

/// How often a quiet subscription, and a call, look whether the client is still there.
const LOOK: Duration = Duration::from_millis(250);
const CALL_LOOK: Duration = Duration::from_millis(10);

/// Where a request comes from.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub client: &'a UnixStream,
    pub seat: &'a Seat,
    pub by: &'a str,
    /// It has reached the machine no earlier than this.
    pub arrived: Time,
}

impl Origin<'_> {
    /// Waits for messages in such a way that an upgrade can hand the client over meanwhile.
    fn next(
        &self,
        from: &Subscription,
        activity: Activity,
        patience: Duration,
    ) -> Result<TappedMessages, TryRecvError> {
        let mut select = Select::new();
        select.recv(&from.messages);
        let _ = self.seat.rest(activity, Some(&from.messages), || select.ready_timeout(patience));
        from.messages.try_recv()
    }
}

fn unreadable(error: robot_broker_reflect::Error) -> Error {
    refused!("{}", Text(error))
}

pub(super) fn ports(handle: &Handle, descriptors: bool) -> Result<Value> {
    let wiring = handle.wiring()?;
    let mut routed: HashMap<String, Vec<String>> = HashMap::new();
    for route in wiring.routes.iter().filter(|route| !route.wildcard) {
        routed.entry(route.from.to_string()).or_default().push(route.to.to_string());
    }
    let mut ports = Vec::new();
    for instance in wiring.instances.iter().map(|entry| entry.name()).chain([OWN_INSTANCE]) {
        for port in wiring.ports(instance).unwrap_or_default() {
            let (name, of) = (format!("{instance}.{}", port.name), port.message_type.as_ref());
            let full = PortName { instance: instance.into(), port: port.name.clone() };
            ports.push(PortInfo {
                motion: matches!(wiring.stop.role(&full), Some(StopRole::Motion(_))),
                output: port.is_output(),
                message_type: of.map(|of| of.name.clone()),
                retained: port.is_retained(),
                urgent: port.is_urgent(),
                reply: port.reply.as_ref().map(|reply| format!("{instance}.{reply}")),
                to: routed.remove(&name).unwrap_or_default(),
                descriptor: of.filter(|_| descriptors).map(|of| Base64(of.descriptor.clone())),
                port: name,
            });
        }
    }
    Ok(json!(ports))
}

fn encode(
    wiring: &Wiring,
    port: &str,
    json: &Value,
    named: Option<&str>,
) -> Result<(MessageType, Vec<u8>)> {
    let (name, found) = wiring.port(port)?;
    if found.is_output() {
        let fed = wiring.routes.iter().find(|route| route.from == name && !route.wildcard);
        let example = fed.map(|route| format!(", such as `{}`", route.to)).unwrap_or_default();
        return Err(refused!("`{name}` is an output; send to an input{example}"));
    }
    let of = match (&found.message_type, named) {
        (Some(of), _) if named.is_none_or(|named| named == of.name) => of.clone(),
        (_, Some(named)) => {
            wiring.find_type(named).ok_or_else(|| refused!("unknown type `{}`", Text(named)))?
        }
        (_, None) => return Err(refused!("`{name}` takes any type; name one with --type")),
    };
    let payload = describe(&of.name, &of.descriptor).and_then(|message| from_json(&message, json));
    Ok((of, payload.map_err(unreadable)?))
}

/// Whether a message to `port` may be a stop or a release. Without `robot_stop`, a mux's own stop
/// is known only by being urgent.
pub(super) fn may_stop_or_release(handle: &Handle, port: &str) -> bool {
    let Ok(wiring) = handle.wiring() else { return false };
    wiring.port(port).is_ok_and(|(_, port)| {
        port.is_urgent() || matches!(port.stop, Some(StopRole::StopInput | StopRole::ReleaseInput))
    })
}

pub(super) fn publish(
    handle: &Handle,
    origin: Origin,
    port: String,
    json: &Value,
    named: Option<&str>,
) -> Result {
    let wiring = handle.wiring()?;
    let (_, found) = wiring.port(&port)?;
    let (role, urgent, arrived) = (found.stop.clone(), found.is_urgent(), origin.arrived);
    if role == Some(StopRole::StopInput) {
        // Whatever the message says, it was sent to stop the robot.
        return handle.stop(origin.by, &format!("a message to {port}")).map(drop);
    }
    let (of, payload) = encode(&wiring, &port, json, named)?;
    drop(wiring); // It holds every listener open.
    let send = move |broker: &mut Broker| broker.send_at(arrived, &port, &of, 0, &payload);
    match role {
        Some(StopRole::ReleaseInput) => handle.release(origin.by.to_owned(), arrived).map(drop),
        _ if urgent => handle.insist(send)?,
        _ => handle.ask(send)?,
    }
}

/// The call is abandoned unless its reply comes while the client is there.
pub(super) fn call(
    handle: &Handle,
    origin: Origin,
    port: String,
    json: &Value,
    patience: Duration,
) -> Result<Value> {
    let (wiring, arrived) = (handle.wiring()?, origin.arrived);
    let (of, payload) = encode(&wiring, &port, json, None)?;
    let (name, found) = wiring.port(&port)?;
    let reply = found.reply.as_ref().map(|reply| format!("{}.{reply}", name.instance));
    let reply = reply.ok_or_else(|| refused!("`{name}` gives no replies; use `broker pub`"))?;
    drop(wiring); // It holds every listener open.
    let (name, watched) = (name.to_string(), reply.clone());
    let (replies, call) = handle.ask(move |broker| {
        let (replies, id) = (broker.subscribe(&[watched])?, broker.new_call());
        broker.send_at(arrived, &port, &of, id, &payload).map(|()| (replies, id))
    })??;
    let calling =
        Calling { port: name, reply, call, patience, deadline: Clock::System.now() + patience };
    await_reply(handle, &calling, &replies, origin)
}

pub(super) fn await_reply(
    handle: &Handle,
    calling: &Calling,
    replies: &Subscription,
    origin: Origin,
) -> Result<Value> {
    let Calling { call, deadline, patience, .. } = *calling;
    while Clock::System.now() < deadline && !has_left(origin.client) {
        let left = CALL_LOOK.min(deadline - Clock::System.now());
        let tapped = match origin.next(replies, Activity::Calling(calling.clone()), left) {
            Ok(tapped) => tapped,
            Err(TryRecvError::Empty) => continue,
            Err(TryRecvError::Disconnected) => return Err(Error::ShuttingDown),
        };
        if let Some((reply, payload)) = tapped.iter().find(|(message, _)| message.call == call) {
            return Decoder::default().decode(&reply.source, payload);
        }
    }
    handle.post(move |broker| broker.abandon(call));
    Err(refused!("no reply from `{}` in {} ms", calling.port, patience.as_millis()))
}

/// Reads each source's definition once.
#[derive(Default)]
struct Decoder(HashMap<String, (Arc<Source>, MessageDescriptor)>);

impl Decoder {
    fn decode(&mut self, source: &Arc<Source>, payload: &[u8]) -> Result<Value> {
        if self.0.get(&source.port).is_none_or(|(known, _)| !Arc::ptr_eq(known, source)) {
            let MessageType { name, descriptor } = &source.message_type;
            let message = describe(name, descriptor).map_err(unreadable)?;
            self.0.insert(source.port.clone(), (source.clone(), message));
        }
        to_json(&self.0[&source.port].1, payload).map_err(unreadable)
    }
}

pub(super) fn subscribe(
    handle: &Handle,
    listening: Listening,
    origin: Origin,
    out: &mut impl Write,
) -> io::Result<()> {
    let ports = listening.ports.clone();
    match handle.ask(move |broker| broker.subscribe(&ports)).flatten() {
        Ok(subscription) => respond(out, Ok(Value::Null))
            .and_then(|()| stream(&listening, &subscription, origin, out)),
        Err(error) => respond(out, Err(error)),
    }
}

pub(super) fn stream(
    listening: &Listening,
    subscription: &Subscription,
    origin: Origin,
    out: &mut impl Write,
) -> io::Result<()> {
    let Listening { envelopes_only, encoded, .. } = *listening;
    let (mut decoder, mut described) = (Decoder::default(), HashMap::new());
    loop {
        out.flush()?;
        let tapped = match origin.next(subscription, Activity::Subscribed(listening.clone()), LOOK)
        {
            Ok(tapped) => tapped,
            Err(TryRecvError::Empty) if !has_left(origin.client) => continue,
            Err(_) => return Ok(()),
        };
        let mut dropped = tapped.dropped;
        for (message, payload) in tapped.iter() {
            let decoded =
                (!envelopes_only && !encoded).then(|| decoder.decode(&message.source, payload));
            let source = &message.source;
            let is_new = || {
                let known = described.insert(
                    (source.port.clone(), source.message_type.name.clone()),
                    source.clone(),
                );
                known.is_none_or(|known| !Arc::ptr_eq(&known, source))
            };
            let descriptor = encoded
                .then(is_new)
                .is_some_and(|new| new)
                .then(|| Base64(source.message_type.descriptor.clone()));
            let published = Published {
                descriptor,
                payload: encoded.then(|| Base64(payload.to_vec())),
                port: message.source.port.clone(),
                message_type: message.source.message_type.name.clone(),
                time_ns: message.time.0,
                sequence: message.sequence,
                call: message.call,
                size: payload.len(),
                dropped: std::mem::take(&mut dropped),
                error: decoded.as_ref().and_then(|result| Some(result.as_ref().err()?.to_string())),
                message: decoded.and_then(Result::ok),
            };
            respond(out, Ok(json!(published)))?;
        }
    }
}

fn has_left(client: &UnixStream) -> bool {
    // With no events asked for, only a hang-up or an error is reported.
    poll(&mut [PollFd::new(client, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
}
