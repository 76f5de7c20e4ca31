//! The requests that carry messages. All decoding and encoding is on the client's own thread.

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use robot_broker_host::{MessageType, Source, StopRole, Time};
use robot_broker_reflect::{MessageDescriptor, describe, from_json, to_json};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};

use super::server::respond;
use super::{Base64, PortInfo, Published};
use crate::error::refused;
use crate::wiring::{PortName, Wiring};
use crate::{Broker, Error, Handle, OWN_INSTANCE, Result, Text};

/// How often a quiet subscription, and a call, look whether the client is still there.
const LOOK: Duration = Duration::from_millis(250);
const CALL_LOOK: Duration = Duration::from_millis(10);

/// Where a request comes from.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub client: &'a UnixStream,
    pub by: &'a str,
    /// It has reached the machine no earlier than this.
    pub arrived: Time,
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
    let (replies, id) = handle.ask(move |broker| {
        let (replies, id) = (broker.subscribe(&[reply])?, broker.new_call());
        broker.send_at(arrived, &port, &of, id, &payload).map(|()| (replies, id))
    })??;
    let deadline = Instant::now() + patience;
    while Instant::now() < deadline && !has_left(origin.client) {
        let tapped = match replies.messages.recv_deadline(deadline.min(Instant::now() + CALL_LOOK))
        {
            Ok(tapped) => tapped,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => return Err(Error::ShuttingDown),
        };
        if let Some((reply, payload)) = tapped.iter().find(|(message, _)| message.call == id) {
            return Decoder::default().decode(&reply.source, payload);
        }
    }
    handle.post(move |broker| broker.abandon(id));
    Err(refused!("no reply from `{name}` in {} ms", patience.as_millis()))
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

pub(super) fn stream(
    handle: &Handle,
    ports: Vec<String>,
    envelopes_only: bool,
    encoded: bool,
    client: &UnixStream,
    out: &mut impl Write,
) -> io::Result<()> {
    let subscription = match handle.ask(move |broker| broker.subscribe(&ports)).flatten() {
        Ok(subscription) => subscription,
        Err(error) => return respond(out, Err(error)),
    };
    respond(out, Ok(Value::Null))?;
    let (mut decoder, mut described) = (Decoder::default(), HashMap::new());
    loop {
        out.flush()?;
        let tapped = match subscription.messages.recv_timeout(LOOK) {
            Ok(tapped) => tapped,
            Err(RecvTimeoutError::Timeout) if !has_left(client) => continue,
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
