//! The inputs whose latest message is stored. Messages that come faster than they are written
//! replace one another.

use std::time::Duration;

use robot_broker_plugin::reflect::prost_reflect::MessageDescriptor;
use robot_broker_plugin::{Context, Counter, Input, Message, MessageType, Setup, Timer};

use crate::Config;
use crate::request::{Job, Kind};

pub(crate) struct Keeper {
    slots: Vec<Slot>,
    gap: Duration,
    timer: Timer,
    superseded: Counter,
}

struct Slot {
    name: String,
    input: Input,
    /// The type of the last source that was seen.
    source: Option<(u32, MessageDescriptor)>,
    unwritten: Option<Job>,
}

impl Keeper {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let slot = |name: &String| Slot {
            name: name.clone(),
            input: setup.port(name).raw_input(&MessageType::ANY),
            source: None,
            unwritten: None,
        };
        Self {
            slots: config.keep.iter().map(slot).collect(),
            gap: Duration::from_millis(config.keep_every_ms.into()),
            timer: setup.timer("keep"),
            superseded: setup.counter("superseded"),
        }
    }

    pub fn accept(&mut self, cx: &mut Context, message: &Message) {
        let Some(slot) = self.slots.iter_mut().find(|slot| message.port() == slot.input) else {
            return;
        };
        if slot.source.as_ref().is_none_or(|(id, _)| *id != message.source_id()) {
            let source = cx.source();
            let found =
                source.and_then(|s| robot_broker_plugin::values::descriptor_of(&s.message_type));
            slot.source = found.map(|descriptor| (message.source_id(), descriptor));
        }
        let Some((_, descriptor)) = &slot.source else {
            return cx.malformed("typed message", "its type has no definition");
        };
        let (kind, time) = (Kind::Keep(slot.name.clone(), descriptor.clone()), cx.unix_time());
        let job = Job { kind, call: None, time, payload: message.payload().to_vec() };
        cx.add(self.superseded, slot.unwritten.replace(job).is_some().into());
    }

    /// Whether something is unwritten and the last write is long enough ago. Starts the next wait.
    pub fn is_due(&self, cx: &mut Context) -> bool {
        let due = self.slots.iter().any(|slot| slot.unwritten.is_some())
            && cx.deadline(self.timer).is_none();
        if due {
            cx.after(self.timer, self.gap);
        }
        due
    }

    pub fn take(&mut self) -> Vec<Job> {
        self.slots.iter_mut().filter_map(|slot| slot.unwritten.take()).collect()
    }
}
