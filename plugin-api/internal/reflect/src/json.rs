use prost::Message;
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor, ReflectMessage, SerializeOptions};
use robot_broker_text::suggest;
use serde_json::Value;

use crate::Error;

/// An encoded message as protobuf JSON, with the field names of its `.proto`. Defaults and unset
/// sub-messages are written too, except for members of a `oneof`, `optional` fields and a
/// message's own type within itself.
pub fn to_json(message_type: &MessageDescriptor, bytes: &[u8]) -> Result<Value, Error> {
    crate::budget::check(message_type, bytes, true).map_err(|why| invalid(message_type, why))?;
    let mut message = DynamicMessage::decode(message_type.clone(), bytes)
        .map_err(|error| invalid(message_type, error))?;
    fill(&mut message, &mut Vec::new());
    let options = SerializeOptions::new().use_proto_field_name(true).skip_default_fields(false);
    // By way of text, so that the float 0.1 is not widened to 0.10000000149011612.
    let mut text = Vec::new();
    message
        .serialize_with_options(&mut serde_json::Serializer::new(&mut text), &options)
        .and_then(|()| serde_json::from_slice(&text))
        .map_err(|error| invalid(message_type, error))
}

/// Encodes protobuf JSON. An unknown field is an error.
pub fn from_json(message_type: &MessageDescriptor, json: &Value) -> Result<Vec<u8>, Error> {
    match DynamicMessage::deserialize(message_type.clone(), json) {
        Ok(message) => Ok(message.encode_to_vec()),
        Err(error) => {
            Err(invalid(message_type, locate(message_type, json, "").unwrap_or(error.to_string())))
        }
    }
}

fn invalid(message_type: &MessageDescriptor, reason: impl ToString) -> Error {
    Error::Invalid { name: message_type.full_name().to_owned(), reason: reason.to_string() }
}

/// Google's own types have JSON forms of their own, which an empty value may not have.
fn is_plain(message_type: &MessageDescriptor) -> bool {
    message_type.package_name() != "google.protobuf"
}

fn fill(message: &mut DynamicMessage, within: &mut Vec<MessageDescriptor>) {
    let message_type = message.descriptor();
    within.push(message_type.clone());
    for field in message_type.fields() {
        let Kind::Message(inner) = field.kind() else { continue };
        let wanted = field.containing_oneof().is_none() && !within.contains(&inner);
        if is_plain(&inner) && (wanted || message.has_field(&field)) {
            fill_value(message.get_field_mut(&field), within);
        }
    }
    within.pop();
}

fn fill_value(value: &mut prost_reflect::Value, within: &mut Vec<MessageDescriptor>) {
    use prost_reflect::Value::{List, Map, Message};
    match value {
        Message(inner) if is_plain(&inner.descriptor()) => fill(inner, within),
        List(items) => items.iter_mut().for_each(|item| fill_value(item, within)),
        Map(items) => items.values_mut().for_each(|item| fill_value(item, within)),
        _ => {}
    }
}

/// Names the field that makes `json` invalid, which the parser's own error does not.
fn locate(message_type: &MessageDescriptor, json: &Value, path: &str) -> Option<String> {
    json.as_object().filter(|_| is_plain(message_type))?.iter().find_map(|(key, value)| {
        let field =
            message_type.get_field_by_name(key).or(message_type.get_field_by_json_name(key));
        let Some(field) = field else {
            let names: Vec<String> = message_type.fields().map(|f| f.name().to_owned()).collect();
            let help = suggest(key, names.iter().map(String::as_str));
            return Some(format!("there is no field `{path}{key}`; {help}"));
        };
        let alone = Value::Object([(key.clone(), value.clone())].into_iter().collect());
        let error = DynamicMessage::deserialize(message_type.clone(), alone).err()?;
        let deeper = field.kind().as_message().filter(|_| !field.is_map()).and_then(|inner| {
            let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            items.iter().find_map(|item| locate(inner, item, &format!("{path}{key}.")))
        });
        deeper.or(Some(format!("`{path}{key}`: {error}")))
    })
}
