//! From a message to JSON.

use crate::reflect::prost_reflect::{
    DynamicMessage, Kind, MapKey, MessageDescriptor, ReflectMessage, Value,
};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::field_name;

/// Writes a message of a type that is known only at run time.
pub fn write(message: &DynamicMessage) -> String {
    let mut out = String::new();
    object(message, &mut out);
    out
}

fn object(message: &DynamicMessage, out: &mut String) {
    let descriptor = ReflectMessage::descriptor(message);
    // What is left out takes its default. That is the only way to write a covariance that is
    // unknown, since ROS fixes its length, and it ends a type that holds itself.
    let shown = descriptor.fields().filter(|field| {
        let endless = || holds(&field.kind(), &descriptor, &mut Vec::new());
        message.has_field(field)
            || !(field.containing_oneof().is_some()
                || (field.is_list() && field.name() == "covariance")
                || (field.supports_presence() && endless()))
    });
    join(out, ['{', '}'], shown, |field, out| {
        *out += &format!("\"{}\": ", field_name(&field));
        value(&message.get_field(&field), out);
    });
}

/// Whether a value of this kind is, or has at any depth, a `wanted`.
fn holds(kind: &Kind, wanted: &MessageDescriptor, seen: &mut Vec<MessageDescriptor>) -> bool {
    let Some(message) = kind.as_message().filter(|message| !seen.contains(message)) else {
        return false;
    };
    seen.push(message.clone());
    message == wanted || message.fields().any(|field| holds(&field.kind(), wanted, seen))
}

fn value(item: &Value, out: &mut String) {
    match item {
        Value::Bool(flag) => *out += &flag.to_string(),
        Value::I32(number) | Value::EnumNumber(number) => *out += &number.to_string(),
        Value::I64(number) => *out += &number.to_string(),
        Value::U32(number) => *out += &number.to_string(),
        Value::U64(number) => *out += &number.to_string(),
        Value::F32(number) => *out += &format!("{number:?}").replace("inf", "Infinity"),
        Value::F64(number) => *out += &format!("{number:?}").replace("inf", "Infinity"),
        Value::String(text) => quote(text, out),
        Value::Bytes(bytes) => quote(&BASE64_STANDARD.encode(bytes), out),
        Value::Message(message) => object(message, out),
        Value::List(items) => join(out, ['[', ']'], items, value),
        Value::Map(entries) => {
            let mut entries: Vec<_> = entries.iter().collect();
            entries.sort_by_key(|(key, _)| *key);
            join(out, ['{', '}'], entries, |(key, item), out| {
                let mut name = String::new();
                match key {
                    MapKey::String(text) => name += text,
                    other => value(&other.clone().into(), &mut name),
                }
                quote(&name, out);
                *out += ": ";
                value(item, out);
            });
        }
    }
}

fn quote(text: &str, out: &mut String) {
    *out += &serde_json::Value::from(text).to_string();
}

fn join<T>(
    out: &mut String,
    [open, close]: [char; 2],
    items: impl IntoIterator<Item = T>,
    each: impl Fn(T, &mut String),
) {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        *out += if index == 0 { "" } else { ", " };
        each(item, out);
    }
    out.push(close);
}
