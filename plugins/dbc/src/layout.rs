//! One message of the file: its frame to an encoded message, and back. No I/O.
//!
//! The signal at index `i` is the field `2i + 1`, and its label is the next.

use std::time::Duration;

use robot_broker_can::{Frame, Id};
use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::protobuf::{Broken, Value, put_field, split_field};
use robot_broker_plugin::reflect::describe;
use robot_broker_plugin::reflect::prost_reflect::prost_types::field_descriptor_proto::{
    Label, Type,
};
use robot_broker_plugin::reflect::prost_reflect::prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet,
};

use crate::signal::Signal;

#[derive(Debug)]
pub(crate) struct Layout {
    pub id: Id,
    pub size: usize,
    pub fd: bool,
    pub cycle: Option<Duration>,
    pub signals: Vec<Signal>,
}

/// Why a message makes no frame.
pub(crate) enum Refusal<'a> {
    Broken,
    Misfit(&'a str),
    /// It gives this signal, which its multiplexor does not choose.
    NotChosen(&'a str),
}

impl Layout {
    /// The type `INSTANCE.Port`. It is proto2, so that a signal that is not in a frame is absent.
    pub fn message_type(&self, instance: &str, port: &str) -> Result<MessageType, String> {
        let words = port.split(['_', '-']).filter_map(|word| word.split_at_checked(1));
        let name: String = words.map(|(first, rest)| first.to_ascii_uppercase() + rest).collect();
        let (package, name) = (identifier(instance), identifier(&name));
        let field = |name: String, number: u32, own: Type| FieldDescriptorProto {
            json_name: Some(name.clone()),
            name: Some(name),
            number: Some(number.cast_signed()),
            label: Some(Label::Optional.into()),
            r#type: Some(own.into()),
            ..FieldDescriptorProto::default()
        };
        let mut message =
            DescriptorProto { name: Some(name.clone()), ..DescriptorProto::default() };
        for (number, signal) in self.numbered() {
            message.field.push(field(signal.name.clone(), number, signal.field_type()));
            if !signal.labels.is_empty() {
                message.field.push(field(
                    format!("{}_label", signal.name),
                    number + 1,
                    Type::String,
                ));
            }
        }
        let file = FileDescriptorProto {
            name: Some(format!("dbc/{package}/{name}.proto")),
            package: Some(package.clone()),
            message_type: vec![message],
            ..FileDescriptorProto::default()
        };
        let (name, descriptor) =
            (format!("{package}.{name}"), FileDescriptorSet { file: vec![file] }.encode_to_vec());
        describe(&name, &descriptor).map_err(|why| why.to_string())?;
        Ok(MessageType { name: name.into(), descriptor: descriptor.into() })
    }

    /// Replaces `message` with what `data` says, which has at least [`Self::size`] bytes.
    #[inline]
    pub fn decode(&self, data: &[u8], message: &mut Vec<u8>) {
        message.clear();
        for (number, signal) in self.numbered() {
            if self.is_chosen(signal, &|index| Some(self.signals[index].place.read(data))) {
                let bits = signal.place.read(data);
                put_field(number, signal.value(bits), message);
                if let Some(label) = signal.label(bits) {
                    put_field(number + 1, Value::Bytes(label.as_bytes()), message);
                }
            }
        }
    }

    pub fn encode(&self, message: &[u8]) -> Result<Frame, Refusal<'_>> {
        let mut data = [0; Frame::capacity(true)];
        let bits_of = |index: usize| {
            let [value, label] = fields(message, 2 * index as u32 + 1).ok()?;
            match (value, label) {
                (None, Some(Value::Bytes(label))) => self.signals[index].bits_of_label(label),
                _ => self.signals[index].bits_of(value),
            }
        };
        for (index, (number, signal)) in self.numbered().enumerate() {
            let given = fields(message, number).or(Err(Refusal::Broken))? != [None; 2];
            if self.is_chosen(signal, &bits_of) {
                signal.place.write(bits_of(index).ok_or(Refusal::Misfit(&signal.name))?, &mut data);
            } else if given {
                return Err(Refusal::NotChosen(&signal.name));
            }
        }
        Frame::new(self.id, &data[..self.size], self.fd).ok_or(Refusal::Broken)
    }

    #[inline]
    fn is_chosen(&self, signal: &Signal, bits_of: &impl Fn(usize) -> Option<u64>) -> bool {
        signal.selector.as_ref().is_none_or(|(index, values)| {
            bits_of(*index).is_some_and(|bits| values.iter().any(|range| range.contains(&bits)))
                && self.is_chosen(&self.signals[*index], bits_of)
        })
    }

    fn numbered(&self) -> impl Iterator<Item = (u32, &Signal)> {
        (1..).step_by(2).zip(&self.signals)
    }
}

/// The last occurrences of the field `number` and of the next.
fn fields(mut message: &[u8], number: u32) -> Result<[Option<Value<'_>>; 2], Broken> {
    let mut found = [None; 2];
    while !message.is_empty() {
        let (own, value) = split_field(&mut message)?;
        if let Some(place) = found.get_mut(own.wrapping_sub(number) as usize) {
            *place = Some(value);
        }
    }
    Ok(found)
}

/// The names of instances and ports may have dashes, and may begin with a digit.
fn identifier(name: &str) -> String {
    let prefix = if name.starts_with(|c: char| c.is_ascii_alphabetic()) { "" } else { "_" };
    format!("{prefix}{}", name.replace('-', "_"))
}
