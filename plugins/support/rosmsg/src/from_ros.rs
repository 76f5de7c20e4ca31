//! ROS 1 bytes to protobuf. ROS is little-endian, and strings and arrays start with a u32 count.

use robot_broker_plugin::MAX_MESSAGE_BYTES;
use robot_broker_plugin::protobuf::{Value, WireType, put_field, put_nested, put_value};

use crate::codec::{Codec, Form, Malformed, Slot};
use crate::scalar::Scalar;
use crate::spec::Count;

const MAX_EMPTY: usize = 1024;
const SHORT: Malformed = Malformed::new("the message ends too soon");
pub(crate) const OUT_OF_RANGE: Malformed =
    Malformed::new("the number does not fit the other side's type");
pub(crate) const TOO_LARGE: Malformed =
    Malformed::new("the message grows beyond the broker's limit");

pub(crate) fn message(codec: &Codec, ros: &mut &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    codec
        .slots
        .iter()
        .try_for_each(|slot| field(slot, ros, out).map_err(|error| error.within(slot)))
}

fn field(slot: &Slot, ros: &mut &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    let Some(number) = slot.number else { return little_endian(ros, 4).map(drop) };
    let count = match slot.count {
        Count::One => 1,
        Count::Fixed(count) => count,
        Count::Variable => little_endian(ros, 4)? as usize,
    };
    match &slot.form {
        Form::Scalar(scalar) if slot.count == Count::One => {
            let bits = read_scalar(*scalar, ros)?;
            if bits != 0 {
                put_field(number, value(*scalar, bits), out);
            }
            Ok(())
        }
        Form::Scalar(_) if count == 0 => Ok(()),
        Form::Scalar(scalar) => delimited(number, out, |out| {
            (0..count).try_for_each(|_| {
                read_scalar(*scalar, ros).map(|bits| put_value(value(*scalar, bits), out))
            })
        }),
        // Empty messages take no ROS bytes, so four bytes could claim billions of them.
        _ if count > ros.len() + MAX_EMPTY => Err(SHORT),
        form => (0..count).try_for_each(|_| delimited(number, out, |out| element(form, ros, out))),
    }
}

fn element(form: &Form, ros: &mut &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    let length = match form {
        Form::Message(codec) => return message(codec, ros, out),
        Form::Bytes(Some(length)) => *length,
        _ => little_endian(ros, 4)? as usize,
    };
    let bytes = ros.split_off(..length).ok_or(SHORT)?;
    match form {
        // A ROS string may hold any bytes, a protobuf one only UTF-8.
        Form::Text => out.extend_from_slice(String::from_utf8_lossy(bytes).as_bytes()),
        _ => out.extend_from_slice(bytes),
    }
    Ok(())
}

/// Writes a field whose length is known only afterwards.
fn delimited(
    number: u32,
    out: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    put_nested(number, out, |out| {
        write(out)?;
        if out.len() > MAX_MESSAGE_BYTES { Err(TOO_LARGE) } else { Ok(()) }
    })
}

fn read_scalar(scalar: Scalar, ros: &mut &[u8]) -> Result<u64, Malformed> {
    scalar.proto_bits(little_endian(ros, scalar.ros_size())?).ok_or(OUT_OF_RANGE)
}

fn value(scalar: Scalar, bits: u64) -> Value<'static> {
    match scalar.wire_type() {
        WireType::Fixed32 => Value::Fixed32(bits as u32),
        WireType::Fixed64 => Value::Fixed64(bits),
        _ => Value::Varint(bits),
    }
}

fn little_endian(bytes: &mut &[u8], size: usize) -> Result<u64, Malformed> {
    let mut word = [0; 8];
    word[..size].copy_from_slice(bytes.split_off(..size).ok_or(SHORT)?);
    Ok(u64::from_le_bytes(word))
}
