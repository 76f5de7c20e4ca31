//! Encoded protobuf, field by field, for a plugin that must not build a message to read or write it.
//!
//! This is the only user of prost's `encoding` module, which prost hides and may change.
//!
//! ```
//! use robot_broker_plugin::protobuf::{Value, put_field, split_field};
//!
//! let mut message = Vec::new();
//! put_field(1, Value::Varint(150), &mut message);
//! put_field(2, Value::Bytes(b"hi"), &mut message);
//! assert_eq!(message, b"\x08\x96\x01\x12\x02hi");
//!
//! let mut rest = message.as_slice();
//! assert_eq!(split_field(&mut rest), Ok((1, Value::Varint(150))));
//! assert_eq!(split_field(&mut rest), Ok((2, Value::Bytes(b"hi"))));
//! assert!(rest.is_empty());
//! ```

use std::fmt;

use crate::messages::prost::encoding::{self, DecodeContext};

/// How a value is laid out, which is all that a field's key says of its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireType {
    /// An integer, a boolean or an enum.
    Varint = 0,
    /// A double, or a fixed integer of 64 bits.
    Fixed64 = 1,
    /// A length, and then text, bytes, a message or packed numbers.
    Bytes = 2,
    /// A float, or a fixed integer of 32 bits.
    Fixed32 = 5,
}

/// One occurrence of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// See [`WireType::Varint`].
    Varint(u64),
    /// The bits of a [`WireType::Fixed64`].
    Fixed64(u64),
    /// The content of a [`WireType::Bytes`].
    Bytes(&'a [u8]),
    /// The bits of a [`WireType::Fixed32`].
    Fixed32(u32),
    /// A group of proto2. It is skipped when read, and never written.
    Group,
}

/// The bytes are no protobuf, or a field has another wire type than its definition gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

impl fmt::Display for Broken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("its protobuf encoding is broken")
    }
}

impl std::error::Error for Broken {}

/// Takes the first field off `message`, and gives its number and value. Fields come in any order:
/// the last occurrence of one wins, except that those of a message are merged.
#[inline]
pub fn split_field<'a>(message: &mut &'a [u8]) -> Result<(u32, Value<'a>), Broken> {
    let (number, wire_type) = encoding::decode_key(message).or(Err(Broken))?;
    let wire_type = match wire_type {
        encoding::WireType::Varint => WireType::Varint,
        encoding::WireType::SixtyFourBit => WireType::Fixed64,
        encoding::WireType::LengthDelimited => WireType::Bytes,
        encoding::WireType::ThirtyTwoBit => WireType::Fixed32,
        group => {
            let skipped = encoding::skip_field(group, number, message, DecodeContext::default());
            return skipped.map(|()| (number, Value::Group)).or(Err(Broken));
        }
    };
    Ok((number, split_value(wire_type, message)?))
}

/// Takes a value that has no key off `bytes`, as in a packed field.
#[inline]
pub fn split_value<'a>(wire_type: WireType, bytes: &mut &'a [u8]) -> Result<Value<'a>, Broken> {
    Ok(match wire_type {
        WireType::Varint => Value::Varint(encoding::decode_varint(bytes).or(Err(Broken))?),
        WireType::Fixed64 => Value::Fixed64(u64::from_le_bytes(split_array(bytes)?)),
        WireType::Fixed32 => Value::Fixed32(u32::from_le_bytes(split_array(bytes)?)),
        WireType::Bytes => {
            let length = encoding::decode_varint(bytes).or(Err(Broken))?;
            Value::Bytes(bytes.split_off(..length.try_into().or(Err(Broken))?).ok_or(Broken)?)
        }
    })
}

#[inline]
fn split_array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Broken> {
    let (first, rest) = bytes.split_first_chunk().ok_or(Broken)?;
    *bytes = rest;
    Ok(*first)
}

/// Appends a field.
#[inline]
pub fn put_field(number: u32, value: Value<'_>, out: &mut Vec<u8>) {
    let wire_type = match value {
        Value::Varint(_) => WireType::Varint,
        Value::Fixed64(_) => WireType::Fixed64,
        Value::Bytes(_) => WireType::Bytes,
        Value::Fixed32(_) => WireType::Fixed32,
        Value::Group => return,
    };
    put_key(number, wire_type, out);
    put_value(value, out);
}

/// Appends a value that has no key, as in a packed field.
#[inline]
pub fn put_value(value: Value<'_>, out: &mut Vec<u8>) {
    match value {
        Value::Varint(number) => encoding::encode_varint(number, out),
        Value::Fixed64(bits) => out.extend_from_slice(&bits.to_le_bytes()),
        Value::Fixed32(bits) => out.extend_from_slice(&bits.to_le_bytes()),
        Value::Bytes(bytes) => {
            encoding::encode_varint(bytes.len() as u64, out);
            out.extend_from_slice(bytes);
        }
        Value::Group => {}
    }
}

/// Appends a message or a packed field whose length is known only once `write` has appended its
/// content.
#[inline]
pub fn put_nested<R>(number: u32, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> R) -> R {
    put_key(number, WireType::Bytes, out);
    let start = out.len();
    let result = write(out);
    let end = out.len();
    encoding::encode_varint((end - start) as u64, out);
    let prefix = out.len() - end;
    out[start..].rotate_right(prefix);
    result
}

#[inline]
fn put_key(number: u32, wire_type: WireType, out: &mut Vec<u8>) {
    encoding::encode_varint(u64::from(number) << 3 | wire_type as u64, out);
}
