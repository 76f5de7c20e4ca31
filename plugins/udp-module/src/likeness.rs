//! Whether a datagram looks like the template's struct, which owners are meant to change. No I/O.
//!
//! A stock program leaves most bytes uninitialised, so the only sign is a data length that fits.

use crate::wire::{BUFFER_START, Frame, OVERHEAD};

/// The size of the template's own data buffer.
pub(crate) const STOCK_BUFFER_SIZE: usize = 32;
/// How many packets in a row must be doubtful before anything is said.
const PATIENCE: u8 = 3;

/// What a datagram seems to be, when it is read with the buffer size that its length gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Likeness {
    /// Its length fits, or it is empty and has the right checksum.
    Stock,
    /// Like a stock program's packet with no data, whose buffer holds only garbage.
    NoData,
    /// It has no data by the stock layout, and signs of another.
    Foreign,
}

impl Likeness {
    pub fn of_datagram(datagram: &[u8]) -> Self {
        match Frame::parse(datagram, datagram.len().saturating_sub(OVERHEAD)) {
            Ok((frame, checksum_ok)) => Self::of(datagram, &frame, checksum_ok),
            Err(_) => Self::Foreign,
        }
    }

    /// For a datagram that has been parsed into `frame`.
    #[inline]
    pub fn of(datagram: &[u8], frame: &Frame, checksum_ok: bool) -> Self {
        if !frame.data.is_empty() {
            return Self::Stock;
        }
        // The buffer and the length.
        let body = &datagram[BUFFER_START..datagram.len() - 1];
        let size = datagram.len() - OVERHEAD;
        let blank = body.iter().all(|byte| *byte == 0);
        let length_first = (1..=size).contains(&u16::from_le_bytes([body[0], body[1]]).into());
        let signs = [size == STOCK_BUFFER_SIZE, matches!(&frame.header, b"MSG" | b"REQ")];
        match signs {
            _ if blank && checksum_ok => Self::Stock,
            [true, true] if !length_first => Self::NoData,
            [true, _] | [_, true] if blank => Self::NoData,
            _ => Self::Foreign,
        }
    }
}

/// Counts the doubtful packets since the last one that was surely stock.
#[derive(Debug, Default)]
pub(crate) struct Doubts {
    foreign: u8,
    no_data: u8,
}

impl Doubts {
    /// Returns true if this is the packet after which its likeness is worth telling of.
    #[inline]
    pub fn note(&mut self, likeness: Likeness) -> bool {
        let count = match likeness {
            Likeness::Stock => {
                // Stock programs mix packets with and without data, so after data that is no news.
                self.no_data = self.no_data.max(PATIENCE);
                self.foreign = 0;
                return false;
            }
            Likeness::NoData => &mut self.no_data,
            Likeness::Foreign => &mut self.foreign,
        };
        *count = count.saturating_add(1);
        *count == PATIENCE
    }

    pub fn seems_foreign(&self) -> bool {
        self.foreign >= PATIENCE
    }
}
