//! Bounds what a message grows to when it is decoded. An empty sub-message takes two bytes, and in
//! JSON it has every field of its type.

use std::collections::HashMap;

use prost_reflect::{Kind, MessageDescriptor};
use robot_broker_text::{MAX_VALUES, too_many_values};

/// What a message weighs, and a field in JSON, in values.
const MESSAGE: usize = 4;
const FIELD: usize = 3;
/// A name of this many bytes weighs one more.
const NAME_BYTES: usize = 64;
/// prost refuses anything deeper.
const MAX_DEPTH: usize = 100;

struct Budget {
    weight: usize,
    /// For JSON: what each type weighs when it is written out.
    written_out: Option<HashMap<String, usize>>,
}

/// Refuses a message that weighs more than [`MAX_VALUES`]. A malformed one is left to the decoder.
pub(crate) fn check(of: &MessageDescriptor, mut bytes: &[u8], as_json: bool) -> Result<(), String> {
    if !as_json && bytes.len() * MESSAGE <= MAX_VALUES {
        return Ok(());
    }
    let mut budget = Budget { weight: 0, written_out: as_json.then(HashMap::new) };
    budget.weigh(Some(of), &mut bytes, 0);
    if budget.weight <= MAX_VALUES { Ok(()) } else { Err(too_many_values()) }
}

impl Budget {
    /// Reads to the end of `bytes` or of a group. `None` if it has stopped early.
    fn weigh(
        &mut self,
        of: Option<&MessageDescriptor>,
        bytes: &mut &[u8],
        depth: usize,
    ) -> Option<()> {
        self.weight += MESSAGE + of.map_or(0, |of| self.written_out(of));
        while !bytes.is_empty() {
            let key = varint(bytes).filter(|_| self.weight <= MAX_VALUES && depth <= MAX_DEPTH)?;
            let kind = of.and_then(|of| of.get_field((key >> 3) as u32)).map(|field| field.kind());
            self.weight += 1;
            match key & 7 {
                0 => _ = varint(bytes)?,
                1 => _ = bytes.split_off(..8)?,
                5 => _ = bytes.split_off(..4)?,
                3 => self.weigh(kind.as_ref().and_then(Kind::as_message), bytes, depth + 1)?,
                4 => break,
                _ => {
                    let length = varint(bytes)?;
                    let mut content = bytes.split_off(..length)?;
                    self.weight += match kind {
                        Some(Kind::Message(inner)) => {
                            self.weigh(Some(&inner), &mut content, depth + 1).map(|()| 0)?
                        }
                        // JSON shows what it holds, which can be any message.
                        Some(Kind::Bytes)
                            if self.written_out.is_some() && of.is_some_and(is_any) =>
                        {
                            length * MESSAGE
                        }
                        None | Some(Kind::String | Kind::Bytes) => 0,
                        Some(Kind::Double | Kind::Fixed64 | Kind::Sfixed64) => length / 8,
                        Some(Kind::Float | Kind::Fixed32 | Kind::Sfixed32) => length / 4,
                        Some(_) => content.iter().filter(|byte| **byte < 0x80).count(),
                    };
                }
            }
        }
        Some(())
    }

    fn written_out(&mut self, of: &MessageDescriptor) -> usize {
        let Some(known) = &mut self.written_out else { return 0 };
        if let Some(weight) = known.get(of.full_name()) {
            return *weight;
        }
        // A type within itself is not written out.
        known.insert(of.full_name().to_owned(), 0);
        let weights = of.fields().map(|field| {
            let always = !field.is_list() && !field.is_map() && field.containing_oneof().is_none();
            let inner = field
                .kind()
                .as_message()
                .filter(|_| always)
                .map_or(0, |inner| self.written_out(inner));
            FIELD + field.name().len() / NAME_BYTES + inner
        });
        let weight = weights.fold(0, usize::saturating_add).min(MAX_VALUES);
        self.written_out
            .iter_mut()
            .for_each(|known| _ = known.insert(of.full_name().to_owned(), weight));
        weight
    }
}

fn is_any(of: &MessageDescriptor) -> bool {
    of.full_name() == "google.protobuf.Any"
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    prost::decode_length_delimiter(bytes).ok()
}
