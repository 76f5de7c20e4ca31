//! Numbers inside a field of bytes, written as in `i16le(data, 4)`.

/// Numbers lie within this many bytes of the start.
pub(crate) const MAX_OFFSET: usize = 65_535;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    Unsigned,
    Signed,
    Float,
}

/// How a number is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packing {
    class: Class,
    pub size: usize,
    big_endian: bool,
}

impl Packing {
    pub fn named(name: &str) -> Option<Self> {
        let big_endian = name.ends_with("be");
        let (class, size) = match name.strip_suffix("be").or(name.strip_suffix("le")) {
            None if name == "u8" => (Class::Unsigned, 1),
            None if name == "i8" => (Class::Signed, 1),
            Some("u16") => (Class::Unsigned, 2),
            Some("i16") => (Class::Signed, 2),
            Some("u32") => (Class::Unsigned, 4),
            Some("i32") => (Class::Signed, 4),
            Some("u64") => (Class::Unsigned, 8),
            Some("i64") => (Class::Signed, 8),
            Some("f32") => (Class::Float, 4),
            Some("f64") => (Class::Float, 8),
            _ => return None,
        };
        Some(Self { class, size, big_endian })
    }

    /// `None` if `bytes` end too soon.
    pub fn read(self, bytes: &[u8], offset: usize) -> Option<f64> {
        let mut word = [0; 8];
        word[..self.size].copy_from_slice(bytes.get(offset..offset + self.size)?);
        if self.big_endian {
            word[..self.size].reverse();
        }
        let (bits, unused) = (u64::from_le_bytes(word), 64 - 8 * self.size);
        Some(match (self.class, self.size) {
            (Class::Unsigned, _) => bits as f64,
            (Class::Signed, _) => ((bits << unused).cast_signed() >> unused) as f64,
            (Class::Float, 4) => f32::from_bits(bits as u32).into(),
            (Class::Float, _) => f64::from_bits(bits),
        })
    }

    /// Extends `bytes` with zeros as needed. `None` if `number` does not fit.
    pub fn write(self, bytes: &mut Vec<u8>, offset: usize, number: f64) -> Option<()> {
        let (whole, width) = (number.round() as i128, 8 * self.size);
        let bits = match (self.class, self.size) {
            (Class::Unsigned, _) => (0..1 << width).contains(&whole).then_some(whole as u64)?,
            (Class::Signed, _) => {
                (-1 << (width - 1)..1 << (width - 1)).contains(&whole).then_some(whole as u64)?
            }
            (Class::Float, 4) => Some(number as f32).filter(|n| n.is_finite())?.to_bits().into(),
            (Class::Float, _) => number.to_bits(),
        };
        bytes.resize(bytes.len().max(offset + self.size), 0);
        let place = &mut bytes[offset..][..self.size];
        place.copy_from_slice(&bits.to_le_bytes()[..self.size]);
        if self.big_endian {
            place.reverse();
        }
        Some(())
    }
}
