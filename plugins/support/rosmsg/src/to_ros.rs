//! Protobuf to ROS 1 bytes. Protobuf's fields come in any order, so each ROS field looks for its own.

use robot_broker_plugin::MAX_MESSAGE_BYTES;
use robot_broker_plugin::protobuf::{Value, WireType, split_field, split_value};

use crate::codec::{Codec, Form, Malformed, Slot};
use crate::from_ros::{OUT_OF_RANGE, TOO_LARGE};
use crate::scalar::Scalar;
use crate::spec::Count;

const BROKEN: Malformed = Malformed::new("the protobuf encoding is broken");
const WRONG_LENGTH: Malformed = Malformed::new("ROS has a fixed array of another length here");

#[derive(Clone, Copy)]
enum Item<'a> {
    Bits(WireType, u64),
    Delimited(&'a [u8]),
}

pub(crate) fn message(codec: &Codec, protobuf: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    codec.slots.iter().try_for_each(|slot| {
        let written = if slot.count == Count::One {
            single(slot, protobuf, out)
        } else {
            array(slot, protobuf, out)
        };
        written.map_err(|error| error.within(slot))
    })
}

/// The last occurrence wins, except that the occurrences of a message are merged.
fn single(slot: &Slot, protobuf: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    let (mut last, mut merged) = (None, Vec::new());
    each_item(slot, protobuf, |item| {
        if let (Form::Message(_), Some(Item::Delimited(earlier))) = (&slot.form, last.replace(item))
        {
            merged.extend_from_slice(earlier);
        }
        Ok(())
    })?;
    if let Some(Item::Delimited(bytes)) = last.filter(|_| !merged.is_empty()) {
        merged.extend_from_slice(bytes);
        last = Some(Item::Delimited(&merged));
    }
    element(&slot.form, last.unwrap_or(blank(&slot.form)), out)
}

fn array(slot: &Slot, protobuf: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    let (start, mut count) = (out.len(), 0);
    if slot.count == Count::Variable {
        out.extend_from_slice(&[0; 4]);
    }
    each_item(slot, protobuf, |item| {
        if let (Form::Scalar(scalar), Item::Delimited(mut packed)) = (&slot.form, item) {
            while !packed.is_empty() {
                count += 1;
                let value = split_value(scalar.wire_type(), &mut packed).or(Err(BROKEN))?;
                element(&slot.form, item_of(value)?, out)?;
            }
            return Ok(());
        }
        count += 1;
        element(&slot.form, item, out)
    })?;
    match slot.count {
        Count::Fixed(length) if count == 0 => {
            (0..length).try_for_each(|_| element(&slot.form, blank(&slot.form), out))
        }
        Count::Fixed(length) if count == length => Ok(()),
        Count::Fixed(_) => Err(WRONG_LENGTH),
        _ => {
            out[start..][..4].copy_from_slice(&(count as u32).to_le_bytes());
            Ok(())
        }
    }
}

fn blank(form: &Form) -> Item<'static> {
    match form {
        Form::Scalar(scalar) => Item::Bits(scalar.wire_type(), 0),
        _ => Item::Delimited(&[]),
    }
}

fn element(form: &Form, item: Item, out: &mut Vec<u8>) -> Result<(), Malformed> {
    match (form, item) {
        (Form::Scalar(scalar), Item::Bits(wire_type, bits)) if wire_type == scalar.wire_type() => {
            write_scalar(*scalar, bits, out)?;
        }
        (Form::Message(codec), Item::Delimited(bytes)) => message(codec, bytes, out)?,
        (Form::Bytes(Some(length)), Item::Delimited([])) => out.resize(out.len() + length, 0),
        (Form::Bytes(Some(length)), Item::Delimited(bytes)) if bytes.len() != *length => {
            return Err(WRONG_LENGTH);
        }
        (Form::Bytes(Some(_)), Item::Delimited(bytes)) => out.extend_from_slice(bytes),
        (Form::Text | Form::Bytes(None), Item::Delimited(bytes)) => {
            out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
            out.extend_from_slice(bytes);
        }
        _ => return Err(BROKEN),
    }
    if out.len() > MAX_MESSAGE_BYTES { Err(TOO_LARGE) } else { Ok(()) }
}

fn write_scalar(scalar: Scalar, bits: u64, out: &mut Vec<u8>) -> Result<(), Malformed> {
    let bits = scalar.ros_bits(bits).ok_or(OUT_OF_RANGE)?;
    out.extend_from_slice(&bits.to_le_bytes()[..scalar.ros_size()]);
    Ok(())
}

fn each_item<'a>(
    slot: &Slot,
    mut protobuf: &'a [u8],
    mut each: impl FnMut(Item<'a>) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    while !protobuf.is_empty() {
        let (number, value) = split_field(&mut protobuf).or(Err(BROKEN))?;
        let item = item_of(value)?;
        if Some(number) == slot.number {
            each(item)?;
        }
    }
    Ok(())
}

fn item_of(value: Value) -> Result<Item, Malformed> {
    Ok(match value {
        Value::Varint(bits) => Item::Bits(WireType::Varint, bits),
        Value::Fixed32(bits) => Item::Bits(WireType::Fixed32, bits.into()),
        Value::Fixed64(bits) => Item::Bits(WireType::Fixed64, bits),
        Value::Bytes(bytes) => Item::Delimited(bytes),
        Value::Group => return Err(BROKEN),
    })
}
