//! What a bad bus can do to packages.

use proptest::prelude::*;
use robot_broker_can::{Crc, Event, Fault, Format, Frame, Id, Reassembler};

#[derive(Default)]
struct Receiver {
    reassembler: Reassembler,
    packages: Vec<Vec<u8>>,
    others: Vec<Event<'static>>,
}

impl Receiver {
    fn new(format: Format) -> Self {
        Self { reassembler: Reassembler::new(format), ..Self::default() }
    }

    fn feed(&mut self, frames: &[Frame]) {
        for frame in frames {
            self.reassembler.push(frame, |event| match event {
                Event::Package(_, content) => self.packages.push(content.into()),
                Event::Fault(fault) => self.others.push(Event::Fault(fault)),
                Event::Lost(count) => self.others.push(Event::Lost(count)),
                Event::Rebooted => self.others.push(Event::Rebooted),
            });
        }
    }
}

fn frame(data: &[u8]) -> Frame {
    Frame::new(Id::new(0x11, false).unwrap(), data, false).unwrap()
}

fn cut(format: Format, number: u16, content: &[u8]) -> Vec<Frame> {
    let mut frames = Vec::new();
    format.emit(frame(&[]).id, number, 2, content, |frame| frames.push(frame));
    frames
}

fn plain(number: u16, content: &[u8]) -> Vec<Frame> {
    cut(Format::default(), number, content)
}

fn formats() -> impl Strategy<Value = Format> {
    (0..3_usize, prop_oneof![Just(0), 1..40_u16], any::<bool>()).prop_map(|(crc, chunk, fd)| {
        Format { crc: Crc::ALL[crc], max_chunk: chunk.try_into().ok(), fd }
    })
}

/// Mostly the bytes that headers are made of.
fn tricky_content() -> impl Strategy<Value = Vec<u8>> {
    let pair = prop_oneof![Just([0x99, 0xfb]), Just([0, 0]), any::<[u8; 2]>()];
    prop::collection::vec(pair, 0..100).prop_map(|pairs| pairs.concat())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn any_content_comes_through(format in formats(), contents in prop::collection::vec(tricky_content(), 1..4)) {
        let mut receiver = Receiver::new(format);
        for (number, content) in (500..).zip(&contents) {
            receiver.feed(&cut(format, number, content));
        }
        prop_assert_eq!(receiver.packages, contents);
        prop_assert_eq!(receiver.others, []);
    }

    #[test]
    fn a_bad_frame_costs_only_its_own_package(
        format in formats(),
        victim: Vec<u8>,
        next in prop::collection::vec(any::<u8>(), 1..60),
        which: prop::sample::Index,
        bit: prop::sample::Index,
        harm in 0..3,
    ) {
        let mut frames = cut(format, 7, &victim);
        let at = which.index(frames.len());
        match harm {
            0 => drop(frames.remove(at)),
            1 => frames.insert(at, frames[at]),
            _ => {
                let bit = bit.index(frames[at].data().len() * 8);
                frames[at].data_mut()[bit / 8] ^= 1 << (bit % 8);
            }
        }
        let mut receiver = Receiver::new(format);
        receiver.feed(&frames);
        receiver.feed(&cut(format, 8, &next));
        prop_assert_eq!(receiver.packages.pop(), Some(next));
        // No CRC covers the length, and `Stm32` cannot tell trailing zeros from its own padding.
        let covered = |content: &Vec<u8>| {
            let word = if format.crc == Crc::Stm32 { 4 } else { 1 };
            [content.clone(), vec![0; content.len().next_multiple_of(word) - content.len()]].concat()
        };
        prop_assert!(receiver.packages.len() <= 1);
        prop_assert!(receiver.packages.iter().all(|package| covered(package) == covered(&victim)));
    }
}

