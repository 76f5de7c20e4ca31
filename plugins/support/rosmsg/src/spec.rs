use std::sync::Arc;

use md5::{Digest, Md5};
use robot_broker_plugin::MAX_MESSAGE_BYTES;

use crate::Error;

const MAX_FIELDS: usize = 4096;

/// A ROS 1 message definition.
#[derive(Debug, PartialEq)]
pub struct Spec {
    /// As in `geometry_msgs/Twist`.
    pub name: String,
    /// As written, comments included.
    pub(crate) text: String,
    /// Each as `TYPE NAME=VALUE`.
    pub(crate) constants: Vec<String>,
    pub(crate) fields: Vec<Field>,
    /// Its fields and theirs. Checksums and codecs cost as much as this.
    unfolded: usize,
    /// The same, with each element of a fixed array. Converting a message costs at least this.
    values: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Field {
    pub name: String,
    pub kind: Kind,
    pub count: Count,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Kind {
    /// With its name as written, which the checksum depends on: `byte` is `int8`.
    Builtin(&'static str, Builtin),
    Message(Arc<Spec>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Builtin {
    Bool,
    /// Of this many bytes.
    Signed(usize),
    Unsigned(usize),
    Float(usize),
    String,
    Time,
    Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Count {
    One,
    Fixed(usize),
    Variable,
}

const BUILTINS: [(&str, Builtin); 16] = [
    ("bool", Builtin::Bool),
    ("int8", Builtin::Signed(1)),
    ("byte", Builtin::Signed(1)),
    ("int16", Builtin::Signed(2)),
    ("int32", Builtin::Signed(4)),
    ("int64", Builtin::Signed(8)),
    ("uint8", Builtin::Unsigned(1)),
    ("char", Builtin::Unsigned(1)),
    ("uint16", Builtin::Unsigned(2)),
    ("uint32", Builtin::Unsigned(4)),
    ("uint64", Builtin::Unsigned(8)),
    ("float32", Builtin::Float(4)),
    ("float64", Builtin::Float(8)),
    ("string", Builtin::String),
    ("time", Builtin::Time),
    ("duration", Builtin::Duration),
];

pub(crate) const HEADER: &str = "std_msgs/Header";

impl Kind {
    pub fn builtin(name: &str) -> Option<Self> {
        let (name, builtin) = BUILTINS.into_iter().find(|(known, _)| *known == name)?;
        Some(Self::Builtin(name, builtin))
    }
}

impl Field {
    /// The type as a `.msg` file has it.
    pub fn type_name(&self) -> String {
        let name = match &self.kind {
            Kind::Builtin(name, _) => name,
            Kind::Message(spec) => spec.name.as_str(),
        };
        match self.count {
            Count::One => name.to_owned(),
            Count::Fixed(count) => format!("{name}[{count}]"),
            Count::Variable => format!("{name}[]"),
        }
    }

    /// Whether protobuf would call it `bytes`.
    pub fn is_bytes(&self) -> bool {
        matches!(self.kind, Kind::Builtin(_, Builtin::Unsigned(1))) && self.count != Count::One
    }
}

impl Spec {
    pub(crate) fn new(name: String, text: String) -> Self {
        Self { name, text, constants: Vec::new(), fields: Vec::new(), unfolded: 0, values: 0 }
    }

    pub(crate) fn push(&mut self, field: Field) -> Result<(), Error> {
        let (unfolded, values) = match &field.kind {
            Kind::Message(inner) => (inner.unfolded, inner.values),
            Kind::Builtin(..) => (0, 0),
        };
        let count = if let Count::Fixed(count) = field.count { count } else { 1 };
        self.unfolded += 1 + unfolded;
        self.values += count * (1 + values);
        self.fields.push(field);
        let limit = match (self.unfolded > MAX_FIELDS, self.values > MAX_MESSAGE_BYTES) {
            (false, false) => return Ok(()),
            (true, _) => format!("{MAX_FIELDS} fields"),
            (_, true) => format!("{MAX_MESSAGE_BYTES} values"),
        };
        Err(Error(format!("written out, `{}` is past the limit of {limit}", self.name)))
    }

    /// The checksum by which two nodes know that they mean the same message.
    pub fn md5(&self) -> String {
        md5_of(&self.md5_text())
    }

    /// The definition followed by those that it uses, as a connection header carries it.
    pub fn full_text(&self) -> String {
        let mut used = Vec::new();
        self.list_used(&mut used);
        let part =
            |spec: &&Spec| format!("\n{}\nMSG: {}\n{}", "=".repeat(80), spec.name, spec.text);
        self.text.clone() + &used.iter().map(part).collect::<String>()
    }

    /// Whether the message begins with a header, and so with its `seq`.
    pub fn has_header(&self) -> bool {
        self.fields.first().is_some_and(|first| first.type_name() == HEADER)
    }

    /// A nested message stands as its own checksum, with no brackets even if it is an array.
    pub(crate) fn md5_text(&self) -> String {
        let fields = self.fields.iter().map(|field| match &field.kind {
            Kind::Builtin(..) => format!("{} {}", field.type_name(), field.name),
            Kind::Message(spec) => format!("{} {}", spec.md5(), field.name),
        });
        self.constants.iter().cloned().chain(fields).collect::<Vec<_>>().join("\n")
    }

    fn list_used<'a>(&'a self, used: &mut Vec<&'a Spec>) {
        for field in &self.fields {
            if let Kind::Message(spec) = &field.kind
                && used.iter().all(|known| known.name != spec.name)
            {
                used.push(spec);
                spec.list_used(used);
            }
        }
    }
}

pub(crate) fn md5_of(text: &str) -> String {
    Md5::digest(text).iter().map(|byte| format!("{byte:02x}")).collect()
}
