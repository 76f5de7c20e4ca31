//! The packed struct that a module sends as one datagram.
//!
//! ```text
//! header (3) | module ID | host ID | code | option | buffer | data length (2, LE) | checksum
//! ```

use std::fmt;
use std::ops::Range;

const HEADER: Range<usize> = 0..3;
const IDS: Range<usize> = 3..7;
pub(crate) const BUFFER_START: usize = 7;

/// The bytes of a packet beside its buffer.
pub const OVERHEAD: usize = 10;
/// The largest buffer that fits in a UDP datagram over IPv4.
pub const MAX_BUFFER_SIZE: usize = 65_507 - OVERHEAD;

/// A packet, borrowed from a datagram or from a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// Three ASCII characters.
    pub header: [u8; 3],
    /// The module ID, host ID, code and option.
    pub ids: [u8; 4],
    /// The used bytes of the buffer.
    pub data: &'a [u8],
}

/// Why bytes are no packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// A datagram of this length does not fit the buffer size.
    Size(usize),
    /// The header is not ASCII.
    Header([u8; 3]),
    /// This much data does not fit the buffer.
    TooLong(usize),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Size(..=OVERHEAD) => write!(f, "it is too short for any `buffer_size`"),
            Self::Size(_) => write!(f, "it is not of that size"),
            Self::Header(header) => write!(f, "its header {header:02x?} is not ASCII"),
            Self::TooLong(length) => write!(f, "its {length} bytes of data do not fit the buffer"),
        }
    }
}

/// `bytes` as a header, if they are three ASCII characters.
pub fn header(bytes: &[u8]) -> Option<[u8; 3]> {
    bytes.try_into().ok().filter(|_| bytes.is_ascii())
}

impl<'a> Frame<'a> {
    /// Reads a datagram, and tells whether its checksum is right.
    pub fn parse(datagram: &'a [u8], buffer_size: usize) -> Result<(Self, bool), Error> {
        let Some((&[h0, h1, h2, module, host, code, option], [buffer @ .., low, high, checksum])) =
            datagram.split_first_chunk().filter(|_| datagram.len() == buffer_size + OVERHEAD)
        else {
            return Err(Error::Size(datagram.len()));
        };
        let header = header(&[h0, h1, h2]).ok_or(Error::Header([h0, h1, h2]))?;
        // A module with no data to send leaves the length uninitialised.
        let data = buffer.get(..u16::from_le_bytes([*low, *high]).into()).unwrap_or_default();
        let right = *checksum == xor(&datagram[IDS.start..datagram.len() - 1]);
        Ok((Self { header, ids: [module, host, code, option], data }, right))
    }

    /// Appends the datagram to `out`, with the unused buffer zeroed and the right checksum.
    pub fn emit(&self, buffer_size: usize, out: &mut Vec<u8>) -> Result<(), Error> {
        let length = u16::try_from(self.data.len()).ok().filter(|_| self.data.len() <= buffer_size);
        let length = length.ok_or(Error::TooLong(self.data.len()))?.to_le_bytes();
        let start = out.len();
        out.resize(start + buffer_size + OVERHEAD, 0);
        let datagram = &mut out[start..];
        datagram[HEADER].copy_from_slice(&self.header);
        datagram[IDS].copy_from_slice(&self.ids);
        datagram[BUFFER_START..][..self.data.len()].copy_from_slice(self.data);
        let checksum = xor(&self.ids) ^ xor(self.data) ^ xor(&length);
        datagram[BUFFER_START + buffer_size..].copy_from_slice(&[length[0], length[1], checksum]);
        Ok(())
    }
}

fn xor(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum ^ byte)
}
