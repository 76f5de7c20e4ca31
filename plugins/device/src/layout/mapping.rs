//! A record to an encoded message and back, with no message built in between.

use robot_broker_plugin::protobuf::{
    Value, WireType, put_field, put_nested, put_value, split_field, split_value,
};
use robot_broker_plugin::reflect::MessageDescriptor;
use robot_broker_plugin::reflect::prost_reflect::Kind;
use robot_broker_plugin::text::suggest;

use super::Misfit;
use super::record::{Datum, Field, Item, Leaf, Record};

/// The fields of one message that a layout fills.
pub(super) struct Mapping(Vec<Slot>);

struct Slot {
    number: u32,
    kind: Kind,
    repeated: bool,
    targets: Vec<Target>,
}

enum Target {
    Leaf(usize),
    Group(Mapping),
}

impl Mapping {
    /// Pairs `fields` with those of `message` by name.
    pub fn new(
        fields: &[Field],
        leaves: &[Leaf],
        message: &MessageDescriptor,
    ) -> Result<Self, String> {
        let slot = |field: &Field| {
            let (name, owner) = (&field.name, message.full_name());
            let partner = message.get_field_by_name(name).ok_or_else(|| {
                let names: Vec<String> = message.fields().map(|own| own.name().into()).collect();
                let help = suggest(name, names.iter().map(String::as_str));
                format!("{owner} has no field `{name}`; list it in `skip`, or {help}")
            })?;
            let (kind, differs) =
                (partner.kind(), || format!("`{name}` is of another kind in {owner}"));
            if partner.is_map() || partner.is_list() != field.repeated {
                return Err(differs());
            }
            let target = |item: &Item| match (item, &kind) {
                (Item::Group(inner), Kind::Message(own)) => {
                    Self::new(inner, leaves, own).map(Target::Group)
                }
                (Item::Group(_), _) | (_, Kind::Message(_)) => Err(differs()),
                (Item::Leaf(leaf), _)
                    if leaves[*leaf].kind.is_number() == wire_type(&kind).is_some() =>
                {
                    Ok(Target::Leaf(*leaf))
                }
                _ => Err(differs()),
            };
            let targets = field.items.iter().map(target).collect::<Result<_, _>>()?;
            Ok(Slot { number: partner.number(), kind, repeated: field.repeated, targets })
        };
        fields.iter().map(slot).collect::<Result<_, _>>().map(Self)
    }

    /// Appends the message.
    pub fn encode(&self, record: &Record, out: &mut Vec<u8>) -> Result<(), Misfit> {
        for slot in &self.0 {
            let packed = slot.repeated && wire_type(&slot.kind).is_some();
            let each = |out: &mut Vec<u8>| {
                slot.targets.iter().try_for_each(|target| match target {
                    Target::Group(inner) => {
                        put_nested(slot.number, out, |out| inner.encode(record, out))
                    }
                    Target::Leaf(leaf) => {
                        let value =
                            to_value(&slot.kind, record, *leaf).ok_or(Misfit::Leaf(*leaf))?;
                        if packed {
                            put_value(value, out)
                        } else {
                            put_field(slot.number, value, out)
                        }
                        Ok(())
                    }
                })
            };
            if packed { put_nested(slot.number, out, each) } else { each(out) }?;
        }
        Ok(())
    }

    /// Sets the values that `message` has, and leaves the others. So the last occurrence of a field
    /// wins and those of a message are merged, as protobuf has it.
    pub fn decode(&self, message: &[u8], record: &mut Record) -> Result<(), Misfit> {
        for slot in &self.0 {
            let (mut rest, mut count) = (message, 0);
            let mut take = |value| {
                let target = slot.targets.get(count).ok_or(Misfit::Count)?;
                count += usize::from(slot.repeated);
                match (target, value) {
                    (Target::Group(inner), Value::Bytes(bytes)) => inner.decode(bytes, record),
                    (Target::Group(_), _) => Err(Misfit::Broken),
                    (Target::Leaf(leaf), _) => {
                        record.data[*leaf] =
                            from_value(&slot.kind, value, record).ok_or(Misfit::Broken)?;
                        Ok(())
                    }
                }
            };
            while !rest.is_empty() {
                match (split_field(&mut rest).or(Err(Misfit::Broken))?, wire_type(&slot.kind)) {
                    ((number, _), _) if number != slot.number => {}
                    ((_, Value::Bytes(mut packed)), Some(own)) if slot.repeated => {
                        while !packed.is_empty() {
                            take(split_value(own, &mut packed).or(Err(Misfit::Broken))?)?;
                        }
                    }
                    ((_, value), _) => take(value)?,
                }
            }
            if ![0, slot.targets.len()].contains(&count) {
                return Err(Misfit::Count);
            }
        }
        Ok(())
    }
}

