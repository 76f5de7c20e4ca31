//! Messages to lines and back. No I/O.

use std::collections::{BTreeMap, VecDeque};

use robot_broker_plugin::reflect::{MessageDescriptor, describe, from_json, to_json};
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::{AtStop, CallId, Input, Message, Output, Setup, Time};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Config, Motion};

/// It has to fit in an environment variable.
const MAX_STATE_BYTES: usize = 64 << 10;
pub(crate) const MAX_REQUESTS: usize = 1024;
const MAX_TAG_BYTES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    port: Option<String>,
    message: Option<Value>,
    call: Option<String>,
    request: Option<String>,
    time_ns: Option<Time>,
    state: Option<Value>,
    latch: Option<String>,
    stale: Option<u32>,
}

/// What a line asks for.
pub(crate) enum Order {
    Publish(Output, Option<CallId>, Time, Vec<u8>),
    /// To keep this JSON for the program's next start.
    Keep(String),
    /// To latch the robot's stop, for this reason.
    Latch(String),
    /// To count messages that the program has dropped because they came before a stop.
    CountStale(u32),
}

pub(crate) struct Protocol {
    pub inputs: Vec<(String, Input, MessageDescriptor)>,
    outputs: BTreeMap<String, (Output, MessageDescriptor)>,
    /// The program's own latest requests, with its tags for them.
    requests: VecDeque<(CallId, String)>,
    /// The latest requests that it has been given and has not answered.
    pub unanswered: VecDeque<CallId>,
}

impl Protocol {
    pub fn declare(
        config: &Config,
        setup: &mut Setup,
    ) -> Result<Self, robot_broker_plugin::reflect::Error> {
        let (mut inputs, mut outputs) = (Vec::new(), BTreeMap::new());
        for (name, type_name) in &config.inputs {
            if let Some(found) = setup.require_type(&format!("inputs.{name}"), type_name) {
                let reply = config.replies.get(name).map_or("", String::as_str);
                let definition = describe(&found.name, &found.descriptor)?;
                let at_stop = config.motion.get(name).and_then(|motion| {
                    let refuse = |why| setup.error(&format!("motion.{name}"), why, "");
                    at_stop(motion, &definition).map_err(refuse).ok()
                });
                let port = setup.port(name).replies_on(reply);
                let port = if let Some(at_stop) = at_stop { port.motion(at_stop) } else { port };
                inputs.push((name.clone(), port.raw_input(&found), definition));
            }
        }
        for (name, type_name) in &config.outputs {
            if let Some(found) = setup.require_type(&format!("outputs.{name}"), type_name) {
                let port = setup.port(name);
                let port = if config.retained.contains(name) { port.retained() } else { port };
                let definition = describe(&found.name, &found.descriptor)?;
                outputs.insert(name.clone(), (port.raw_output(&found), definition));
            }
        }
        Ok(Self { inputs, outputs, requests: VecDeque::new(), unanswered: VecDeque::new() })
    }

    pub fn line(&mut self, message: &Message) -> Result<String, String> {
        let found = self.inputs.iter().find(|(_, input, _)| message.port() == *input);
        let (port, _, definition) = found.ok_or("it is for no input")?;
        let json = to_json(definition, message.payload()).map_err(|error| error.to_string())?;
        let mut line = json!({"port": port, "message": json, "time_ns": message.time()});
        if let Some(call) = message.call() {
            // As a string, since not every JSON reader keeps 64 bits of a number.
            match self.requests.iter().rfind(|(id, _)| *id == call) {
                Some((_, tag)) => line["request"] = json!(tag),
                None => {
                    line["call"] = json!(call.0.to_string());
                    self.unanswered.drain(..self.unanswered.len().saturating_sub(MAX_REQUESTS - 1));
                    self.unanswered.push_back(call);
                }
            }
        }
        Ok(line.to_string())
    }

    /// A message bears its line's `arrival`, unless the program gives a time.
    pub fn order(
        &mut self,
        line: &[u8],
        arrival: Time,
        new_call: impl FnOnce() -> CallId,
    ) -> Result<Order, String> {
        let written: Written =
            serde_json::from_slice(line).map_err(|error| match line.first() {
                Some(b'{') => error.to_string(),
                _ => "it is no JSON object; write logs to stderr".to_owned(),
            })?;
        let time = written.time_ns.unwrap_or(arrival);
        let (port, message, call, request) = match written {
            Written { latch: Some(reason), .. } => return Ok(Order::Latch(reason)),
            Written { port: None, state: None, stale: Some(count), .. } => {
                return Ok(Order::CountStale(count));
            }
            Written {
                port: Some(port),
                message: Some(message),
                call,
                request,
                state: None,
                ..
            } => (port, message, call, request),
            Written { port: None, message: None, state: Some(state), .. } => {
                let fits = Some(state.to_string()).filter(|json| json.len() <= MAX_STATE_BYTES);
                return fits
                    .map(Order::Keep)
                    .ok_or(format!("a state has {MAX_STATE_BYTES} bytes at most"));
            }
            _ => {
                return Err(
                    "a line has `port` and `message`, or else `state` or `latch`".to_owned()
                );
            }
        };
        let (output, definition) = self.outputs.get(&port).ok_or_else(|| {
            let help = suggest(&port, self.outputs.keys().map(String::as_str));
            format!("there is no output {port:?}; {help}")
        })?;
        let payload = from_json(definition, &message).map_err(|error| error.to_string())?;
        let call = match (call, request) {
            (None, None) => None,
            (Some(call), None) => {
                let id = CallId(call.parse().map_err(|_| "`call` is not one that was received")?);
                self.unanswered.retain(|unanswered| *unanswered != id);
                Some(id)
            }
            (None, Some(tag)) if tag.len() <= MAX_TAG_BYTES => {
                let id = new_call();
                self.requests.drain(..self.requests.len().saturating_sub(MAX_REQUESTS - 1));
                self.requests.push_back((id, tag));
                Some(id)
            }
            _ => return Err(format!("give `call`, or a `request` of up to {MAX_TAG_BYTES} bytes")),
        };
        Ok(Order::Publish(*output, call, time, payload))
    }
}

fn at_stop(motion: &Motion, definition: &MessageDescriptor) -> Result<AtStop, String> {
    match motion {
        Motion::Zero => Ok(AtStop::Zero),
        Motion::Hold => Ok(AtStop::Hold),
        Motion::Json(text) => {
            let json = serde_json::from_str(text).map_err(|why| format!("it is no JSON: {why}"))?;
            from_json(definition, &json).map(AtStop::Message).map_err(|why| why.to_string())
        }
    }
}
