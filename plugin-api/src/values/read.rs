//! From JSON to a message.

use crate::reflect::prost_reflect::{
    DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, Value,
};
use crate::text::suggest;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value as Json;

use super::{field_name, ros_name, syntax};

/// What is wrong, and the path to it.
struct Misfit {
    path: String,
    why: String,
}

impl Misfit {
    fn expected(what: &str, found: &Json) -> Self {
        let found: String = found.to_string().replace("\\u0000", "").chars().take(40).collect();
        Self { path: String::new(), why: format!("expected {what}, found {found}") }
    }

    fn under(self, step: &str) -> Self {
        Self { path: format!("{step}{}", self.path), ..self }
    }
}

/// Reads a message of a type that is known only at run time.
pub fn read(descriptor: &MessageDescriptor, text: &str) -> Result<DynamicMessage, String> {
    message(descriptor, &syntax::parse(text)?).map_err(|Misfit { path, why }| {
        match path.strip_prefix('.') {
            Some(path) => format!("field `{path}`: {why}"),
            None => why,
        }
    })
}

fn message(descriptor: &MessageDescriptor, json: &Json) -> Result<DynamicMessage, Misfit> {
    let name = || ros_name(descriptor.full_name());
    let expected = || Misfit::expected(&format!("a {} as an object", name()), json);
    let mut message = DynamicMessage::new(descriptor.clone());
    for (key, json) in json.as_object().ok_or_else(expected)? {
        let found = descriptor.get_field_by_name(key);
        match found.or_else(|| descriptor.fields().find(|field| field_name(field) == key)) {
            Some(found) => {
                let value = field(&found, json).map_err(|bad| bad.under(&format!(".{key}")))?;
                message.set_field(&found, value);
            }
            // Only ROS 1 has this one.
            None if key == "seq" && descriptor.full_name() == "std_msgs.Header" => {}
            None => {
                let fields: Vec<_> = descriptor.fields().collect();
                let help = suggest(key, fields.iter().map(field_name));
                let why = format!("{} has no field {key:?}; {help}", name());
                return Err(Misfit { path: String::new(), why });
            }
        }
    }
    Ok(message)
}

fn field(field: &FieldDescriptor, json: &Json) -> Result<Value, Misfit> {
    match field.kind() {
        Kind::Message(entry) if field.is_map() => {
            let (keys, values) = (entry.map_entry_key_field(), entry.map_entry_value_field());
            let entry = |(key, json): (&String, &Json)| {
                let literal =
                    serde_json::from_str(key).ok().filter(|_| keys.kind() != Kind::String);
                let literal = literal.unwrap_or_else(|| key.as_str().into());
                let map_key = single(&keys.kind(), &literal)?.into_map_key();
                let map_key = map_key.ok_or_else(|| Misfit::expected("a key", &literal))?;
                let value =
                    single(&values.kind(), json).map_err(|e| e.under(&format!(".{key}")))?;
                Ok((map_key, value))
            };
            let entries = json.as_object().ok_or_else(|| Misfit::expected("an object", json))?;
            entries.iter().map(entry).collect::<Result<_, _>>().map(Value::Map)
        }
        kind if field.is_list() => {
            let items = json.as_array().ok_or_else(|| Misfit::expected("a list", json))?;
            let item = |(at, json)| single(&kind, json).map_err(|e| e.under(&format!("[{at}]")));
            items.iter().enumerate().map(item).collect::<Result<_, _>>().map(Value::List)
        }
        kind => single(&kind, json),
    }
}

fn single(kind: &Kind, json: &Json) -> Result<Value, Misfit> {
    let (value, what) = match kind {
        Kind::Message(descriptor) => return message(descriptor, json).map(Value::Message),
        Kind::Double => (syntax::float(json).map(Value::F64), "a number"),
        Kind::Float => (syntax::float(json).map(|wide| Value::F32(wide as f32)), "a number"),
        Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => (whole(json).map(Value::I32), "an int32"),
        Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => (whole(json).map(Value::I64), "an int64"),
        Kind::Uint32 | Kind::Fixed32 => (whole(json).map(Value::U32), "a uint32"),
        Kind::Uint64 | Kind::Fixed64 => (whole(json).map(Value::U64), "a uint64"),
        Kind::Bool => (json.as_bool().map(Value::Bool), "true or false"),
        Kind::String => {
            let text = json.as_str().filter(|_| syntax::float(json).is_none());
            (text.map(|text| Value::String(text.to_owned())), "a string")
        }
        Kind::Bytes => {
            let bytes: Option<Vec<u8>> = match json {
                Json::Array(items) => items.iter().map(whole).collect(),
                _ => json.as_str().and_then(|text| BASE64_STANDARD.decode(text).ok()),
            };
            (bytes.map(|bytes| Value::Bytes(bytes.into())), "base64 text")
        }
        Kind::Enum(values) => {
            let named = json.as_str().and_then(|name| values.get_value_by_name(name));
            let number = named.map(|value| value.number()).or_else(|| whole(json));
            (number.map(Value::EnumNumber), "a name or number of the enum")
        }
    };
    value.ok_or_else(|| Misfit::expected(what, json))
}

fn whole<T: TryFrom<i128>>(json: &Json) -> Option<T> {
    json.as_number()?.as_i128()?.try_into().ok()
}
