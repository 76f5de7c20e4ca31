//! `can.Frame` and `can.Package` read and written in place, without prost's copy of the bytes.

use robot_broker_plugin::protobuf::{Value, put_field, split_field};

use crate::{Frame, Id};

/// Both messages have their bytes in this field, and numbers in the others.
const BYTES_FIELD: u32 = 2;

/// A `can.Package` that borrows its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackageView<'a> {
    /// As in the message.
    pub message_type: u32,
    /// As in the message.
    pub content: &'a [u8],
    /// As in the message.
    pub max_age_ms: u32,
}

impl<'a> PackageView<'a> {
    /// Reads an encoded `can.Package`.
    pub fn decode(payload: &'a [u8]) -> Result<Self, &'static str> {
        let ([message_type, _, max_age_ms, _], content) = decode(payload)?;
        Ok(Self { message_type, content, max_age_ms })
    }

    /// Replaces `out` with the encoded `can.Package`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        encode([self.message_type, 0, self.max_age_ms, 0], self.content, out);
    }
}

/// Reads an encoded `can.Frame`.
pub fn decode_frame(payload: &[u8]) -> Result<Frame, &'static str> {
    let ([id, _, extended, fd], data) = decode(payload)?;
    let id = Id::new(id, extended != 0).ok_or("its ID has more than 29 bits")?;
    Frame::new(id, data, fd != 0).ok_or("a frame holds 8 bytes, or 64 with `fd`")
}

/// Replaces `out` with the encoded `can.Frame`.
pub fn encode_frame(frame: &Frame, out: &mut Vec<u8>) {
    let numbers = [frame.id.number(), 0, frame.id.is_extended().into(), frame.is_fd().into()];
    encode(numbers, frame.data(), out);
}

fn decode(mut payload: &[u8]) -> Result<([u32; 4], &[u8]), &'static str> {
    const BROKEN: &str = "its protobuf encoding is broken";
    let (mut numbers, mut bytes) = ([0; 4], &[][..]);
    while !payload.is_empty() {
        match split_field(&mut payload).or(Err(BROKEN))? {
            (BYTES_FIELD, Value::Bytes(content)) => bytes = content,
            (field @ (1 | 3 | 4), Value::Varint(number)) => {
                numbers[field as usize - 1] = number.try_into().or(Err(BROKEN))?;
            }
            (..=3, _) => return Err(BROKEN),
            _ => {}
        }
    }
    Ok((numbers, bytes))
}

fn encode(numbers: [u32; 4], bytes: &[u8], out: &mut Vec<u8>) {
    out.clear();
    for (field, number) in (1..).zip(numbers) {
        if field == BYTES_FIELD && !bytes.is_empty() {
            put_field(field, Value::Bytes(bytes), out);
        } else if number != 0 {
            put_field(field, Value::Varint(number.into()), out);
        }
    }
}
