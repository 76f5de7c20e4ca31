//! The bytes of a package. All numbers are big-endian.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use crate::{Crc, Frame, Id};

pub(crate) const MAGIC: [u8; 2] = [0x99, 0xfb];
/// The size of a [`Header`].
pub const HEADER_LEN: usize = 14;
/// The most content in one package.
pub const MAX_CONTENT: usize = u16::MAX as usize;

const NUMBER: usize = 2;
const INDEX: usize = 4;
const MESSAGE_TYPE: usize = 6;
const LENGTH: usize = 8;
const CRC: usize = 10;

/// What comes before the content, or before each piece of it. No checksum covers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// Counts packages for one device and direction, and wraps.
    pub number: u16,
    /// The offset of this piece in the content.
    pub index: u16,
    /// The kind of content.
    pub message_type: u16,
    /// The length of the whole content.
    pub length: u16,
    /// The checksum of the whole content.
    pub crc: u32,
}

impl Header {
    /// `None` unless `bytes` begin with `99 fb`.
    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Option<Self> {
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        bytes.starts_with(&MAGIC).then(|| Self {
            number: word(NUMBER),
            index: word(INDEX),
            message_type: word(MESSAGE_TYPE),
            length: word(LENGTH),
            crc: u32::from(word(CRC)) << 16 | u32::from(word(CRC + 2)),
        })
    }

    /// The bytes.
    pub fn emit(&self) -> [u8; HEADER_LEN] {
        let mut bytes = [0; HEADER_LEN];
        let mut put = |at: usize, field: &[u8]| bytes[at..][..field.len()].copy_from_slice(field);
        put(0, &MAGIC);
        put(NUMBER, &self.number.to_be_bytes());
        put(INDEX, &self.index.to_be_bytes());
        put(MESSAGE_TYPE, &self.message_type.to_be_bytes());
        put(LENGTH, &self.length.to_be_bytes());
        put(CRC, &self.crc.to_be_bytes());
        bytes
    }
}

/// The choices on which both ends must agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Format {
    /// The checksum.
    pub crc: Crc,
    /// The content is cut into pieces of this size, each with a header.
    pub max_chunk: Option<NonZeroU16>,
    /// Whether frames are sent as CAN FD.
    pub fd: bool,
}

impl Format {
    pub(crate) fn piece_len(&self) -> usize {
        self.max_chunk.map_or(MAX_CONTENT, |chunk| chunk.get().into())
    }

    /// Hands `out` the frames of one package. Every header starts a frame.
    ///
    /// # Panics
    /// If `content` is longer than [`MAX_CONTENT`].
    pub fn emit(
        &self,
        id: Id,
        number: u16,
        message_type: u16,
        content: &[u8],
        mut out: impl FnMut(Frame),
    ) {
        let length = content.len().try_into().expect("the content fits a package");
        let header = Header { number, index: 0, message_type, length, crc: self.crc.of(content) };
        for index in (0..content.len().max(1)).step_by(self.piece_len()) {
            let head = Header { index: index as u16, ..header }.emit();
            let piece = &content[index..content.len().min(index + self.piece_len())];
            let mut bytes = head.iter().chain(piece);
            loop {
                let mut data = [0; Frame::capacity(true)];
                let slots = data[..Frame::capacity(self.fd)].iter_mut();
                let len = slots.zip(&mut bytes).map(|(slot, byte)| *slot = *byte).count();
                match Frame::new(id, &data[..len], self.fd) {
                    Some(frame) if len > 0 => out(frame),
                    _ => break,
                }
            }
        }
    }
}
