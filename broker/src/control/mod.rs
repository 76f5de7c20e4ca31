//! The control socket: one JSON request a line, answered by JSON lines. `docs/control.md` is its
//! specification.

mod client;
mod messages;
mod server;
mod socket;

use std::path::PathBuf;

pub use client::Client;
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub use server::serve;
pub use socket::{Socket, default_path};

use crate::Reload;

/// The longest line in either direction: the largest message in JSON, with room to spare.
const MAX_LINE_BYTES: u64 = 64 << 20;

/// What a client may ask.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
#[allow(missing_docs)]
pub enum Request {
    /// Health, counts and builds.
    Status,
    /// Every port, with its type and routes.
    Ports,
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
    /// Turns the connection into a stream of messages. With `envelopes_only`, none is decoded.
    Subscribe {
        ports: Vec<String>,
        #[serde(default)]
        envelopes_only: bool,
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
    /// Starts an instance again.
    Restart {
        instance: String,
        #[serde(default)]
        fresh: bool,
    },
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
    /// When it was published, on the monotonic clock.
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
}
