//! The Lawicel serial protocol: one line of ASCII for each frame, ended by a carriage return.

use std::io::Write;

use crate::{Frame, Id};

/// Each bit rate, and the number of the `S` command that selects it. `S7` is 800 kbit/s in
/// Lawicel's protocol, and 750 on a CANable.
pub const BITRATES: [(u32, u8); 10] = [
    (10_000, 0),
    (20_000, 1),
    (50_000, 2),
    (100_000, 3),
    (125_000, 4),
    (250_000, 5),
    (500_000, 6),
    (750_000, 7),
    (800_000, 7),
    (1_000_000, 8),
];
/// An extended frame with a timestamp.
pub const MAX_LINE: usize = 1 + 8 + 1 + 16 + TIMESTAMP_DIGITS;
const TIMESTAMP_DIGITS: usize = 4;

/// A line from the adapter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// A data frame.
    Frame(Frame),
    /// An acknowledgement, a remote frame, or the echo of a command.
    Other,
    /// Nothing that the protocol has.
    Garbled,
}

/// Reads a line without its ending.
pub fn parse(line: &[u8]) -> Parsed {
    let frame = match line {
        [b't', rest @ ..] => parse_frame(rest, false),
        [b'T', rest @ ..] => parse_frame(rest, true),
        [] | [b'z' | b'Z' | b'r' | b'R' | b'C' | b'O' | b'S' | b'F' | b'V' | b'v' | b'N', ..] => {
            return Parsed::Other;
        }
        _ => None,
    };
    frame.map_or(Parsed::Garbled, Parsed::Frame)
}

fn parse_frame(mut text: &[u8], extended: bool) -> Option<Frame> {
    let mut hex = |digits: usize| {
        let add = |sum: u32, digit: &u8| Some(sum << 4 | char::from(*digit).to_digit(16)?);
        text.split_off(..digits)?.iter().try_fold(0, add)
    };
    let id = Id::new(hex(if extended { 8 } else { 3 })?, extended)?;
    let mut data = [0; Frame::capacity(false)];
    let data = data.get_mut(..hex(1)? as usize)?;
    for byte in data.iter_mut() {
        *byte = hex(2)? as u8;
    }
    let whole = matches!(text.len(), 0 | TIMESTAMP_DIGITS) && id.is_extended() == extended;
    Frame::new(id, data, false).filter(|_| whole)
}

/// Appends the line for `frame`.
pub fn emit(frame: &Frame, out: &mut Vec<u8>) {
    let (kind, digits) = if frame.id.is_extended() { ('T', 8) } else { ('t', 3) };
    // Writing to a vector cannot fail.
    let _ = write!(out, "{kind}{:0digits$X}{}", frame.id.number(), frame.data().len());
    let digit = |nibble: u8| b"0123456789ABCDEF"[usize::from(nibble)];
    out.extend(frame.data().iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
    out.push(b'\r');
}

/// The commands that close the channel, set one of the [`BITRATES`] and open it.
pub fn opening(bitrate: u32) -> Vec<u8> {
    let code = BITRATES.iter().find(|(known, _)| *known >= bitrate).map_or(8, |(_, code)| *code);
    format!("C\rS{code}\rO\r").into_bytes()
}
