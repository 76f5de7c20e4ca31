//! The control socket: one JSON request a line, answered by JSON lines. `docs/control.md` is its
//! specification. It owns the socket and its clients' threads. The `broker` program serves it, and
//! the commands are its clients.

mod arrival;
mod client;
mod door;
mod messages;
mod server;
mod socket;

use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
pub use client::Client;
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub(crate) use server::serve_on;
pub use server::{Server, serve};
pub use socket::{Socket, default_path};

use crate::Reload;

/// The longest line in either direction: the largest message in JSON, with room to spare.
pub(crate) const MAX_LINE_BYTES: u64 = 64 << 20;

/// What a client may ask.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
#[allow(missing_docs)]
pub enum Request {
    /// Latches the stop.
    Stop {
        #[serde(default)]
        reason: String,
    },
    /// Releases it.
    Release,
    /// Health, counts and builds.
    Status,
    /// Every port, as [`PortInfo`].
    Ports {
        #[serde(default)]
        descriptors: bool,
    },
    /// Publishes an encoded message as if the output `port` had.
    Play { port: String, payload: Base64 },
    /// Sends `message` to an input. `type` is for an input that takes any.
    Pub {
        port: String,
        message: Value,
        #[serde(default, rename = "type")]
        message_type: Option<String>,
    },
    /// Sends `message` to a request port and waits for the reply.
    Call {
        port: String,
        message: Value,
        #[serde(default = "call_patience")]
        timeout_ms: u32,
    },
    /// Turns the connection into a stream of messages. With `envelopes_only` they have no
    /// content, and with `encoded` a `payload` in place of a `message`.
    Subscribe {
        ports: Vec<String>,
        #[serde(default)]
        envelopes_only: bool,
        #[serde(default)]
        encoded: bool,
    },
    /// `file` is an absolute path.
    Swap {
        instance: String,
        file: PathBuf,
        #[serde(default)]
        fresh: bool,
    },
    /// Applies the table's file.
    Reload(Reload),
    /// Replaces the program. `file` is an absolute path; without it, the program's own is used.
    Upgrade {
        #[serde(default)]
        file: Option<PathBuf>,
    },
    /// Starts an instance again.
    Restart {
        instance: String,
        #[serde(default)]
        fresh: bool,
    },
}

/// A client, for the latch and the log.
fn describe_user(user: u32) -> String {
    format!("user {user} on the control socket")
}

fn call_patience() -> u32 {
    30_000
}

/// A line from the broker.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Ok(Value),
    Error(String),
}

/// A line of a subscription, inside its `ok`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Published {
    /// The output that it comes from, or `broker.pub`.
    pub port: String,
    /// The full name of its type.
    #[serde(rename = "type")]
    pub message_type: String,
    /// When it arrived, or else when it was published, on the monotonic clock.
    pub time_ns: u64,
    /// Its number on that output.
    pub sequence: u64,
    /// Its call id, or 0.
    pub call: u64,
    /// The size of its payload.
    pub size: usize,
    /// How many were dropped just before it, because the client was behind.
    pub dropped: u64,
    /// It, as protobuf JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<Value>,
    /// Why there is no `message`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// It, encoded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<Base64>,
    /// With the first `payload` of a port and type: the type's `FileDescriptorSet`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub descriptor: Option<Base64>,
}

/// A port of the running broker.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PortInfo {
    /// `INSTANCE.PORT`.
    pub port: String,
    /// Whether it is an output.
    pub output: bool,
    /// The full name of its type. `None` for an input that takes any.
    #[serde(rename = "type")]
    pub message_type: Option<String>,
    /// Whether a late subscriber gets its last message.
    pub retained: bool,
    /// Whether it is served before its instance's other inputs.
    pub urgent: bool,
    /// Whether it is a motion input, which the stop binds.
    pub motion: bool,
    /// The output that carries its replies.
    pub reply: Option<String>,
    /// The inputs that it is routed to by name.
    pub to: Vec<String>,
    /// Its type's `FileDescriptorSet`, if asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub descriptor: Option<Base64>,
}

/// Bytes, which JSON has as base64.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Base64(pub Vec<u8>);

impl From<Base64> for String {
    fn from(bytes: Base64) -> Self {
        STANDARD.encode(bytes.0)
    }
}

impl TryFrom<String> for Base64 {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        STANDARD.decode(text).map(Self)
    }
}