#[test]
fn noise_before_a_header_is_counted() {
    let mut receiver = Receiver::default();
    receiver.feed(&[frame(b"noise"), frame(&[]), frame(&[0x99]), frame(&[0x99, 0xfb])]);
    receiver.feed(&plain(0, b"hello"));
    assert_eq!(receiver.packages, [b"hello"]);
    assert_eq!(receiver.others[..3], [Event::Fault(Fault::Noise); 3]);
    assert_eq!(receiver.others.len(), 4);
}

#[test]
fn a_whole_package_inside_content_is_content() {
    let inner: Vec<u8> = plain(9000, b"0123456789").iter().flat_map(Frame::data).copied().collect();
    let content = [b"..", &inner[..], b"and more"].concat();
    let mut receiver = Receiver::default();
    receiver.feed(&plain(0, &content));
    assert_eq!((receiver.packages, receiver.others), (vec![content], vec![]));
}

#[test]
fn firmware_may_pad_every_frame_to_eight() {
    let pad = |short: &Frame| frame(&[short.data(), &[0xaa; 8]].concat()[..8]);
    let mut receiver = Receiver::default();
    receiver.feed(&plain(0, &[1; 200])[..3]);
    receiver.feed(&plain(1, b"hello").iter().map(pad).collect::<Vec<_>>());
    assert_eq!(receiver.packages, [b"hello"]);
    assert_eq!(receiver.others, [Event::Fault(Fault::Incomplete)]);
}

#[test]
fn a_half_package_that_timed_out_is_not_finished_later() {
    let (mut receiver, frames) = (Receiver::default(), plain(0, b"full speed ahead"));
    receiver.feed(&frames[..3]);
    let mut events = Vec::new();
    receiver.reassembler.expire(|event| events.push(event == Event::Fault(Fault::TimedOut)));
    receiver.feed(&frames[3..]);
    assert_eq!((events, receiver.packages.len()), (vec![true], 0));
}

#[test]
fn numbers_tell_a_wrap_from_a_loss_and_a_reboot() {
    let mut receiver = Receiver::default();
    for number in [65534, 65535, 0, 1, 4, 0, 1, 1000, 40000, 1] {
        receiver.feed(&plain(number, b"x"));
    }
    assert_eq!(receiver.packages.len(), 10);
    use Event::{Lost, Rebooted};
    assert_eq!(receiver.others, [Lost(2), Rebooted, Lost(998), Rebooted, Rebooted]);
}

#[test]
fn a_doubled_fd_frame_is_delivered_once() {
    let format = Format { fd: true, ..Format::default() };
    let mut receiver = Receiver::new(format);
    receiver.feed(&cut(format, 3, b"hi").repeat(2));
    assert_eq!(receiver.packages, [b"hi"]);
    assert_eq!(receiver.others, [Event::Fault(Fault::Duplicate)]);
}

#[test]
fn the_largest_package_fits() {
    let content = [0x99, 0xfb, 0, 0, 0, 0, 0, 1].repeat(8192)[1..].to_vec();
    let mut receiver = Receiver::default();
    receiver.feed(&plain(0, &content));
    assert_eq!(receiver.packages, [content]);
}

#[test]
fn the_likeness_of_an_empty_package_at_the_end_of_a_piece_is_content() {
    let format = Format { max_chunk: 17.try_into().ok(), ..Format::default() };
    let content = [&[1, 2, 0x99, 0xfb][..], &[0; 13], &[7; 20]].concat();
    let mut receiver = Receiver::new(format);
    receiver.feed(&cut(format, 500, &content));
    assert_eq!((receiver.packages, receiver.others), (vec![content], vec![]));
}

#[test]
fn a_header_that_stands_in_for_a_lost_last_frame_still_begins_its_package() {
    let (mut receiver, frames) = (Receiver::default(), plain(7, &[0, 0, 0x99]));
    receiver.feed(&frames[..2]);
    receiver.feed(&plain(8, b"next"));
    assert_eq!(receiver.packages, [&[0, 0, 0x99][..], b"next"]);
}
