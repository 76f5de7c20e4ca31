//! A struct's bytes to values and back.

use std::ops::Range;

use super::c_syntax::{self, Shape, Type};
use super::record::{Datum, Field, Item, Kind, Leaf, Record};
use crate::config::Order;

pub(super) struct Binary {
    pub size: usize,
    order: Order,
    /// Where each leaf lies.
    places: Vec<(Range<usize>, Kind)>,
}

impl Binary {
    pub fn new(
        source: &str,
        order: Order,
        aligned: bool,
    ) -> Result<(Self, Vec<Leaf>, Vec<Field>), String> {
        let whole = c_syntax::parse(source, aligned)?;
        let (mut this, mut leaves) =
            (Self { size: whole.size, order, places: Vec::new() }, Vec::new());
        let Item::Group(fields) = this.flatten(&whole, 0, "", &mut leaves) else {
            return Err("it is no struct".into());
        };
        Ok((this, leaves, fields))
    }

    fn flatten(&mut self, of: &Type, at: usize, path: &str, leaves: &mut Vec<Leaf>) -> Item {
        let members = match &of.shape {
            Shape::Struct(members) => members,
            Shape::Value(kind) => {
                self.places.push((at..at + of.size, *kind));
                leaves.push(Leaf::new(path.into(), *kind));
                return Item::Leaf(leaves.len() - 1);
            }
        };
        let fields = members.iter().map(|member| {
            let path = format!("{path}{}{}", if path.is_empty() { "" } else { "." }, member.name);
            let offsets = (0..member.count.unwrap_or(1))
                .map(|index| member.offset + index * member.element.size);
            let items =
                offsets.map(|offset| self.flatten(&member.element, at + offset, &path, leaves));
            Field {
                name: member.name.clone(),
                repeated: member.count.is_some(),
                items: items.collect(),
            }
        });
        Item::Group(fields.collect())
    }

    /// How many bytes the leaf takes.
    pub fn size_of(&self, leaf: usize) -> usize {
        self.places[leaf].0.len()
    }

    /// `None` if the frame has another size.
    pub fn read(&self, frame: &[u8], record: &mut Record) -> Option<()> {
        (frame.len() == self.size).then_some(())?;
        for (place, kind) in &self.places {
            let bytes = &frame[place.clone()];
            let bits = || self.order.read(bytes);
            let datum = match *kind {
                Kind::Bool => Datum::Integer((bits() != 0).into()),
                Kind::Integer { signed: false, .. } => Datum::Integer(bits() as i128),
                Kind::Integer { size, .. } => {
                    let unused = 128 - 8 * size;
                    Datum::Integer((bits() << unused).cast_signed() >> unused)
                }
                Kind::Float { size: 4 } => Datum::Float(f32::from_bits(bits() as u32).into()),
                Kind::Float { .. } => Datum::Float(f64::from_bits(bits() as u64)),
                Kind::Text => record.store(bytes.split(|byte| *byte == 0).next()?),
                Kind::Bytes => record.store(bytes),
            };
            record.data.push(datum);
        }
        Some(())
    }

    /// An error is the leaf that does not fit.
    pub fn write(&self, record: &Record, frame: &mut Vec<u8>) -> Result<(), usize> {
        frame.resize(self.size, 0);
        for (leaf, ((place, kind), datum)) in self.places.iter().zip(&record.data).enumerate() {
            let place = &mut frame[place.clone()];
            let bits = match *kind {
                Kind::Bool => datum.boolean().map(u128::from),
                Kind::Integer { signed, size } => {
                    datum.integer(signed, size).map(i128::cast_unsigned)
                }
                Kind::Float { size: 4 } => datum.float(4).map(|it| (it as f32).to_bits().into()),
                Kind::Float { .. } => datum.float(8).map(|it| it.to_bits().into()),
                Kind::Text | Kind::Bytes => {
                    let bytes = record.bytes_of(leaf).ok_or(leaf)?;
                    place.get_mut(..bytes.len()).ok_or(leaf)?.copy_from_slice(bytes);
                    continue;
                }
            };
            self.order.write(bits.ok_or(leaf)?, place);
        }
        Ok(())
    }
}
