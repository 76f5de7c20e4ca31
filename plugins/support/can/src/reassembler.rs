//! From one device's frames to its packages.
//!
//! A frame that begins with `99 fb` may start a package or may be content, and after a lost frame
//! only the checksum can tell. So every such frame starts an attempt of its own, and all attempts
//! read on side by side. No good package has to wait for a broken one to give up.

use serde::{Deserialize, Serialize};

use crate::attempt::{Attempt, Progress};
use crate::package::MAGIC;
use crate::{Crc, Format, Frame, Header};

const MAX_ATTEMPTS: usize = 8;
/// Packet numbers this close count as a sequence.
const NEAR: u16 = 64;
/// How many packages in a row must pass another CRC before that is believed.
const CRC_EVIDENCE: u8 = 3;

/// What a frame brought about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// A whole package with a right checksum: its type number and content.
    Package(u16, &'a [u8]),
    /// Something was dropped.
    Fault(Fault),
    /// The packet numbers skip this many packages.
    Lost(u16),
    /// The packet numbers start again.
    Rebooted,
}

/// Why something was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// A frame that belongs to no package.
    Noise,
    /// A package with a wrong checksum.
    Crc,
    /// A package that another cut short.
    Incomplete,
    /// A package whose rest never came.
    TimedOut,
    /// A later piece of a package whose start is missing.
    StrayPiece,
    /// A package of one frame that came twice.
    Duplicate,
}

/// Puts the packages of one CAN ID together. Its buffers are reused, so frames cost no allocation.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reassembler {
    format: Format,
    /// The first `live` are in use, oldest first.
    attempts: Vec<Attempt>,
    live: usize,
    frames: u64,
    next_number: Option<u16>,
    /// The last package, if it filled one frame and is recent.
    lone: Option<Header>,
    other_crc: Option<(Crc, u8)>,
}

impl Reassembler {
    /// One that has seen nothing.
    pub fn new(format: Format) -> Self {
        Self { format, ..Self::default() }
    }

    /// Reads the next frame.
    pub fn push(&mut self, frame: &Frame, mut report: impl FnMut(Event)) {
        self.frames += 1;
        if frame.data().starts_with(&MAGIC) {
            self.begin();
        } else if self.live == 0 {
            return report(Event::Fault(Fault::Noise));
        }
        for attempt in &mut self.attempts[..self.live] {
            attempt.feed(&self.format, frame);
        }
        // A later piece inside another attempt is that one's own, or else its content.
        for at in (1..self.live).rev() {
            if self.attempts[at].progress == Progress::Failed(Fault::StrayPiece) {
                self.remove(at);
            }
        }
        self.settle(&mut report);
    }

    /// Whether [`Self::expire`] has anything to do.
    pub fn is_waiting(&self) -> bool {
        self.live > 0 || self.lone.is_some()
    }

    /// Gives up on half packages, because the device has paused for too long.
    pub fn expire(&mut self, mut report: impl FnMut(Event)) {
        while self.live > 0 {
            self.attempts[0].progress = Progress::Failed(Fault::TimedOut);
            self.settle(&mut report);
        }
        self.lone = None;
    }

    /// The CRC that the latest packages would all have passed, though they failed the chosen one.
    pub fn likely_crc(&self) -> Option<Crc> {
        self.other_crc.filter(|(_, count)| *count >= CRC_EVIDENCE).map(|(crc, _)| crc)
    }

    fn begin(&mut self) {
        if self.live == MAX_ATTEMPTS {
            // The oldest and the newest are the likeliest to be real.
            self.remove(1);
        }
        if self.live == self.attempts.len() {
            self.attempts.push(Attempt::default());
        }
        self.attempts[self.live].reset(self.frames);
        self.live += 1;
    }

    fn remove(&mut self, at: usize) {
        self.attempts[at..self.live].rotate_left(1);
        self.live -= 1;
    }

    fn settle(&mut self, report: &mut impl FnMut(Event)) {
        while let [oldest, younger @ ..] = &self.attempts[..self.live] {
            match oldest.progress {
                Progress::Whole => {
                    let end = oldest.first_frame + oldest.frames - u64::from(oldest.ended_in_magic);
                    self.deliver(report);
                    // Attempts that began inside it were content.
                    self.remove(0);
                    while self.live > 0 && self.attempts[0].first_frame < end {
                        self.remove(0);
                    }
                    continue;
                }
                Progress::Failed(fault) => {
                    if fault == Fault::Crc {
                        self.try_other_crcs();
                    }
                    report(Event::Fault(fault));
                }
                Progress::Reading if younger.iter().any(|young| overrules(young, oldest)) => {
                    report(Event::Fault(Fault::Incomplete));
                }
                Progress::Reading => break,
            }
            self.remove(0);
        }
    }

    fn deliver(&mut self, report: &mut impl FnMut(Event)) {
        let attempt = &self.attempts[0];
        let Some(header) = attempt.header else { return };
        let lone = Some(header).filter(|_| attempt.frames == 1);
        if std::mem::replace(&mut self.lone, lone) == Some(header) {
            return report(Event::Fault(Fault::Duplicate));
        }
        let expected = self.next_number.replace(header.number.wrapping_add(1));
        match expected.map_or(0, |expected| header.number.wrapping_sub(expected)) {
            0 => {}
            gap if gap > NEAR && (header.number < NEAR || gap > u16::MAX / 2) => {
                report(Event::Rebooted)
            }
            gap => report(Event::Lost(gap)),
        }
        // `Mpeg2` and `Stm32` agree on empty content, so it proves nothing.
        if !attempt.content.is_empty() {
            self.other_crc = None;
        }
        report(Event::Package(header.message_type, &attempt.content));
    }

    fn try_other_crcs(&mut self) {
        let Attempt { header: Some(header), content, .. } = &self.attempts[0] else { return };
        if let Some(crc) = Crc::ALL.into_iter().find(|crc| crc.of(content) == header.crc) {
            let before = self.other_crc.filter(|(other, _)| *other == crc);
            self.other_crc = Some((crc, before.map_or(1, |(_, count)| count.saturating_add(1))));
        }
    }
}

/// Whether `young` is a package that follows a broken `old`, and not a likeness of one inside it.
/// When in doubt it waits for `old` to pass or fail.
fn overrules(young: &Attempt, old: &Attempt) -> bool {
    let (Progress::Whole, Some(header), Some(outer)) = (young.progress, young.header, old.header)
    else {
        return false;
    };
    // `99 fb` and a run of zeros is a valid empty package, and likely enough as content.
    let follows = header.length > 0 && header.number.wrapping_sub(outer.number) <= NEAR;
    // A short frame is evidence only as it comes: `old` may have ended a piece with it.
    let just_ended = young.first_frame + young.frames == old.first_frame + old.frames;
    follows || (young.ended_short && just_ended && !old.is_between_pieces())
}
