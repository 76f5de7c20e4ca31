//! Unset sub-messages are printed too, so a few lines of `.proto` in which each message holds the
//! next one twice would stand for billions of fields.

use std::collections::HashSet;

use prost_reflect::{Kind, MessageDescriptor};

const MAX_FIELDS: usize = 100_000;
const MAX_DEPTH: usize = 32;

/// Refuses a type that is too large or too deep when it is written out.
pub(crate) fn check(message: &MessageDescriptor) -> Result<(), String> {
    let mut walk = Walk { roots: vec![message.clone()], ..Walk::default() };
    while let Some(root) = walk.roots.pop() {
        walk.unfold(root)?;
    }
    Ok(())
}

#[derive(Default)]
struct Walk {
    /// Types that are written only where they are set, as in a list. Each counts once.
    roots: Vec<MessageDescriptor>,
    seen: HashSet<String>,
    within: Vec<MessageDescriptor>,
    fields: usize,
}

impl Walk {
    fn unfold(&mut self, message: MessageDescriptor) -> Result<(), String> {
        self.fields += message.fields().len();
        if self.fields > MAX_FIELDS {
            return Err(format!("written out, it is past the limit of {MAX_FIELDS} fields"));
        } else if self.within.len() == MAX_DEPTH {
            return Err(format!("its messages nest deeper than the limit of {MAX_DEPTH}"));
        }
        self.within.push(message.clone());
        for field in message.fields() {
            let Kind::Message(inner) = field.kind() else { continue };
            let always = !field.is_list() && !field.is_map() && field.containing_oneof().is_none();
            if always && !self.within.contains(&inner) {
                self.unfold(inner)?;
            } else if self.seen.insert(inner.full_name().to_owned()) {
                self.roots.push(inner);
            }
        }
        self.within.pop();
        Ok(())
    }
}
