//! A place in a message, such as `linear.x`, `values[2]` or `named.drive_x`.

use std::borrow::Cow;

use robot_broker_plugin::protobuf::WireType;
use robot_broker_plugin::reflect::prost_reflect::{
    DynamicMessage, FieldDescriptor, Kind, MapKey, MessageDescriptor, Value,
};
use robot_broker_plugin::text::suggest;

use crate::config::Mistake;
use crate::direct::{Hop, Reader};
use crate::packed::MAX_OFFSET;

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Field(FieldDescriptor),
    /// With the value that fills a list up to it.
    Index(usize, Value),
    Key(MapKey, Value),
}

/// Whether a place holds one value of its [`Kind`], or many.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    One,
    List,
    Map,
}

/// A path that has been checked against a message type.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Path {
    pub text: String,
    pub kind: Kind,
    pub shape: Shape,
    steps: Vec<Step>,
}

impl Path {
    pub fn parse(text: &str, root: &MessageDescriptor) -> Result<Self, Mistake> {
        let (kind, shape) = (Kind::Message(root.clone()), Shape::One);
        let mut path = Self { text: text.into(), kind, shape, steps: Vec::new() };
        for part in text.split(['.', '[']) {
            path.descend(part)?;
        }
        Ok(path)
    }

    fn descend(&mut self, part: &str) -> Result<(), Mistake> {
        let text = &self.text;
        let step = match (self.shape, self.kind.clone()) {
            (Shape::List, kind) => {
                let index = part.strip_suffix(']').and_then(|digits| digits.parse().ok());
                let index = index.filter(|index| *index <= MAX_OFFSET).ok_or_else(|| {
                    let help = format!("write a fixed index up to {MAX_OFFSET}, as in `values[0]`");
                    Mistake::new(format!("`{text}` goes into a list without an index"), help)
                })?;
                self.shape = Shape::One;
                Step::Index(index, Value::default_value(&kind))
            }
            (Shape::Map, Kind::Message(entry))
                if entry.map_entry_key_field().kind() == Kind::String && !part.contains(']') =>
            {
                (self.kind, self.shape) = (entry.map_entry_value_field().kind(), Shape::One);
                Step::Key(MapKey::String(part.into()), Value::default_value(&self.kind))
            }
            (Shape::One, Kind::Message(message)) => {
                let field = message.get_field_by_name(part).ok_or_else(|| {
                    let fields: Vec<FieldDescriptor> = message.fields().collect();
                    let help = suggest(part, fields.iter().map(FieldDescriptor::name));
                    Mistake::new(format!("`{}` has no field `{part}`", message.full_name()), help)
                })?;
                self.kind = field.kind();
                self.shape = match (field.is_map(), field.is_list()) {
                    (true, _) => Shape::Map,
                    (_, true) => Shape::List,
                    _ => Shape::One,
                };
                Step::Field(field)
            }
            _ => {
                let help = "for a number inside bytes, write `u8(data, 0)` or `f32le(data, 4)`";
                return Err(Mistake::new(format!("`{text}` has no part `{part}`"), help));
            }
        };
        self.steps.push(step);
        Ok(())
    }

    pub fn holds(&self, kind: &Kind) -> bool {
        self.shape == Shape::One && self.kind == *kind
    }

    pub fn is_number(&self) -> bool {
        self.shape == Shape::One
            && !matches!(self.kind, Kind::String | Kind::Bytes | Kind::Message(_))
    }

    /// Whether it is a moment or a length of time, which can stand for its seconds.
    pub fn is_time(&self) -> bool {
        let name =
            self.kind.as_message().filter(|_| self.shape == Shape::One).map(|it| it.full_name());
        matches!(name, Some("builtin_interfaces.Time" | "builtin_interfaces.Duration"))
    }

    /// Whether a value from here can be put at `other` as it is.
    pub fn fits(&self, other: &Self) -> bool {
        self.shape == other.shape
            && match (&self.kind, &other.kind) {
                (Kind::Message(a), Kind::Message(b)) => a.full_name() == b.full_name(),
                (a, b) => a == b,
            }
    }

    /// Whether it is a double, if it is a float of either size.
    pub fn is_double(&self) -> Option<bool> {
        (self.holds(&Kind::Float) || self.holds(&Kind::Double)).then(|| self.kind == Kind::Double)
    }

    /// A way to read it in place, if it is a float in plain fields or a map of floats.
    pub fn reader(&self) -> Option<Reader> {
        let wire_type = if self.is_double()? { WireType::Fixed64 } else { WireType::Fixed32 };
        let hop = |(at, step): (usize, &Step)| match step {
            // A oneof's other fields unset this one, and proto2 has defaults of its own.
            Step::Field(field) if field.containing_oneof().is_some() => None,
            Step::Field(field)
                if field.supports_presence() && field.kind().as_message().is_none() =>
            {
                None
            }
            Step::Field(field) => Some(Hop::Field(field.number())),
            Step::Key(key, _) if at + 1 == self.steps.len() => Some(Hop::Key(key.as_str()?.into())),
            Step::Key(..) | Step::Index(..) => None,
        };
        Some(Reader {
            hops: self.steps.iter().enumerate().map(hop).collect::<Option<_>>()?,
            wire_type,
        })
    }

    /// Unset fields give their defaults. `None` if an index or a key is missing.
    pub fn read<'m>(&self, message: &'m Value) -> Option<Cow<'m, Value>> {
        self.steps.iter().try_fold(Cow::Borrowed(message), |value, step| match value {
            Cow::Borrowed(value) => step.read(value),
            Cow::Owned(value) => step.read(&value).map(|inner| Cow::Owned(inner.into_owned())),
        })
    }

    /// The place, made if it is missing.
    pub fn place<'m>(&self, message: &'m mut Value) -> Option<&'m mut Value> {
        self.steps.iter().try_fold(message, |value, step| match step {
            Step::Field(field) => Some(value.as_message_mut()?.get_field_mut(field)),
            Step::Key(key, blank) => {
                Some(value.as_map_mut()?.entry(key.clone()).or_insert_with(|| blank.clone()))
            }
            Step::Index(index, blank) => {
                let list = value.as_list_mut()?;
                list.resize(list.len().max(index + 1), blank.clone());
                list.get_mut(*index)
            }
        })
    }
}

impl Step {
    fn read<'m>(&self, value: &'m Value) -> Option<Cow<'m, Value>> {
        match self {
            Self::Field(field) => value.as_message().map(|m: &DynamicMessage| m.get_field(field)),
            Self::Index(index, _) => value.as_list()?.get(*index).map(Cow::Borrowed),
            Self::Key(key, _) => value.as_map()?.get(key).map(Cow::Borrowed),
        }
    }
}
