//! Literal bytes, both ways.

use proptest::prelude::*;
use robot_broker_can::slcan_wire::{self, Parsed};
use robot_broker_can::view::{self, PackageView};
use robot_broker_can::{Crc, Format, Frame, Id, can};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_testing::hex;

fn frames(format: Format, content: &str) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    let id = Id::new(0x10, false).unwrap();
    format.emit(id, 0x0102, 7, &hex(content), |frame| frames.push(frame.data().to_vec()));
    frames
}

#[test]
fn the_three_checksums() {
    assert_eq!(Crc::ALL.map(|crc| crc.of(b"123456789")), [0xcbf43926, 0x0376e6e7, 0xaff19057]);
    assert_eq!(Crc::ALL.map(|crc| crc.of(&hex("089601"))), [0xa14e95a0, 0xca6bf8a2, 0x97df6069]);
}

#[test]
fn a_package_runs_through_frames_of_eight() {
    let expected = ["99fb 0102 0000 0007", "0003 a14e95a0 0896", "01"];
    assert_eq!(frames(Format::default(), "089601"), expected.map(hex));
    assert_eq!(frames(Format::default(), ""), ["99fb 0102 0000 0007", "0000 00000000"].map(hex));
}

#[test]
fn each_piece_has_a_header_with_its_offset() {
    let format = Format { max_chunk: 2.try_into().ok(), ..Format::default() };
    let expected =
        ["99fb 0102 0000 0007", "0003 a14e95a0 0896", "99fb 0102 0002 0007", "0003 a14e95a0 01"];
    assert_eq!(frames(format, "089601"), expected.map(hex));
}

#[test]
fn an_fd_frame_is_padded_to_a_length_that_exists() {
    let format = Format { fd: true, ..Format::default() };
    assert_eq!(frames(format, "089601"), [hex("99fb 0102 0000 0007 0003 a14e95a0 089601 000000")]);
    let lengths = [9, 12, 21, 25, 33, 49, 64].map(|len| {
        Frame::new(Id::new(1, false).unwrap(), &vec![1; len], true).unwrap().data().len()
    });
    assert_eq!(lengths, [12, 12, 24, 32, 48, 64, 64]);
}

#[test]
fn slcan_lines() {
    for (line, id, extended) in [("t010499FB0000", 0x10, false), ("T00000010499FB0000", 0x10, true)]
    {
        let frame = Frame::new(Id::new(id, extended).unwrap(), &hex("99fb0000"), false).unwrap();
        let mut emitted = Vec::new();
        slcan_wire::emit(&frame, &mut emitted);
        assert_eq!(emitted, format!("{line}\r").as_bytes());
        for form in [line.to_owned(), line.replace("FB", "fb"), format!("{line}EA5F")] {
            assert_eq!(slcan_wire::parse(form.as_bytes()), Parsed::Frame(frame));
        }
    }
    for line in ["t010", "t0109", "t01020A", "t8000", "t0101zz", "T200000000", "?"] {
        assert_eq!(slcan_wire::parse(line.as_bytes()), Parsed::Garbled, "{line}");
    }
    assert_eq!(slcan_wire::opening(500_000), b"C\rS6\rO\r");
}

proptest! {
    #[test]
    fn views_agree_with_prost(number: u32, age: u32, content: Vec<u8>, id in 0..0x800_u32, extended: bool) {
        let mut out = Vec::new();
        let view = PackageView { message_type: number, content: &content, max_age_ms: age };
        view.encode(&mut out);
        let package = can::Package { message_type: number, content: content.clone(), max_age_ms: age };
        prop_assert_eq!(&out, &package.encode_to_vec());
        prop_assert_eq!(PackageView::decode(&out), Ok(view));

        let data = &content[..content.len().min(8)];
        let frame = Frame::new(Id::new(id, extended).unwrap(), data, false).unwrap();
        view::encode_frame(&frame, &mut out);
        prop_assert_eq!(&out, &can::Frame { id, data: data.into(), extended, fd: false }.encode_to_vec());
        prop_assert_eq!(view::decode_frame(&out), Ok(frame));
    }
}
