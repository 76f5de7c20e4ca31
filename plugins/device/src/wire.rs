//! One frame to and from its bytes on the wire, for each framing. No I/O, and no state.

use memchr::memmem;
use robot_broker_plugin::Setup;

use crate::checksum::Checksum;
use crate::config::{Config, Framing, Order};

/// The largest `max_frame_bytes`.
const LIMIT: usize = 1 << 20;
const SLIP_END: u8 = 0xc0;
const SLIP_ESCAPE: u8 = 0xdb;
/// What follows an escape, for an end and for an escape.
const SLIP_ESCAPED: [u8; 2] = [0xdc, 0xdd];

/// What is at the front of the bytes that have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut<'a> {
    /// A good frame.
    Frame(&'a [u8]),
    Fault(Fault),
    /// A delimiter with nothing before it.
    Empty,
}

/// Why bytes were dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// This many belong to no frame.
    Noise(usize),
    Checksum,
    TooLong,
    /// Its escapes or its length are impossible, or it never ended.
    Broken,
}

/// Where a frame's length is, and how many bytes it does not count.
struct LengthField {
    at: std::ops::Range<usize>,
    order: Order,
    plus: usize,
}

pub(crate) struct Wire {
    pub framing: Framing,
    pub max: usize,
    checksum: Option<Checksum>,
    length: Option<LengthField>,
}

