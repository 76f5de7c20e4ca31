use std::ops::Range;

use robot_broker_abi::{self as abi, host_ext};
use serde::{Deserialize, Serialize};

/// What an instance declares for its config.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Inputs and outputs, by index.
    pub ports: Vec<Port>,
    /// Where it listens and sends.
    pub endpoints: Vec<Endpoint>,
    /// The names of its timers, by index.
    pub timers: Vec<String>,
    /// The names of its counters, by index. The first is the host's own: refused publications.
    pub counters: Vec<String>,
}

impl Description {
    /// The port called `name`, with its index.
    pub fn port(&self, name: &str) -> Option<(u32, &Port)> {
        (0..).zip(&self.ports).find(|(_, port)| port.name == name)
    }
}

/// An input or an output.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Port {
    /// Its name within the instance.
    pub name: String,
    /// The flags of [`abi::Port`].
    pub flags: u32,
    /// What it carries. `None` on an input that takes anything.
    pub message_type: Option<MessageType>,
    /// On a request input, the output that carries the replies.
    pub reply: Option<String>,
    /// Its part in the stop, if its plugin gave it one.
    pub stop: Option<StopRole>,
}

/// What a port has to do with the stop: see [`robot_broker_abi::safety_ext::Stop`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StopRole {
    /// A motion input, with the encoded message that it gets at the stop, if any.
    Motion(Option<Vec<u8>>),
    /// An input that stands for `broker.stop`.
    StopInput,
    /// An input that stands for `broker.release`.
    ReleaseInput,
    /// An output that stands for `broker.stopped`.
    StoppedOutput,
}

impl Port {
    /// Whether it is an output.
    pub fn is_output(&self) -> bool {
        self.flags & abi::Port::OUTPUT != 0
    }

    /// Whether a late subscriber gets its last message.
    pub fn is_retained(&self) -> bool {
        self.flags & abi::Port::RETAINED != 0
    }

    /// Whether it is served before the instance's other inputs.
    pub fn is_urgent(&self) -> bool {
        self.flags & abi::Port::URGENT != 0
    }
}

/// The name and definition of a protobuf message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MessageType {
    /// The full name.
    pub name: String,
    /// An encoded `FileDescriptorSet` that holds it.
    #[serde(with = "serde_bytes")]
    pub descriptor: Vec<u8>,
}

/// A network address that an instance uses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    /// The flags of [`host_ext::Endpoint`].
    pub flags: u32,
    /// `HOST:PORT`.
    pub address: String,
    /// What it is for.
    pub note: String,
    /// Where the config gives it.
    pub span: Range<usize>,
}

impl Endpoint {
    /// `udp` or `tcp`.
    pub fn protocol(&self) -> &'static str {
        if self.flags & host_ext::Endpoint::TCP != 0 { "tcp" } else { "udp" }
    }

    /// Whether the instance listens there, as opposed to sending.
    pub fn listens(&self) -> bool {
        self.flags & host_ext::Endpoint::LISTEN != 0
    }

    /// Whether no instance of the same plugin may listen there.
    pub fn is_foreign(&self) -> bool {
        !self.listens() && self.flags & host_ext::Endpoint::FOREIGN != 0
    }

    /// The name of its descriptor, if the broker is to bind it.
    pub fn descriptor_name(&self) -> Option<String> {
        (self.listens() && self.flags & host_ext::Endpoint::BIND != 0)
            .then(|| format!("{} {}", self.protocol(), self.address))
    }
}

/// Whether `text` can name an instance or a port: 1 to 64 letters, digits, `_` and `-`.
pub fn is_name(text: &str) -> bool {
    (1..=64).contains(&text.chars().count())
        && text.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-')
}