/// `None` unless it is a number.
fn wire_type(kind: &Kind) -> Option<WireType> {
    match kind {
        Kind::String | Kind::Bytes | Kind::Message(_) => None,
        Kind::Float | Kind::Fixed32 | Kind::Sfixed32 => Some(WireType::Fixed32),
        Kind::Double | Kind::Fixed64 | Kind::Sfixed64 => Some(WireType::Fixed64),
        _ => Some(WireType::Varint),
    }
}

fn to_value<'a>(kind: &Kind, record: &'a Record, leaf: usize) -> Option<Value<'a>> {
    let datum = &record.data[leaf];
    let zigzag = |number: i128| Value::Varint(((number << 1) ^ (number >> 127)) as u64);
    Some(match kind {
        Kind::Float => Value::Fixed32((datum.float(4)? as f32).to_bits()),
        Kind::Double => Value::Fixed64(datum.float(8)?.to_bits()),
        Kind::Bool => Value::Varint(datum.boolean()?.into()),
        Kind::Int32 | Kind::Enum(_) => Value::Varint(datum.integer(true, 4)? as u64),
        Kind::Int64 => Value::Varint(datum.integer(true, 8)? as u64),
        Kind::Uint32 => Value::Varint(datum.integer(false, 4)? as u64),
        Kind::Uint64 => Value::Varint(datum.integer(false, 8)? as u64),
        Kind::Sint32 => zigzag(datum.integer(true, 4)?),
        Kind::Sint64 => zigzag(datum.integer(true, 8)?),
        Kind::Fixed32 => Value::Fixed32(datum.integer(false, 4)? as u32),
        Kind::Sfixed32 => Value::Fixed32(datum.integer(true, 4)? as u32),
        Kind::Fixed64 => Value::Fixed64(datum.integer(false, 8)? as u64),
        Kind::Sfixed64 => Value::Fixed64(datum.integer(true, 8)? as u64),
        Kind::String => Value::Bytes(str::from_utf8(record.bytes_of(leaf)?).ok()?.as_bytes()),
        Kind::Bytes | Kind::Message(_) => Value::Bytes(record.bytes_of(leaf)?),
    })
}

fn from_value(kind: &Kind, value: Value, record: &mut Record) -> Option<Datum> {
    Some(Datum::Integer(match (kind, value) {
        (Kind::Float, Value::Fixed32(bits)) => {
            return Some(Datum::Float(f32::from_bits(bits).into()));
        }
        (Kind::Double, Value::Fixed64(bits)) => return Some(Datum::Float(f64::from_bits(bits))),
        (Kind::String | Kind::Bytes, Value::Bytes(bytes)) => return Some(record.store(bytes)),
        (Kind::Bool, Value::Varint(bits)) => (bits != 0).into(),
        (Kind::Int32 | Kind::Enum(_), Value::Varint(bits)) => (bits as i32).into(),
        (Kind::Int64, Value::Varint(bits)) | (Kind::Sfixed64, Value::Fixed64(bits)) => {
            (bits as i64).into()
        }
        (Kind::Uint32 | Kind::Uint64, Value::Varint(bits))
        | (Kind::Fixed64, Value::Fixed64(bits)) => bits.into(),
        (Kind::Sint32 | Kind::Sint64, Value::Varint(bits)) => {
            i128::from(bits >> 1) ^ -i128::from(bits & 1)
        }
        (Kind::Fixed32, Value::Fixed32(bits)) => bits.into(),
        (Kind::Sfixed32, Value::Fixed32(bits)) => (bits as i32).into(),
        _ => return None,
    }))
}
