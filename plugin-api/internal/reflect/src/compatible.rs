use std::collections::HashSet;

use prost_reflect::{FieldDescriptor, Kind, MessageDescriptor};

use crate::Error;

/// Checks that what is written as `from` keeps its meaning when read as `to`.
///
/// Either may have fields that the other lacks, and a field may be renamed. A number that both
/// use must have the same type, or one that is merely wider in `to`, and a name that both use must
/// have the same number. Protobuf allows more, such as `int32` read as `uint32`, but that changes
/// values without a word.
pub fn compatible(from: &MessageDescriptor, to: &MessageDescriptor) -> Result<(), Error> {
    let mut seen = HashSet::new();
    let mut pairs = vec![(from.clone(), to.clone())];
    while let Some((from, to)) = pairs.pop() {
        if !seen.insert((from.full_name().to_owned(), to.full_name().to_owned())) {
            continue;
        }
        for sent in from.fields() {
            let differs = |how: String| {
                Err(Error::Incompatible(format!("the field `{}` {how}", sent.full_name())))
            };
            let namesake = to.get_field_by_name(sent.name());
            if let Some(moved) = namesake.filter(|read| read.number() != sent.number()) {
                let (one, other) = (sent.number(), moved.number());
                return differs(format!("has number {one} in one and {other} in the other"));
            }
            let Some(read) = to.get_field(sent.number()) else { continue };
            let fits = match (sent.kind(), read.kind()) {
                (Kind::Message(sent), Kind::Message(read)) => {
                    pairs.push((sent, read));
                    true
                }
                (Kind::Enum(_) | Kind::Int32, Kind::Enum(_) | Kind::Int32 | Kind::Int64)
                | (Kind::Uint32, Kind::Uint64)
                | (Kind::Sint32, Kind::Sint64) => true,
                (sent, read) => sent == read,
            };
            if !fits || is_repeated(&sent) != is_repeated(&read) {
                let (one, other) = (type_name(&sent), type_name(&read));
                return differs(format!("is `{one}` in one and `{other}` in the other"));
            }
        }
    }
    Ok(())
}

fn is_repeated(field: &FieldDescriptor) -> bool {
    field.is_list() || field.is_map()
}

fn type_name(field: &FieldDescriptor) -> String {
    format!("{}{:?}", if is_repeated(field) { "repeated " } else { "" }, field.kind())
}
