//! The requests that carry messages. All decoding and encoding is on the client's own thread.

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use robot_broker_host::{MessageType, Source};
use robot_broker_reflect::{MessageDescriptor, describe, from_json, to_json};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};

use super::server::respond;
use super::{Base64, PortInfo, Published};
use crate::error::refused;
use crate::wiring::Wiring;
use crate::{Error, Handle, OWN_INSTANCE, Result, Text};

/// How often a quiet subscription looks whether its client is still there.
const LOOK: Duration = Duration::from_millis(250);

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
            ports.push(PortInfo {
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

pub(super) fn publish(handle: &Handle, port: String, json: &Value, named: Option<&str>) -> Result {
    let (of, payload) = encode(&*handle.wiring()?, &port, json, named)?;
    handle.ask(move |broker| broker.send(&port, &of, 0, &payload))?
}

pub(super) fn call(
    handle: &Handle,
    port: String,
    json: &Value,
    patience: Duration,
) -> Result<Value> {
    let wiring = handle.wiring()?;
    let (of, payload) = encode(&wiring, &port, json, None)?;
    let (name, found) = wiring.port(&port)?;
    let reply = found.reply.as_ref().map(|reply| format!("{}.{reply}", name.instance));
    let reply = reply.ok_or_else(|| refused!("`{name}` gives no replies; use `broker pub`"))?;
    drop(wiring); // It holds every listener open.
    let (replies, id) = handle.ask(move |broker| {
        let (replies, id) = (broker.subscribe(&[reply])?, broker.new_call());
        broker.send(&port, &of, id, &payload).map(|()| (replies, id))
    })??;
    let deadline = Instant::now() + patience;
    loop {
        let batch = replies.batches.recv_deadline(deadline).map_err(|error| match error {
            RecvTimeoutError::Timeout => {
                refused!("no reply from `{name}` in {} ms", patience.as_millis())
            }
            RecvTimeoutError::Disconnected => Error::Stopping,
        })?;
        if let Some((reply, payload)) = batch.iter().find(|(message, _)| message.call == id) {
            return Decoder::default().decode(&reply.source, payload);
        }
    }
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
        let batch = match subscription.batches.recv_timeout(LOOK) {
            Ok(batch) => batch,
            Err(RecvTimeoutError::Timeout) if !has_left(client) => continue,
            Err(_) => return Ok(()),
        };
        let mut dropped = batch.dropped;
        for (message, payload) in batch.iter() {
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
