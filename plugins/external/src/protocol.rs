//! Messages to lines and back. No I/O.

use std::collections::{BTreeMap, VecDeque};

use robot_broker_plugin::reflect::{MessageDescriptor, describe, from_json, to_json};
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::{CallId, Input, Message, Output, Setup};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Config;

/// It has to fit in an environment variable.
const MAX_STATE_BYTES: usize = 64 << 10;
const MAX_REQUESTS: usize = 1024;
const MAX_TAG_BYTES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    port: Option<String>,
    message: Option<Value>,
    call: Option<String>,
    request: Option<String>,
    state: Option<Value>,
}

/// What a line asks for.
pub(crate) enum Order {
    Publish(Output, Option<CallId>, Vec<u8>),
    /// To keep this JSON for the program's next start.
    Keep(String),
}

pub(crate) struct Protocol {
    pub inputs: Vec<(String, Input, MessageDescriptor)>,
    outputs: BTreeMap<String, (Output, MessageDescriptor)>,
    /// The program's own latest requests, with its tags for them.
    requests: VecDeque<(CallId, String)>,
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
                let input = setup.port(name).replies_on(reply).raw_input(&found);
                inputs.push((name.clone(), input, describe(&found.name, &found.descriptor)?));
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
        Ok(Self { inputs, outputs, requests: VecDeque::new() })
    }

    pub fn line(&self, message: &Message) -> Result<String, String> {
        let found = self.inputs.iter().find(|(_, input, _)| message.port() == *input);
        let (port, _, definition) = found.ok_or("it is for no input")?;
        let json = to_json(definition, message.payload()).map_err(|error| error.to_string())?;
        let mut line = json!({"port": port, "message": json});
        if let Some(call) = message.call() {
            // As a string, since not every JSON reader keeps 64 bits of a number.
            match self.requests.iter().rfind(|(id, _)| *id == call) {
                Some((_, tag)) => line["request"] = json!(tag),
                None => line["call"] = json!(call.0.to_string()),
            }
        }
        Ok(line.to_string())
    }

    pub fn order(
        &mut self,
        line: &[u8],
        new_call: impl FnOnce() -> CallId,
    ) -> Result<Order, String> {
        let written = serde_json::from_slice(line).map_err(|error| match line.first() {
            Some(b'{') => error.to_string(),
            _ => "it is no JSON object; write logs to stderr".to_owned(),
        })?;
        let (port, message, call, request) = match written {
            Written { port: Some(port), message: Some(message), call, request, state: None } => {
                (port, message, call, request)
            }
            Written { port: None, message: None, state: Some(state), .. } => {
                let fits = Some(state.to_string()).filter(|json| json.len() <= MAX_STATE_BYTES);
                return fits
                    .map(Order::Keep)
                    .ok_or(format!("a state has {MAX_STATE_BYTES} bytes at most"));
            }
            _ => return Err("a line has `port` and `message`, or else `state`".to_owned()),
        };
        let (output, definition) = self.outputs.get(&port).ok_or_else(|| {
            let help = suggest(&port, self.outputs.keys().map(String::as_str));
            format!("there is no output {port:?}; {help}")
        })?;
        let payload = from_json(definition, &message).map_err(|error| error.to_string())?;
        let call = match (call, request) {
            (None, None) => None,
            (Some(call), None) => {
                Some(CallId(call.parse().map_err(|_| "`call` is not one that was received")?))
            }
            (None, Some(tag)) if tag.len() <= MAX_TAG_BYTES => {
                let id = new_call();
                self.requests.drain(..self.requests.len().saturating_sub(MAX_REQUESTS - 1));
                self.requests.push_back((id, tag));
                Some(id)
            }
            _ => return Err(format!("give `call`, or a `request` of up to {MAX_TAG_BYTES} bytes")),
        };
        Ok(Order::Publish(*output, call, payload))
    }
}
