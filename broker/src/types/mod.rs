//! The message types that a table can name, and whether two of them agree.

mod schemas;

use std::collections::HashMap;

use robot_broker_host::MessageType;
use robot_broker_messages::{Typed, broker::Health};
use robot_broker_reflect::prost_reflect::DescriptorPool;
use robot_broker_reflect::{MessageDescriptor, compatible, describe, descriptor_of};
pub(crate) use schemas::Schemas;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Encoded descriptor sets in which a name is looked up: first to last, then the shared types.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    sets: Vec<ByteBuf>,
    #[serde(skip)]
    found: HashMap<String, Option<Vec<u8>>>,
}

impl Catalog {
    /// Adds a set, and tells whether it is new.
    pub fn add(&mut self, set: &[u8]) -> bool {
        let new = set != Health::DESCRIPTOR && self.sets.iter().all(|known| known != set);
        if new {
            self.sets.push(ByteBuf::from(set));
            self.found.clear();
        }
        new
    }

    /// The sets that were added.
    pub fn sets(&self) -> &[ByteBuf] {
        &self.sets
    }

    /// The descriptor of the message `name`.
    pub fn find(&mut self, name: &str) -> Option<Vec<u8>> {
        let sets = self.sets.iter().map(|set| set.as_slice()).chain([Health::DESCRIPTOR]);
        let mut pools = sets.filter_map(|set| DescriptorPool::decode(set).ok());
        let search =
            || pools.find_map(|pool| Some(descriptor_of(&pool.get_message_by_name(name)?)));
        self.found.entry(name.to_owned()).or_insert_with(search).clone()
    }
}

/// Compares types, reading each distinct definition once.
#[derive(Default)]
pub(crate) struct Comparer<'a> {
    read: HashMap<(&'a str, &'a [u8]), Result<MessageDescriptor, String>>,
}

impl<'a> Comparer<'a> {
    /// The definition of a type, or why it has none.
    pub fn read(&mut self, of: &'a MessageType) -> Result<MessageDescriptor, String> {
        let read = || describe(&of.name, &of.descriptor).map_err(|error| error.to_string());
        self.read.entry((&of.name, &of.descriptor)).or_insert_with(read).clone()
    }

    /// Checks that `to` can read what `from` writes. `None` takes any type.
    pub fn check(
        &mut self,
        from: &'a Option<MessageType>,
        to: &'a Option<MessageType>,
    ) -> Result<(), String> {
        match (from, to) {
            (_, None) => Ok(()),
            _ if from == to => Ok(()),
            (None, Some(to)) => Err(format!("one takes any type and the other `{}`", to.name)),
            (Some(from), Some(to)) if from.name != to.name => {
                Err(format!("one is `{}` and the other `{}`", from.name, to.name))
            }
            (Some(from), Some(to)) => compatible(&self.read(from)?, &self.read(to)?)
                .map_err(|error| format!("their definitions of `{}` differ: {error}", to.name)),
        }
    }
}
