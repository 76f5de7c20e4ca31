//! Reads an encoded `Packet` in place, since the generated decoder allocates for its `data`.

use robot_broker_plugin::messages::prost::DecodeError;
use robot_broker_plugin::messages::prost::encoding::{self, DecodeContext, WireType};

/// The fields of a `Packet` that matter for sending.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct PacketView<'a> {
    pub header: &'a [u8],
    /// `module_id`, `host_id`, `code` and `option`.
    pub ids: [u32; 4],
    pub data: &'a [u8],
}

impl<'a> PacketView<'a> {
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut view = Self::default();
        while !bytes.is_empty() {
            match encoding::decode_key(&mut bytes)? {
                (1, kind) => view.header = borrow(kind, &mut bytes)?,
                (number @ 2..=5, kind) => {
                    let id = &mut view.ids[number as usize - 2];
                    encoding::uint32::merge(kind, id, &mut bytes, DecodeContext::default())?;
                }
                (6, kind) => view.data = borrow(kind, &mut bytes)?,
                (number, kind) => {
                    encoding::skip_field(kind, number, &mut bytes, DecodeContext::default())?
                }
            }
        }
        Ok(view)
    }
}

fn borrow<'a>(kind: WireType, bytes: &mut &'a [u8]) -> Result<&'a [u8], DecodeError> {
    encoding::check_wire_type(WireType::LengthDelimited, kind)?;
    let mut field = *bytes;
    encoding::skip_field(kind, 0, bytes, DecodeContext::default())?;
    let length = encoding::decode_varint(&mut field)?;
    Ok(&field[..length as usize])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use robot_broker_plugin::messages::prost::Message;

    use super::*;
    use crate::Packet;

    proptest! {
        #[test]
        fn it_reads_what_the_generated_code_writes(header: String, ids: [u32; 4], data: Vec<u8>, checksum_ok: bool) {
            let [module_id, host_id, code, option] = ids;
            let packet = Packet { header, module_id, host_id, code, option, data, checksum_ok };
            let bytes = packet.encode_to_vec();
            let expected = PacketView { header: packet.header.as_bytes(), ids, data: &packet.data };
            prop_assert_eq!(PacketView::decode(&bytes), Ok(expected));
        }

        #[test]
        fn it_takes_whatever_the_generated_code_takes(bytes in prop::collection::vec(0..64_u8, 0..12)) {
            let view = PacketView::decode(&bytes);
            if let Ok(packet) = Packet::decode(&*bytes) {
                prop_assert_eq!(view.map(|view| view.data), Ok(&*packet.data));
            }
        }
    }
}
