//! What crosses a swap: the latest message of each port, since a retained one may never be sent
//! again. The loop is held while it is written and read, so bytes are copied whole, and a
//! descriptor that many ports share is stored once.

use std::sync::Arc;

use robot_broker_plugin::{Result, Saved, State, Time};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::shelf::{Latest, Origin};

const VERSION: u32 = 2;
/// A list of [`Latest`], each with its descriptor, and with bytes as lists of numbers.
const FIRST_VERSION: u32 = 1;
const MAX_BYTES: usize = 2 << 20;

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    descriptors: Vec<ByteBuf>,
    messages: Vec<Row>,
}

/// The port, its type's name, an index into `descriptors`, and the message's time, sequence number,
/// size and payload.
#[derive(Serialize, Deserialize)]
struct Row(String, String, usize, Time, u64, usize, ByteBuf);

/// Where not all fit, the oldest are kept: the others will soon come again.
pub(crate) fn save<'a>(all: impl Iterator<Item = &'a Latest>) -> State {
    let mut all = Vec::from_iter(all);
    all.sort_by_key(|latest| latest.time);
    let (mut stored, mut shared, mut bytes) = (Stored::default(), Vec::<&Arc<[u8]>>::new(), 0);
    for Latest { origin, time, sequence, size, payload } in all {
        let Origin { port, type_name, descriptor } = &**origin;
        let known = shared.iter().position(|known| Arc::ptr_eq(known, descriptor));
        bytes += payload.len() + known.map_or(descriptor.len(), |_| 0);
        if bytes > MAX_BYTES {
            break;
        }
        let index = known.unwrap_or_else(|| {
            shared.push(descriptor);
            stored.descriptors.push(ByteBuf::from(&**descriptor));
            shared.len() - 1
        });
        let (port, type_name, payload) = (port.clone(), type_name.clone(), payload.clone().into());
        stored.messages.push(Row(port, type_name, index, *time, *sequence, *size, payload));
    }
    State::new(VERSION, &stored)
}

pub(crate) fn restore(saved: &Saved) -> Result<Vec<Latest>> {
    if saved.version() == FIRST_VERSION {
        return saved.read(FIRST_VERSION);
    }
    let Stored { descriptors, messages } = saved.read(VERSION)?;
    let descriptors = Vec::from_iter(descriptors.iter().map(|bytes| Arc::<[u8]>::from(&bytes[..])));
    let latest = |Row(port, type_name, index, time, sequence, size, payload)| {
        let descriptor = descriptors.get(index).ok_or("the state lacks a descriptor")?.clone();
        let origin = Arc::new(Origin { port, type_name, descriptor });
        Ok(Latest { origin, time, sequence, size, payload: payload.into_vec() })
    };
    messages.into_iter().map(latest).collect()
}
