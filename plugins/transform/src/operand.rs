//! What an expression can read from a message, and a recipe can write to one.

use robot_broker_plugin::reflect::prost_reflect::{Kind, MessageDescriptor, Value};

use crate::bits::{BitField, MAX_WIDTH};
use crate::config::Mistake;
use crate::packed::{MAX_OFFSET, Packing};
use crate::path::{Path, Shape};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Operand {
    Field(Path),
    Packed(Path, Packing, usize),
    Bits(Path, BitField),
    /// A `builtin_interfaces.Time` or `Duration`, as one number.
    Seconds(Path),
    Length(Path),
    /// A string compared with a literal: whether they are to be equal.
    Text(Path, String, bool),
}

impl Operand {
    /// Whether `name(...)` is an operand.
    pub fn is_call(name: &str) -> bool {
        name == "len" || Packing::named(name).is_some() || BitField::NAMES.contains(&name)
    }

    /// Reads a path, `len(PATH)`, `PACKING(PATH, OFFSET)` or a bit field.
    pub fn parse(text: &str, message: &MessageDescriptor) -> Result<Self, Mistake> {
        let call = text.trim().strip_suffix(')').and_then(|call| call.split_once('('));
        let Some((name, arguments)) = call else {
            return Path::parse(text.trim(), message).map(Self::Field);
        };
        if name.trim() == "len" {
            let path = Path::parse(arguments.trim(), message)?;
            if path.shape == Shape::One && !matches!(path.kind, Kind::String | Kind::Bytes) {
                let help = "`len` takes a list, a map, a string or bytes";
                return Err(Mistake::new(format!("`{}` has no length", path.text), help));
            }
            return Ok(Self::Length(path));
        }
        if BitField::NAMES.contains(&name.trim()) {
            return Self::parse_bits(name.trim(), arguments, message);
        }
        let unclear = || {
            let help = format!(
                "write a type, a field of bytes and a fixed offset up to {MAX_OFFSET}, as in `i16le(data, 4)`"
            );
            Mistake::new(format!("`{text}` is no number inside bytes"), help)
        };
        let packing = Packing::named(name.trim()).ok_or_else(unclear)?;
        let (path, offset) = arguments.split_once(',').ok_or_else(unclear)?;
        let path = Path::parse(path.trim(), message)?;
        match offset.trim().parse() {
            Ok(offset @ ..=MAX_OFFSET) if path.holds(&Kind::Bytes) => {
                Ok(Self::Packed(path, packing, offset))
            }
            _ => Err(unclear()),
        }
    }

    fn parse_bits(
        name: &str,
        arguments: &str,
        message: &MessageDescriptor,
    ) -> Result<Self, Mistake> {
        let mut parts = arguments.splitn(3, ',').map(str::trim);
        let path = Path::parse(parts.next().unwrap_or_default(), message)?;
        let mut number = || parts.next()?.parse().ok();
        let field = number()
            .zip(number())
            .and_then(|(first, width)| BitField::new(name, &path, first, width));
        field.map(|field| Self::Bits(path, field)).ok_or_else(|| {
            let help = format!(
                "write an integer or bytes, the first bit and a width up to {MAX_WIDTH}, as in \
                 `ubits(data, 12, 4)`; with `be`, only bytes"
            );
            Mistake::new(format!("`{name}({arguments})` is no bit field"), help)
        })
    }

    pub fn path(&self) -> &Path {
        let (Self::Field(path)
        | Self::Packed(path, ..)
        | Self::Bits(path, _)
        | Self::Seconds(path)
        | Self::Length(path)
        | Self::Text(path, ..)) = self;
        path
    }

    /// `None` if it is missing, NaN or infinite.
    pub fn read(&self, message: &Value) -> Option<f64> {
        let value = self.path().read(message)?;
        let number = match (self, &*value) {
            (Self::Packed(_, packing, offset), Value::Bytes(bytes)) => {
                packing.read(bytes, *offset)?
            }
            (Self::Bits(_, field), value) => field.read(value)?,
            (Self::Seconds(_), Value::Message(time)) => {
                f64::from(time.get_field_by_name("sec")?.as_i32()?)
                    + f64::from(time.get_field_by_name("nanosec")?.as_u32()?) / 1e9
            }
            (Self::Text(_, literal, equal), Value::String(text)) => {
                u8::from((text == literal) == *equal).into()
            }
            (Self::Length(_), Value::List(list)) => list.len() as f64,
            (Self::Length(_), Value::Map(map)) => map.len() as f64,
            (Self::Length(_), Value::Bytes(bytes)) => bytes.len() as f64,
            (Self::Length(_), Value::String(text)) => text.len() as f64,
            (_, Value::Bool(flag)) => u8::from(*flag).into(),
            (_, Value::I32(number) | Value::EnumNumber(number)) => (*number).into(),
            (_, Value::U32(number)) => (*number).into(),
            (_, Value::I64(number)) => *number as f64,
            (_, Value::U64(number)) => *number as f64,
            (_, Value::F32(number)) => (*number).into(),
            (_, Value::F64(number)) => *number,
            _ => return None,
        };
        Some(number).filter(|number| number.is_finite())
    }

    /// Stores a finite number, rounded for an integer. `None` if it does not fit.
    pub fn write(&self, message: &mut Value, number: f64) -> Option<()> {
        let whole = || number.round() as i128;
        match (self, self.path().place(message)?) {
            (Self::Packed(_, packing, offset), Value::Bytes(bytes)) => {
                let mut buffer = std::mem::take(bytes).into();
                packing.write(&mut buffer, *offset, number)?;
                *bytes = buffer.into();
            }
            (Self::Bits(_, field), value) => field.write(value, number)?,
            (Self::Seconds(_), Value::Message(time)) => {
                let sec = (number.floor() as i64).try_into().ok()?;
                let nanosec = (((number - number.floor()) * 1e9).round() as u32).min(999_999_999);
                time.try_set_field_by_name("sec", Value::I32(sec)).ok()?;
                time.try_set_field_by_name("nanosec", Value::U32(nanosec)).ok()?;
            }
            (_, Value::Bool(place)) => *place = number != 0.0,
            (_, Value::I32(place) | Value::EnumNumber(place)) => {
                *place = whole().try_into().ok()?
            }
            (_, Value::U32(place)) => *place = whole().try_into().ok()?,
            (_, Value::I64(place)) => *place = whole().try_into().ok()?,
            (_, Value::U64(place)) => *place = whole().try_into().ok()?,
            (_, Value::F32(place)) => *place = Some(number as f32).filter(|n| n.is_finite())?,
            (_, Value::F64(place)) => *place = number,
            _ => return None,
        }
        Some(())
    }
}
