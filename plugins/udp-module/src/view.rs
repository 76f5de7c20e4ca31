//! Reads an encoded `Packet` in place, since the generated decoder allocates for its `data`.

use robot_broker_plugin::protobuf::{Broken, Value, split_field};

/// The fields of a `Packet` that matter for sending.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct PacketView<'a> {
    pub header: &'a [u8],
    /// `module_id`, `host_id`, `code` and `option`.
    pub ids: [u32; 4],
    pub data: &'a [u8],
}

impl<'a> PacketView<'a> {
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self, Broken> {
        let mut view = Self::default();
        while !bytes.is_empty() {
            match split_field(&mut bytes)? {
                (1, Value::Bytes(header)) => view.header = header,
                (number @ 2..=5, Value::Varint(id)) => view.ids[number as usize - 2] = id as u32,
                (6, Value::Bytes(data)) => view.data = data,
                (..=6, _) => return Err(Broken),
                _ => {}
            }
        }
        Ok(view)
    }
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
