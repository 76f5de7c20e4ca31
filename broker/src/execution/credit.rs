//! How much a worker may publish on one output that has a `Backpressure` route. It does no I/O.
//! A `Remote` owns one for each port, tells the worker what it grants, and holds the worker to it.

use robot_broker_abi::MAX_MESSAGE_BYTES;

use crate::link::{Allowance, Volume};

/// What a start may have published before its first allowance, beyond its count of messages.
const START_BYTES: u64 = 2 * MAX_MESSAGE_BYTES as u64;
/// More than a link can hold: what may be on its way when an output first gets a limit.
const IN_TRANSIT: Volume = Volume { messages: 1 << 19, bytes: 3 * MAX_MESSAGE_BYTES as u64 };

#[derive(Clone, Default)]
pub(super) struct Credit {
    published: Volume,
    /// What the worker was last told.
    told: Allowance,
    /// The most that it may still believe it has.
    ceiling: Option<Volume>,
}

impl Credit {
    /// The credit of an output on which the start may publish `messages`.
    pub fn at_start(messages: u32) -> Self {
        let ceiling = Volume { messages: messages.into(), bytes: START_BYTES };
        Self { ceiling: Some(ceiling), ..Self::default() }
    }

    /// Counts a message. Returns false if the worker cannot have had room for it.
    #[inline]
    pub fn spend(&mut self, payload: &[u8]) -> bool {
        self.published.add(payload);
        self.ceiling.is_none_or(|ceiling| {
            self.published.messages <= ceiling.messages && self.published.bytes <= ceiling.bytes
        })
    }

    /// Takes the messages and bytes that now fit, if there is a limit. Returns what to tell the
    /// worker, once it has used half of what it could have.
    pub fn renew(&mut self, room: Option<(usize, usize)>) -> Option<Allowance> {
        let used = self.published;
        let beyond = |more: Volume| Volume {
            messages: used.messages + more.messages,
            bytes: used.bytes + more.bytes,
        };
        let renewed = room.map(|(messages, bytes)| {
            beyond(Volume { messages: messages as u64, bytes: bytes as u64 })
        });
        self.ceiling = renewed.map(|new| {
            let old = self.ceiling.unwrap_or_else(|| beyond(IN_TRANSIT));
            Volume { messages: old.messages.max(new.messages), bytes: old.bytes.max(new.bytes) }
        });
        let due = |used: u64, old: u64, new: u64| 2 * old.saturating_sub(used) < new - used;
        let worth_telling = match (self.told, renewed) {
            (Some(old), Some(new)) => {
                new.messages < old.messages
                    || due(used.messages, old.messages, new.messages)
                    || due(used.bytes, old.bytes, new.bytes)
            }
            (old, new) => old != new,
        };
        worth_telling.then(|| {
            self.told = renewed;
            renewed
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spends(credit: &mut Credit) -> usize {
        (0..2 * IN_TRANSIT.messages).take_while(|_| credit.spend(b"x")).count()
    }

    #[test]
    fn a_worker_is_held_to_the_most_that_it_was_granted() {
        let mut credit = Credit::at_start(4);
        assert_eq!(credit.renew(Some((8, 1000))).flatten().unwrap().messages, 8);
        assert_eq!(credit.renew(Some((2, 1000))).flatten().unwrap().messages, 2);
        assert_eq!(spends(&mut credit), 8);
    }

    #[test]
    fn a_new_limit_leaves_room_for_what_is_on_its_way() {
        let mut credit = Credit::default();
        assert_eq!(credit.renew(None), None);
        credit.renew(Some((2, 1000)));
        assert_eq!(spends(&mut credit) as u64, IN_TRANSIT.messages);
    }
}
