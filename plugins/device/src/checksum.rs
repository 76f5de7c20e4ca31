//! The checksum at the end of a frame. No I/O.

use std::io::Write;

use crc::Crc;
use robot_broker_plugin::text::suggest;

use crate::catalogue::CRCS;
use crate::config::{ChecksumConfig, Order};

type Sum = fn(&[u8]) -> u32;

/// Each with its size in bytes.
const SUMS: [(&str, usize, Sum); 6] = [
    ("sum8", 1, sum),
    ("sum16", 2, sum),
    ("lrc", 1, |bytes| sum(bytes).wrapping_neg()),
    ("xor", 1, |bytes| bytes.iter().fold(0, |sum, byte| sum ^ u32::from(*byte))),
    // As u-blox has it.
    ("fletcher8", 2, fletcher::<256>),
    ("fletcher16", 2, fletcher::<255>),
];

enum Method {
    Sum(Sum),
    Crc(Box<Crc<u128>>),
}

pub(crate) struct Checksum {
    method: Method,
    size: usize,
    from: usize,
    order: Order,
    hex_after: Option<String>,
}

impl Checksum {
    /// An error is advice on what `kind` may be.
    pub fn new(config: &ChecksumConfig) -> Result<Self, String> {
        let name = config.kind.replace(['-', '/'], "_");
        let sum = SUMS.iter().find(|(own, ..)| own.eq_ignore_ascii_case(&name));
        let crc = CRCS.iter().find(|(own, _)| own.eq_ignore_ascii_case(&name));
        let (method, size) = match (sum, crc) {
            (Some((_, size, sum)), _) => (Method::Sum(*sum), *size),
            (_, Some((_, crc))) => {
                (Method::Crc(Crc::<u128>::new(crc).into()), crc.width.div_ceil(8).into())
            }
            _ => {
                let crcs = CRCS.iter().map(|(name, _)| *name);
                return Err(suggest(&name, SUMS.iter().map(|(name, ..)| *name).chain(crcs)));
            }
        };
        let ChecksumConfig { from, order, hex_after, .. } = config;
        Ok(Self { method, size, from: *from, order: *order, hex_after: hex_after.clone() })
    }

    /// How many bytes it adds to a frame.
    pub fn size(&self) -> usize {
        self.hex_after.as_ref().map_or(self.size, |mark| mark.len() + 2 * self.size)
    }

    /// `bytes` without their checksum, if that is right.
    pub fn strip<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (frame, tail) = bytes.split_at(bytes.len().checked_sub(self.size())?);
        let found = match &self.hex_after {
            None => self.order.read(tail),
            Some(mark) => {
                tail.strip_prefix(mark.as_bytes())?.iter().try_fold(0, |sum, digit| {
                    Some(sum << 4 | u128::from(char::from(*digit).to_digit(16)?))
                })?
            }
        };
        (found == self.of(frame)).then_some(frame)
    }

    pub fn append(&self, frame: &mut Vec<u8>) {
        let (sum, end) = (self.of(frame), frame.len());
        match &self.hex_after {
            // Writing to a vector cannot fail.
            Some(mark) => _ = write!(frame, "{mark}{sum:0digits$X}", digits = 2 * self.size),
            None => {
                frame.resize(end + self.size, 0);
                self.order.write(sum, &mut frame[end..]);
            }
        }
    }

    fn of(&self, frame: &[u8]) -> u128 {
        let covered = frame.get(self.from..).unwrap_or_default();
        match &self.method {
            Method::Sum(sum) => u128::from(sum(covered)) % (1 << (8 * self.size)),
            Method::Crc(crc) => crc.checksum(covered),
        }
    }
}

fn sum(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(u32::from(*byte)))
}

fn fletcher<const MODULUS: u32>(bytes: &[u8]) -> u32 {
    let (low, high) = bytes.iter().fold((0, 0), |(low, high), byte| {
        let low = (low + u32::from(*byte)) % MODULUS;
        (low, (high + low) % MODULUS)
    });
    high << 8 | low
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checksum(kind: &str) -> Checksum {
        let config =
            ChecksumConfig { kind: kind.into(), from: 0, order: Order::Big, hex_after: None };
        Checksum::new(&config).unwrap()
    }

    #[test]
    fn every_crc_gives_its_published_check_value() {
        for (name, algorithm) in CRCS {
            assert_eq!(checksum(name).of(b"123456789"), algorithm.check, "{name}");
        }
    }

    #[test]
    fn the_sums() {
        let sums = SUMS.map(|(name, ..)| checksum(name).of(b"abcde"));
        assert_eq!(sums, [0xef, 0x1ef, 0x11, 0x61, 0xc3ef, 0xc8f0]);
    }
}
