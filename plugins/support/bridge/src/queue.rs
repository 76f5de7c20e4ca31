use std::collections::{BTreeMap, VecDeque};

const MAX_ITEMS: usize = 1024;
const MAX_BYTES: usize = 32 << 20;

/// What passes between the loop and a bridge's thread.
pub trait Weigh: Send + 'static {
    /// The topic and size of a message that may be dropped. `None` for what must get through, of
    /// which its sender bounds the number.
    fn weight(&self) -> Option<(usize, usize)>;
}

/// Bounded in messages and in bytes. The topic that takes the most gives up its oldest, so that a
/// flood on one does not cost another its stop.
pub(crate) struct Queue<T> {
    items: VecDeque<T>,
    /// The messages and the bytes of each topic, and of all.
    topics: BTreeMap<usize, [usize; 2]>,
    total: [usize; 2],
}

impl<T: Weigh> Queue<T> {
    pub fn new() -> Self {
        Self { items: VecDeque::new(), topics: BTreeMap::new(), total: [0; 2] }
    }

    /// Returns how many were dropped.
    pub fn push(&mut self, item: T) -> u64 {
        self.account(&item, |sum, part| sum + part);
        self.items.push_back(item);
        let mut dropped = 0;
        for (measure, limit) in [MAX_ITEMS, MAX_BYTES].into_iter().enumerate() {
            while self.total[measure] > limit {
                let fullest = self
                    .topics
                    .iter()
                    .max_by_key(|(_, sums)| sums[measure])
                    .map(|(topic, _)| *topic);
                let oldest = self
                    .items
                    .iter()
                    .position(|item| item.weight().map(|(topic, _)| topic) == fullest);
                self.remove(oldest.expect("a topic with a weight has a message"));
                dropped += 1;
            }
        }
        dropped
    }

    pub fn pop(&mut self) -> Option<T> {
        self.remove(0)
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    fn remove(&mut self, at: usize) -> Option<T> {
        self.items.remove(at).inspect(|item| self.account(item, |sum, part| sum - part))
    }

    fn account(&mut self, item: &T, change: fn(usize, usize) -> usize) {
        let Some((topic, bytes)) = item.weight() else { return };
        for sums in [self.topics.entry(topic).or_default(), &mut self.total] {
            *sums = [change(sums[0], 1), change(sums[1], bytes)];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Weigh for Option<(usize, usize)> {
        fn weight(&self) -> Self {
            *self
        }
    }

    #[test]
    fn a_flood_at_either_limit_drops_only_its_own_oldest() {
        let (mut queue, reply, stop) = (Queue::new(), None, Some((0, 0)));
        assert_eq!((queue.push(reply), queue.push(stop)), (0, 0));
        assert_eq!((0..=MAX_ITEMS).map(|size| queue.push(Some((1, size)))).sum::<u64>(), 2);
        assert_eq!([(); 3].map(|()| queue.pop().unwrap()), [reply, stop, Some((1, 2))]);
        assert_eq!((queue.push(stop), queue.push(Some((1, MAX_BYTES)))), (0, MAX_ITEMS as u64 - 2));
        assert_eq!([(); 3].map(|()| queue.pop()), [Some(stop), Some(Some((1, MAX_BYTES))), None]);
    }
}
