//! One signal: its bits in a frame, and their meaning. No I/O.

use std::ops::{Range, RangeInclusive};

use robot_broker_plugin::protobuf::Value;
use robot_broker_plugin::reflect::prost_reflect::prost_types::field_descriptor_proto::Type;

/// Where a signal lies. It spans at most nine bytes.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub bytes: Range<usize>,
    big_endian: bool,
    shift: usize,
    pub bits: usize,
}

/// How its bits are a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coding {
    Unsigned,
    Signed,
    /// Of 32 or 64 bits.
    Float,
}

#[derive(Debug)]
pub(crate) struct Signal {
    pub name: String,
    pub place: Place,
    pub coding: Coding,
    pub factor: f64,
    pub offset: f64,
    pub range: Option<RangeInclusive<f64>>,
    /// Its value table, by raw value.
    pub labels: Vec<(i64, String)>,
    pub selector: Option<Selector>,
}

/// The index of a signal's multiplexor, and the raw values of that for which the signal is there.
pub(crate) type Selector = (usize, Vec<RangeInclusive<u64>>);

impl Place {
    /// `start` is the lowest bit of a little-endian signal, and the highest of a big-endian one.
    pub fn new(start: u64, bits: u64, big_endian: bool) -> Option<Self> {
        (start < 512 && (1..=64).contains(&bits)).then_some(())?;
        let (start, bits) = (start as usize, bits as usize);
        let end = bits + if big_endian { start ^ 7 } else { start };
        let shift = if big_endian { end.next_multiple_of(8) - end } else { start % 8 };
        Some(Self { bytes: start / 8..end.div_ceil(8), big_endian, shift, bits })
    }

    #[inline]
    pub fn read(&self, data: &[u8]) -> u64 {
        let (bytes, add) =
            (data[self.bytes.clone()].iter(), |sum: u128, byte: &u8| sum << 8 | u128::from(*byte));
        let word = if self.big_endian { bytes.fold(0, add) } else { bytes.rev().fold(0, add) };
        (word >> self.shift) as u64 & self.mask()
    }

    /// Sets bits, and clears none.
    pub fn write(&self, bits: u64, data: &mut [u8]) {
        let word = (u128::from(bits & self.mask()) << self.shift).to_le_bytes();
        let bytes = &mut data[self.bytes.clone()];
        for at in 0..bytes.len() {
            bytes[if self.big_endian { bytes.len() - 1 - at } else { at }] |= word[at];
        }
    }

    fn mask(&self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }
}

impl Signal {
    /// The type of its field. Only a plain integer stays one.
    #[inline]
    pub fn field_type(&self) -> Type {
        match (self.coding, self.place.bits) {
            _ if (self.factor, self.offset) != (1.0, 0.0) => Type::Double,
            (Coding::Float, 32) => Type::Float,
            (Coding::Float, _) => Type::Double,
            (Coding::Signed, ..=32) => Type::Int32,
            (Coding::Signed, _) => Type::Int64,
            (Coding::Unsigned, ..=32) => Type::Uint32,
            (Coding::Unsigned, _) => Type::Uint64,
        }
    }

    /// Its field's value.
    #[inline]
    pub fn value(&self, bits: u64) -> Value<'static> {
        let raw = match (self.field_type(), self.coding, self.place.bits) {
            (Type::Float, ..) => return Value::Fixed32(bits as u32),
            (_, Coding::Float, 32) => f32::from_bits(bits as u32).into(),
            (_, Coding::Float, _) => f64::from_bits(bits),
            (Type::Double, ..) => self.integer(bits) as f64,
            _ => return Value::Varint(self.integer(bits) as u64),
        };
        Value::Fixed64((raw * self.factor + self.offset).to_bits())
    }

    #[inline]
    pub fn label(&self, bits: u64) -> Option<&str> {
        let at = self.labels.binary_search_by_key(&self.integer(bits), |(raw, _)| (*raw).into());
        Some(&self.labels[at.ok()?].1)
    }

    /// The bits for its field's value, or without one for 0. `None` if it does not fit.
    pub fn bits_of(&self, value: Option<Value>) -> Option<u64> {
        let (whole, number) = match (value, self.field_type()) {
            (None, _) => (None, 0.0),
            (Some(Value::Fixed32(bits)), Type::Float) => (None, f32::from_bits(bits).into()),
            (Some(Value::Fixed64(bits)), Type::Double) => (None, f64::from_bits(bits)),
            (Some(Value::Varint(bits)), Type::Uint32 | Type::Uint64) => {
                (Some(bits.into()), bits as f64)
            }
            (Some(Value::Varint(bits)), Type::Int32 | Type::Int64) => {
                (Some(bits.cast_signed().into()), bits.cast_signed() as f64)
            }
            _ => return None,
        };
        let raw = (number - self.offset) / self.factor;
        let in_range =
            value.is_none() || self.range.as_ref().is_none_or(|range| range.contains(&number));
        (in_range && raw.is_finite()).then_some(())?;
        match (self.coding, self.place.bits) {
            (Coding::Float, 32) => (raw as f32).is_finite().then(|| (raw as f32).to_bits().into()),
            (Coding::Float, _) => Some(raw.to_bits()),
            _ => self.fit(whole.unwrap_or(raw.round() as i128)),
        }
    }

    pub fn bits_of_label(&self, label: &[u8]) -> Option<u64> {
        self.fit(self.labels.iter().find(|(_, own)| own.as_bytes() == label)?.0.into())
    }

    fn fit(&self, raw: i128) -> Option<u64> {
        Some(raw as u64 & self.place.mask()).filter(|bits| self.integer(*bits) == raw)
    }

    #[inline]
    fn integer(&self, bits: u64) -> i128 {
        let unused = 64 - self.place.bits;
        match self.coding {
            Coding::Signed => ((bits << unused).cast_signed() >> unused).into(),
            _ => bits.into(),
        }
    }
}
