//! The packets captured from the original programs, both ways.

use plugin_udp_module::wire::{Error, Frame};
use proptest::prelude::*;
use robot_broker_testing::hex;

const WITH_DATA: &str =
    "4d5347 00 d4 01 02 00000000000000000000803f0000000000000000000000000000803f00000000 1c00 81";
const NO_DATA: &str =
    "4d5347 00 d4 01 02 0080819adbd4550000404936b1fd7f000068fc9276ed7f000001840000000000 0080 81";
const HI: &str =
    "524551 02 09 07 05 6869000000000000000000000000000000000000000000000000000000000000 0200 0a";

fn emit(frame: Frame<'_>) -> Vec<u8> {
    let mut datagram = Vec::new();
    frame.emit(32, &mut datagram).unwrap();
    datagram
}

#[test]
fn a_modules_packet_has_28_bytes_and_a_wrong_checksum() {
    let mut datagram = hex(WITH_DATA);
    let (frame, right) = Frame::parse(&datagram, 32).unwrap();
    assert_eq!(
        (frame, right),
        (Frame { header: *b"MSG", ids: [0, 0xd4, 1, 2], data: &datagram[7..35] }, false)
    );
    let emitted = emit(frame);
    datagram[41] = 0xcb;
    assert_eq!(emitted, datagram);
}

#[test]
fn uninitialised_bytes_are_no_data_and_are_not_passed_on() {
    let datagram = hex(NO_DATA);
    let (frame, _) = Frame::parse(&datagram, 32).unwrap();
    assert_eq!(emit(frame), hex(&format!("4d5347 00 d4 01 02 {} 0000 d7", "00".repeat(32))));
}

#[test]
fn the_packet_that_the_module_accepted() {
    let frame = Frame { header: *b"REQ", ids: [2, 9, 7, 5], data: b"hi" };
    assert_eq!(emit(frame), hex(HI));
    assert_eq!(Frame::parse(&hex(HI), 32), Ok((frame, true)));
}

#[test]
fn errors_name_the_cause() {
    assert_eq!(Frame::parse(&[0; 74], 32), Err(Error::Size(74)));
    assert_eq!(
        Frame::parse(&[], 32).unwrap_err().to_string(),
        "it is too short for any `buffer_size`"
    );
    assert_eq!(Frame::parse(&[0xff; 42], 32), Err(Error::Header([0xff; 3])));
    let long = Frame { header: *b"REQ", ids: [0; 4], data: &[1; 33] };
    assert_eq!(long.emit(32, &mut Vec::new()), Err(Error::TooLong(33)));
}

proptest! {
    #[test]
    fn what_is_emitted_parses_back(ids: [u8; 4], data: Vec<u8>, spare in 0..300_usize) {
        let (frame, mut datagram) = (Frame { header: *b"ABC", ids, data: &data }, Vec::new());
        frame.emit(data.len() + spare, &mut datagram).unwrap();
        prop_assert_eq!(Frame::parse(&datagram, data.len() + spare), Ok((frame, true)));
    }
}
