//! Bit fields in an integer or in bytes, written as in `ubits(data, 12, 4)`.

use robot_broker_plugin::reflect::prost_reflect::{Kind, Value};

use crate::packed::MAX_OFFSET;
use crate::path::Path;

/// A wider one would not be exact in an `f64`.
pub(crate) const MAX_WIDTH: usize = 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BitField {
    signed: bool,
    /// Whether bit 0 is the highest of the first byte, and the field's highest bit comes first.
    big_endian: bool,
    first: usize,
    width: usize,
}

impl BitField {
    pub const NAMES: [&str; 4] = ["ubits", "ibits", "ubitsbe", "ibitsbe"];

    /// `None` unless `path` is bytes or an integer, and has such bits.
    pub fn new(name: &str, path: &Path, first: usize, width: usize) -> Option<Self> {
        let big_endian = name.ends_with("be");
        let room = match path.kind {
            _ if path.holds(&Kind::Bytes) => 8 * (MAX_OFFSET + 1),
            _ if big_endian || !path.is_number() => return None,
            Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 | Kind::Uint32 | Kind::Fixed32 => 32,
            Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 | Kind::Uint64 | Kind::Fixed64 => 64,
            _ => return None,
        };
        let fits = (1..=MAX_WIDTH).contains(&width) && first.checked_add(width)? <= room;
        fits.then_some(Self { signed: name.starts_with('i'), big_endian, first, width })
    }

    /// `None` if the bytes end too soon.
    pub fn read(self, value: &Value) -> Option<f64> {
        let word = word_of(value);
        let bytes = value.as_bytes().map(|bytes| &bytes[..]).or(word.as_ref().map(|it| &it[..]))?;
        let mut bits = 0_i64;
        for (weight, byte, mask) in self.places() {
            bits |= i64::from(bytes.get(byte)? & mask != 0) << weight;
        }
        let unused = if self.signed { 64 - self.width } else { 0 };
        Some(((bits << unused) >> unused) as f64)
    }

    /// Leaves the other bits alone, and extends bytes as needed. `None` if `number` does not fit.
    pub fn write(self, value: &mut Value, number: f64) -> Option<()> {
        let (whole, span) = (number.round() as i64, 1_i64 << self.width);
        let lowest = if self.signed { -span / 2 } else { 0 };
        (lowest..lowest + span).contains(&whole).then_some(())?;
        let mut bytes = value.as_bytes().map(|it| it.to_vec()).or(word_of(value).map(Vec::from))?;
        bytes.resize(bytes.len().max((self.first + self.width).div_ceil(8)), 0);
        for (weight, byte, mask) in self.places() {
            bytes[byte] = bytes[byte] & !mask | if whole >> weight & 1 == 1 { mask } else { 0 };
        }
        let word = bytes.first_chunk().copied().map(u64::from_le_bytes);
        match value {
            Value::I32(place) => *place = word? as i32,
            Value::U32(place) => *place = word? as u32,
            Value::I64(place) => *place = word? as i64,
            Value::U64(place) => *place = word?,
            _ => *value = Value::Bytes(bytes.into()),
        }
        Some(())
    }

    /// For each bit: its weight in the number, its byte, and its mask there.
    fn places(self) -> impl Iterator<Item = (usize, usize, u8)> {
        (0..self.width).map(move |index| {
            let at = self.first + index;
            match self.big_endian {
                true => (self.width - 1 - index, at / 8, 0x80 >> (at % 8)),
                false => (index, at / 8, 1 << (at % 8)),
            }
        })
    }
}

fn word_of(value: &Value) -> Option<[u8; 8]> {
    Some(match *value {
        Value::I32(number) => i64::from(number).to_le_bytes(),
        Value::U32(number) => u64::from(number).to_le_bytes(),
        Value::I64(number) => number.to_le_bytes(),
        Value::U64(number) => number.to_le_bytes(),
        _ => return None,
    })
}