impl Wire {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let checksum = config.checksum.as_ref().and_then(|own| {
            let message = format!("there is no checksum `{}`", own.kind);
            Checksum::new(own).map_err(|help| setup.error("checksum.kind", message, help)).ok()
        });
        let (max, trailer) = (config.max_frame_bytes, checksum.as_ref().map_or(0, Checksum::size));
        let mut require = |holds: bool, setting: &str, rule: &str| {
            if !holds {
                setup.error(setting, format!("`{setting}` must {rule}"), "");
            }
        };
        require((1..=LIMIT).contains(&max), "max_frame_bytes", &format!("be from 1 to {LIMIT}"));
        let mut length = None;
        match &config.framing {
            Framing::Lines { end } => require(!end.is_empty(), "framing.end", "not be empty"),
            Framing::Fixed { size, start } => {
                let least = 1.max(start.len() + trailer);
                let rule = format!("be from {least} to `max_frame_bytes`");
                require((least..=max).contains(size), "framing.size", &rule);
            }
            Framing::Length { start, at, size, order, plus } => {
                let at = at.unwrap_or(start.len());
                let end = at.saturating_add(4.min(*size));
                let plus = plus.unwrap_or(end.saturating_add(trailer));
                require((1..=4).contains(size), "framing.size", "be from 1 to 4");
                let rule = "lie after `start`, and within `max_frame_bytes`";
                require((start.len()..max).contains(&at), "framing.at", rule);
                require(plus <= max, "framing.plus", "be at most `max_frame_bytes`");
                length = Some(LengthField { at: at..end, order: *order, plus });
            }
            Framing::Whole | Framing::Cobs | Framing::Slip => {}
        }
        Self { framing: config.framing.clone(), max: max.min(LIMIT), checksum, length }
    }

    /// What follows each frame, in a framing that has such.
    pub fn delimiter(&self) -> Option<&[u8]> {
        match &self.framing {
            Framing::Lines { end } => Some(end),
            Framing::Cobs => Some(&[0]),
            Framing::Slip => Some(&[SLIP_END]),
            Framing::Whole | Framing::Fixed { .. } | Framing::Length { .. } => None,
        }
    }

    /// What is at the front of `bytes`, and how many it takes. `None` if more must come first.
    pub fn cut<'a>(&self, bytes: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<(Cut<'a>, usize)> {
        let Some(delimiter) = self.delimiter() else {
            return match &self.framing {
                Framing::Fixed { start, .. } | Framing::Length { start, .. } => {
                    self.hunt(start, bytes)
                }
                _ if bytes.len() > self.max => Some((Cut::Fault(Fault::TooLong), bytes.len())),
                _ => Some((self.verify(bytes), bytes.len())),
            };
        };
        let packed = &bytes[..memmem::find(bytes, delimiter)?];
        let cut = match self.framing {
            _ if packed.is_empty() => Cut::Empty,
            _ if packed.len() > self.max => Cut::Fault(Fault::TooLong),
            Framing::Cobs => {
                scratch.resize(packed.len(), 0);
                let length = cobs::decode(packed, scratch).ok();
                length.map_or(Cut::Fault(Fault::Broken), |length| self.verify(&scratch[..length]))
            }
            Framing::Slip => {
                unescape(packed, scratch).map_or(Cut::Fault(Fault::Broken), |it| self.verify(it))
            }
            _ => self.verify(packed),
        };
        Some((cut, packed.len() + delimiter.len()))
    }

    /// A false start takes only one byte, since a true one may lie within what it claims.
    fn hunt<'a>(&self, start: &[u8], bytes: &'a [u8]) -> Option<(Cut<'a>, usize)> {
        let is_start = |at: &usize| bytes[*at..].iter().zip(start).all(|(one, other)| one == other);
        let first = start.first().map(|byte| memchr::memchr_iter(*byte, bytes).find(is_start));
        if let noise @ 1.. = first.map_or(0, |at| at.unwrap_or(bytes.len())) {
            return Some((Cut::Fault(Fault::Noise(noise)), noise));
        }
        let size = match (&self.framing, &self.length) {
            (Framing::Fixed { size, .. }, _) => *size,
            (_, length) => {
                let LengthField { at, order, plus } = length.as_ref()?;
                match (order.read(bytes.get(at.clone())?) as usize).saturating_add(*plus) {
                    size if size > self.max => return Some((Cut::Fault(Fault::TooLong), 1)),
                    size if size < at.end + self.trailer() => {
                        return Some((Cut::Fault(Fault::Broken), 1));
                    }
                    size => size,
                }
            }
        };
        let cut = self.verify(bytes.get(..size)?);
        Some((cut, if let Cut::Frame(_) = cut { size } else { 1 }))
    }

    #[inline]
    fn verify<'a>(&self, bytes: &'a [u8]) -> Cut<'a> {
        let frame = self.checksum.as_ref().map_or(Some(bytes), |checksum| checksum.strip(bytes));
        frame.map_or(Cut::Fault(Fault::Checksum), Cut::Frame)
    }

    fn trailer(&self) -> usize {
        self.checksum.as_ref().map_or(0, Checksum::size)
    }

    /// Turns `frame` into its bytes on the wire, in place.
    pub fn emit(&self, frame: &mut Vec<u8>, scratch: &mut Vec<u8>) -> Result<(), &'static str> {
        let total = frame.len() + self.trailer();
        if let Some(LengthField { at, order, plus }) = &self.length {
            let field = frame.get_mut(at.clone()).ok_or("it ends before its length field")?;
            let length =
                total.checked_sub(*plus).filter(|it| (*it as u64) < 1 << (8 * field.len()));
            order.write(length.ok_or("its length does not fit the length field")? as u128, field);
        }
        match &self.framing {
            Framing::Fixed { size, .. } if total != *size => {
                return Err("it is not of the fixed size");
            }
            Framing::Fixed { start, .. } | Framing::Length { start, .. } => {
                frame.get_mut(..start.len()).ok_or("it is too short")?.copy_from_slice(start);
            }
            _ => {}
        }
        self.checksum.iter().for_each(|checksum| checksum.append(frame));
        match &self.framing {
            Framing::Cobs => {
                scratch.resize(cobs::max_encoding_length(total).max(1), 0);
                // The crate writes nothing for no bytes.
                scratch[0] = 1;
                let length = cobs::encode(frame, scratch).max(1);
                scratch.truncate(length);
                std::mem::swap(frame, scratch);
            }
            Framing::Slip => {
                escape(frame, scratch);
                std::mem::swap(frame, scratch);
            }
            _ => {}
        }
        let length = frame.len();
        if length > self.max {
            return Err("it is longer than `max_frame_bytes`");
        }
        frame.extend_from_slice(self.delimiter().unwrap_or_default());
        match &self.framing {
            Framing::Lines { end } => {
                // A device that wants both characters often acts on either.
                let is_break = |byte: &u8| b"\r\n".contains(byte);
                let breaks = end.iter().any(is_break) && frame[..length].iter().any(is_break);
                if breaks || memmem::find(frame, end) != Some(length) {
                    return Err("it holds a line end");
                }
            }
            // This ends whatever noise the line has picked up.
            Framing::Slip => frame.insert(0, SLIP_END),
            _ => {}
        }
        Ok(())
    }
}

fn escape(frame: &[u8], out: &mut Vec<u8>) {
    out.clear();
    for byte in frame {
        match [SLIP_END, SLIP_ESCAPE].iter().position(|special| special == byte) {
            Some(which) => out.extend([SLIP_ESCAPE, SLIP_ESCAPED[which]]),
            None => out.push(*byte),
        }
    }
}

fn unescape<'a>(mut packed: &[u8], out: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    out.clear();
    while let Some(&byte) = packed.split_off_first() {
        out.push(if byte == SLIP_ESCAPE {
            let code = packed.split_off_first()?;
            [SLIP_END, SLIP_ESCAPE][SLIP_ESCAPED.iter().position(|known| known == code)?]
        } else {
            byte
        });
    }
    Some(out)
}
