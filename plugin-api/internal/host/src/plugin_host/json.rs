//! `json/1`: messages as JSON, and fields of JSON by path.
//!
//! Each `unsafe` block rests on the ABI's contract, as in [`calls`](super::calls).

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use robot_broker_abi::text_ext::Json;
use robot_broker_abi::{self as abi, Bytes, Host};
use robot_broker_reflect::{MessageDescriptor, describe, from_json, to_json};
use serde_json::{Value, json};

use super::calls::{Call, current};
use crate::held_bytes::HeldBytes;

pub(crate) static JSON: Json =
    Json { decode, encode, number, text, set_number, set_text, set_json, error };

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Default)]
pub(super) struct Converter {
    /// By port, and for an input of any type by source too.
    types: HashMap<(u32, u32), MessageDescriptor>,
    held: HeldBytes,
    error: String,
}

impl Converter {
    /// Ends a callback.
    pub fn release(&mut self) {
        self.held.clear();
    }
}

impl Call<'_> {
    fn hold_bytes(&mut self, bytes: impl Into<Vec<u8>>) -> Bytes {
        self.inner.ends_run = true;
        self.inner.converter.get_or_insert_default().held.hold(bytes)
    }

    fn message_type(&mut self, port: u32) -> Result<&MessageDescriptor> {
        let declared = self.inner.description.ports.get(port as usize).ok_or("no such port")?;
        let (source, message_type) = match &declared.message_type {
            Some(message_type) => (abi::NONE, message_type),
            None => {
                let source = self.inner.stop.source_or(self.env.outside.source(self.source));
                (self.source, &source.ok_or("the port has no type of its own")?.message_type)
            }
        };
        Ok(match self.inner.converter.get_or_insert_default().types.entry((port, source)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(describe(&message_type.name, &message_type.descriptor)?)
            }
        })
    }
}

fn steps(path: &str) -> impl Iterator<Item = &str> {
    path.split('.').filter(|step| !step.is_empty())
}

fn field(json: &[u8], path: &str) -> Result<Option<Value>> {
    Ok(steps(path).try_fold(serde_json::from_slice(json)?, |mut outer: Value, step| {
        let inner = match step.parse::<usize>() {
            Ok(index) if outer.is_array() => outer.get_mut(index),
            _ => outer.get_mut(step),
        };
        inner.map(Value::take)
    }))
}

fn with_field(json: &[u8], path: &str, value: Value) -> Result<String> {
    let mut whole = if json.is_empty() { Value::Null } else { serde_json::from_slice(json)? };
    let mut place = &mut whole;
    for step in steps(path) {
        let index = step.parse::<usize>();
        if place.is_null() {
            *place = if index.is_ok() { json!([]) } else { json!({}) };
        }
        place = match (place, index) {
            (Value::Object(fields), _) => fields.entry(step).or_insert(Value::Null),
            (Value::Array(items), Ok(index)) if index <= items.len() => {
                items.resize(items.len().max(index + 1), Value::Null);
                &mut items[index]
            }
            _ => return Err(format!("`{path}` cannot be reached at `{step}`").into()),
        };
    }
    *place = value;
    Ok(whole.to_string())
}

/// Does `work`, and writes its result to `out` or keeps its error.
///
/// # Safety
/// `host` is being lent on this thread, and `out` can be written.
unsafe fn attempt<T>(
    host: *const Host,
    out: *mut T,
    work: impl FnOnce(&mut Call<'_>) -> Result<T>,
) -> bool {
    // SAFETY: promised by the caller.
    let call = unsafe { current(host) };
    // SAFETY: likewise.
    let result = work(call).map(|value| unsafe { out.write(value) });
    result
        .map_err(|why| call.inner.converter.get_or_insert_default().error = why.to_string())
        .is_ok()
}

unsafe extern "C" fn decode(host: *const Host, port: u32, payload: Bytes, out: *mut Bytes) -> bool {
    // SAFETY: the ABI's contract.
    unsafe {
        attempt(host, out, |call| {
            let json = to_json(call.message_type(port)?, payload.as_slice())?;
            Ok(call.hold_bytes(json.to_string()))
        })
    }
}

unsafe extern "C" fn encode(host: *const Host, port: u32, json: Bytes, out: *mut Bytes) -> bool {
    // SAFETY: the ABI's contract.
    unsafe {
        attempt(host, out, |call| {
            let payload =
                from_json(call.message_type(port)?, &serde_json::from_slice(json.as_slice())?)?;
            Ok(call.hold_bytes(payload))
        })
    }
}

unsafe extern "C" fn number(host: *const Host, json: Bytes, path: Bytes, out: *mut f64) -> bool {
    // SAFETY: the ABI's contract.
    unsafe {
        attempt(host, out, |_| {
            let path = path.as_text();
            let Some(found) = field(json.as_slice(), &path)? else { return Ok(*out) };
            let number = found.as_f64().or_else(|| found.as_str()?.parse().ok());
            let number = number.or(found.as_bool().map(f64::from));
            Ok(number.ok_or_else(|| format!("`{path}` is no number"))?)
        })
    }
}

unsafe extern "C" fn text(host: *const Host, json: Bytes, path: Bytes, out: *mut Bytes) -> bool {
    // SAFETY: the ABI's contract.
    unsafe {
        attempt(host, out, |call| {
            Ok(match field(json.as_slice(), &path.as_text())? {
                Some(Value::String(text)) => call.hold_bytes(text),
                Some(other) => call.hold_bytes(other.to_string()),
                None => *out,
            })
        })
    }
}

/// # Safety
/// The arguments keep the contract of [`Json::set_number`].
unsafe fn set(host: *const Host, json: *mut Bytes, path: Bytes, value: Result<Value>) -> bool {
    // SAFETY: promised by the caller.
    unsafe {
        attempt(host, json, |call| {
            Ok(call.hold_bytes(with_field((*json).as_slice(), &path.as_text(), value?)?))
        })
    }
}

unsafe extern "C" fn set_number(
    host: *const Host,
    json: *mut Bytes,
    path: Bytes,
    value: f64,
) -> bool {
    // A whole number is written as one, so that it fits an integer field too.
    let value = match value {
        _ if (value as i64) as f64 == value => json!(value as i64),
        _ if value.is_finite() => json!(value),
        _ => json!(value.to_string().replace("inf", "Infinity")),
    };
    // SAFETY: the ABI's contract.
    unsafe { set(host, json, path, Ok(value)) }
}

unsafe extern "C" fn set_text(
    host: *const Host,
    json: *mut Bytes,
    path: Bytes,
    text: Bytes,
) -> bool {
    // SAFETY: the ABI's contract.
    unsafe { set(host, json, path, Ok(text.as_text().into())) }
}

unsafe extern "C" fn set_json(
    host: *const Host,
    json: *mut Bytes,
    path: Bytes,
    part: Bytes,
) -> bool {
    // SAFETY: the ABI's contract.
    unsafe { set(host, json, path, serde_json::from_slice(part.as_slice()).map_err(Into::into)) }
}

unsafe extern "C" fn error(host: *const Host) -> Bytes {
    // SAFETY: the ABI's contract.
    let converter = unsafe { current(host) }.inner.converter.get_or_insert_default();
    converter.held.hold(converter.error.clone())
}
