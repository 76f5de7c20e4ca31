//! `device.Frame` read and written in place, without prost's copy of the bytes.

use robot_broker_plugin::protobuf::{Broken, Value, put_field, split_field};

const DATA: u32 = 1;

#[inline]
pub(crate) fn decode(mut message: &[u8]) -> Result<&[u8], Broken> {
    let mut data = &[][..];
    while !message.is_empty() {
        match split_field(&mut message)? {
            (DATA, Value::Bytes(bytes)) => data = bytes,
            (DATA, _) => return Err(Broken),
            _ => {}
        }
    }
    Ok(data)
}

/// Replaces `message`.
#[inline]
pub(crate) fn encode(data: &[u8], message: &mut Vec<u8>) {
    message.clear();
    put_field(DATA, Value::Bytes(data), message);
}
