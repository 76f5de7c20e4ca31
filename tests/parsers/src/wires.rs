//! The binary wire formats.

use plugin_udp_module::{Packet, UdpModule};
use robot_broker_can::slcan_wire::{self, Parsed};
use robot_broker_can::{Crc, Event, Format, Frame, Id, Reassembler, view};
use robot_broker_plugin::{MessageType, Plugin};
use robot_broker_testing::TestHost;

/// A datagram, and a message for `tx`, which is read in place.
pub fn udp(bytes: &[u8]) {
    use plugin_udp_module::wire::{Frame, OVERHEAD};
    let size = bytes.len().saturating_sub(OVERHEAD);
    if let Ok((frame, _)) = Frame::parse(bytes, size) {
        let mut again = Vec::new();
        frame.emit(size, &mut again).unwrap();
        assert_eq!(Frame::parse(&again, size), Ok((frame, true)));
    }
    // With no `peer`, nothing leaves.
    let mut host = TestHost::start::<UdpModule>(UdpModule::EXAMPLE).unwrap();
    host.queue("tx", &MessageType::of::<Packet>(), None, bytes);
    host.settle();
    let fates =
        ["malformed", "bad_field", "too_long", "send_failed"].map(|name| host.counter(name));
    assert_eq!(fates.iter().sum::<u64>(), 1);
}

/// The CRC, `max_chunk`, and frames that each follow their length. A good package must get
/// through after them.
pub fn can(bytes: &[u8]) {
    let _ = (view::decode_frame(bytes), view::PackageView::decode(bytes));
    let Some((&[crc, chunk], mut rest)) = bytes.split_first_chunk() else { return };
    let max_chunk = u16::from(chunk).try_into().ok();
    let format = Format { crc: Crc::ALL[usize::from(crc % 3)], max_chunk, fd: crc > 127 };
    let (id, mut reassembler) = (Id::new(0x11, false).unwrap(), Reassembler::new(format));
    while let Some(length) = rest.split_off_first() {
        let Some(data) = rest.split_off(..usize::from(length % 65)) else { break };
        reassembler.push(&Frame::new(id, data, data.len() > 8).unwrap(), |_| {});
    }
    reassembler.expire(|_| {});
    let mut packages = Vec::new();
    format.emit(id, 7, 2, b"a good package", |frame| {
        reassembler.push(&frame, |event| {
            if let Event::Package(_, content) = event {
                packages.push(content.to_vec());
            }
        });
    });
    assert_eq!(packages, [b"a good package"]);
}

/// A line from a serial adapter.
pub fn slcan(bytes: &[u8]) {
    if let Parsed::Frame(frame) = slcan_wire::parse(bytes) {
        let mut line = Vec::new();
        slcan_wire::emit(&frame, &mut line);
        assert_eq!(line.pop(), Some(b'\r'));
        assert!(bytes.len() <= slcan_wire::MAX_LINE);
        assert!(bytes[..line.len()].eq_ignore_ascii_case(&line));
    }
}

/// A phone's stream.
pub fn android(bytes: &[u8]) {
    use plugin_android_tcp::wire::{frame, split_frame, values};
    let (mut rest, mut again) = (bytes, Vec::new());
    while let Some((frame_type, payload)) = split_frame(&mut rest) {
        assert!(values(payload).is_none_or(|values| 4 * values.count() < payload.len()));
        let Some(frame) = frame(frame_type, payload) else { return };
        again.extend(frame);
    }
    assert_eq!([&again, rest].concat(), bytes);
}

/// A module's reply.
pub fn modrob(bytes: &[u8]) {
    use plugin_modrob::wire::{Structure, parse_devices};
    if let Ok(found) = Structure::parse(bytes) {
        assert_eq!(found.attributes_by_port().concat(), found.port_attributes);
        let parts = [found.neighbours, found.port_attributes, found.attributes];
        assert_eq!(3 + parts.concat().len(), bytes.len());
    }
    if let Ok(devices) = parse_devices(bytes) {
        assert!(devices.len() < 0x80);
        assert_eq!(devices.iter().map(|one| 3 + one.attributes.len()).sum::<usize>(), bytes.len());
    }
}
