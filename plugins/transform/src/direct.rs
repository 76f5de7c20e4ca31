//! Floats read from and written to encoded protobuf, with no message built in between.
//!
//! Control loops mostly turn floats into floats. An input whose recipes do only that takes this way.

use robot_broker_plugin::protobuf::{Broken, Value, WireType, split_field};

/// One step towards a float.
#[derive(Clone, Debug)]
pub(crate) enum Hop {
    Field(u32),
    /// Into the map that the field before has named.
    Key(String),
}

/// A map's entry is a message of these two fields.
const KEY: u32 = 1;
const VALUE: u32 = 2;

/// The way to a float or a double.
#[derive(Clone, Debug)]
pub(crate) struct Reader {
    pub hops: Vec<Hop>,
    pub wire_type: WireType,
}

impl Reader {
    /// NaN if a key is missing or the number is not finite. After an error, decoding the
    /// message in full will say what is wrong.
    pub fn read(&self, message: &[u8]) -> Result<f64, Broken> {
        let absent = if matches!(self.hops.last(), Some(Hop::Key(_))) { f64::NAN } else { 0.0 };
        let number = self.find(&self.hops, message)?.unwrap_or(absent);
        Ok(if number.is_finite() { number } else { f64::NAN })
    }

    /// As protobuf has it, the last occurrence wins, and those of a message are merged.
    fn find(&self, hops: &[Hop], mut message: &[u8]) -> Result<Option<f64>, Broken> {
        let [Hop::Field(wanted), rest @ ..] = hops else { return Err(Broken) };
        let mut found = None;
        while let Some(value) = next_of(*wanted, &mut message)? {
            found = match (rest, value, self.wire_type) {
                ([], Value::Fixed32(bits), WireType::Fixed32) => Some(f32::from_bits(bits).into()),
                ([], Value::Fixed64(bits), WireType::Fixed64) => Some(f64::from_bits(bits)),
                ([Hop::Key(key)], Value::Bytes(entry), _) if key_of(entry)? == key.as_bytes() => {
                    self.find(&[Hop::Field(VALUE)], entry)?.or(Some(0.0))
                }
                ([Hop::Key(_)], Value::Bytes(_), _) => found,
                ([_, ..], Value::Bytes(inner), _) => self.find(rest, inner)?.or(found),
                _ => return Err(Broken),
            };
        }
        Ok(found)
    }
}

fn key_of(mut entry: &[u8]) -> Result<&[u8], Broken> {
    let mut key = &[][..];
    while let Some(value) = next_of(KEY, &mut entry)? {
        let Value::Bytes(bytes) = value else { return Err(Broken) };
        key = bytes;
    }
    Ok(key)
}

/// Moves past the next field of this number, and gives its value.
fn next_of<'a>(wanted: u32, message: &mut &'a [u8]) -> Result<Option<Value<'a>>, Broken> {
    while !message.is_empty() {
        let (number, value) = split_field(message)?;
        if number == wanted {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// Where a float lies in an encoded message. Floats have one size whatever their value, so an
/// output made only of them always has the same layout.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    offset: usize,
    double: bool,
}

impl Slot {
    /// A value to encode in the `index`th slot, by which [`Self::locate`] finds it.
    pub fn marker(index: usize) -> f64 {
        f32::from_bits(0x5ac3_a500 + 0x0101 * index as u32).into()
    }

    /// `None` unless the marker occurs exactly once.
    pub fn locate(encoded: &[u8], index: usize, double: bool) -> Option<Self> {
        let mut marker = vec![0; if double { 8 } else { 4 }];
        Self { offset: 0, double }.write(&mut marker, Self::marker(index))?;
        let mut offsets = (0..encoded.len()).filter(|at| encoded[*at..].starts_with(&marker));
        offsets.next().filter(|_| offsets.next().is_none()).map(|offset| Self { offset, double })
    }

    /// `None` unless `number` is finite and fits.
    pub fn write(self, encoded: &mut [u8], number: f64) -> Option<()> {
        let place = &mut encoded[self.offset..];
        if self.double {
            place[..8].copy_from_slice(&number.to_le_bytes());
            number.is_finite().then_some(())
        } else {
            place[..4].copy_from_slice(&(number as f32).to_le_bytes());
            (number as f32).is_finite().then_some(())
        }
    }
}
