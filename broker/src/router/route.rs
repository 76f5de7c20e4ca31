//! One route's queue and counts.

use std::collections::VecDeque;
use std::time::Duration;

use robot_broker_host::Time;
use serde::{Deserialize, Serialize};

use super::{End, Packet, Pool};

/// The most messages that a queue can be given.
pub const MAX_CAPACITY: usize = 1 << 20;
/// The most payload that waits in one route.
pub const MAX_QUEUE_BYTES: usize = 64 << 20;

const MAX_RUN_BYTES: usize = 256 << 10;
/// A message that has been with this many consumers as they failed may be the cause.
const MAX_REDELIVERIES: u8 = 3;

/// What a route does when it is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Queue {
    /// Keeps only the newest message.
    Latest,
    /// Drops the oldest.
    DropOldest(u32),
    /// Drops the one that arrives.
    DropNewest(u32),
    /// Tells the producer to wait.
    Backpressure(u32),
}

impl Default for Queue {
    fn default() -> Self {
        Self::DropOldest(1024)
    }
}

impl Queue {
    /// How many messages may wait.
    #[inline]
    pub fn capacity(self) -> usize {
        match self {
            Self::Latest => 1,
            Self::DropOldest(n) | Self::DropNewest(n) | Self::Backpressure(n) => n as usize,
        }
    }
}

/// How messages wait in a route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// What happens when it is full.
    pub queue: Queue,
    /// A message older than this is dropped, not delivered.
    pub max_age: Option<Duration>,
}

/// What has passed through a route. Always, `published = delivered + dropped + queued`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Offered to it.
    pub published: u64,
    /// Handled by the consumer.
    pub delivered: u64,
    /// Not delivered, for any reason.
    pub dropped: u64,
    /// Waiting, or on the way to a thread or process.
    pub queued: u64,
    /// Of those dropped, how many were older than `max_age_ms`.
    pub expired: u64,
    /// Of those dropped, how many were with the consumer when it failed.
    pub lost: u64,
    /// Of those dropped, how many the stop kept from their input.
    #[serde(default)]
    pub stopped: u64,
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            published: a.published + b.published,
            delivered: a.delivered + b.delivered,
            dropped: a.dropped + b.dropped,
            queued: a.queued + b.queued,
            expired: a.expired + b.expired,
            lost: a.lost + b.lost,
            stopped: a.stopped + b.stopped,
        })
    }
}

pub(super) struct Route {
    pub from: End,
    pub to: End,
    /// Whether plugins are not told of it.
    pub hidden: bool,
    policy: Policy,
    /// That of its policy.
    capacity: usize,
    /// Whether, whatever its policy, it drops the oldest message when it is full.
    yields: bool,
    /// Whether the consumer's inbox has an entry for it.
    pub listed: bool,
    /// Disconnected, and kept only until what was taken from it is settled.
    pub gone: bool,
    queue: VecDeque<Packet>,
    bytes: usize,
    /// Taken and not yet settled.
    taken: usize,
    /// The number of the message that was last delivered again, and how often that was.
    redelivered: (u64, u8),
    counts: Counts,
}

impl Route {
    pub fn new(from: End, to: End, policy: Policy, hidden: bool) -> Self {
        let (queue, counts) = Default::default();
        Self {
            from,
            to,
            hidden,
            policy,
            capacity: policy.queue.capacity(),
            yields: false,
            listed: false,
            gone: false,
            queue,
            bytes: 0,
            taken: 0,
            redelivered: (0, 0),
            counts,
        }
    }

    pub fn set_policy(&mut self, policy: Policy, pool: &mut Pool) {
        (self.policy, self.capacity) = (policy, policy.queue.capacity());
        self.trim(pool);
    }

    pub fn set_yielding(&mut self, yields: bool, pool: &mut Pool) {
        self.yields = yields;
        if yields {
            self.trim(pool);
        }
    }

    /// Counts one more delivery of what its consumer has. Returns false if that is too many.
    pub fn allows_redelivery(&mut self) -> bool {
        let settled = self.counts.delivered + self.counts.dropped;
        let (first, times) = self.redelivered;
        self.redelivered = (settled, if first == settled { times.saturating_add(1) } else { 1 });
        self.redelivered.1 <= MAX_REDELIVERIES
    }

    #[inline]
    pub fn max_age(&self) -> Option<Duration> {
        self.policy.max_age
    }

    pub fn counts(&self) -> Counts {
        Counts { queued: (self.queue.len() + self.taken) as u64, ..self.counts }
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Packet> {
        self.queue.iter()
    }

    /// Forgets what waits, and counts as if `counts` had passed but for those that are queued.
    pub fn reset(&mut self, counts: Counts) {
        self.queue.clear();
        self.bytes = 0;
        self.counts = Counts { published: counts.published - counts.queued, queued: 0, ..counts };
    }

    #[inline]
    pub fn pushes_back(&self) -> bool {
        matches!(self.policy.queue, Queue::Backpressure(_)) && !self.yields
    }

    /// The messages and the bytes that still fit.
    #[inline]
    pub fn room(&self) -> (usize, usize) {
        let messages = self.capacity.saturating_sub(self.queue.len() + self.taken);
        (messages, MAX_QUEUE_BYTES.saturating_sub(self.bytes))
    }

    /// Whether a message of `size` bytes must wait with its producer.
    #[inline]
    pub fn refuses(&self, size: usize) -> bool {
        let full = self.queue.len() + self.taken >= self.capacity
            || self.bytes + size.max(1) > MAX_QUEUE_BYTES;
        full && self.pushes_back()
    }

    #[inline]
    pub fn front(&self) -> Option<&Packet> {
        self.queue.front()
    }

    /// A `Backpressure` route takes whatever comes: its room was checked or promised.
    #[inline(always)]
    pub fn push(&mut self, packet: Packet, pool: &mut Pool) {
        self.counts.published += 1;
        self.bytes += packet.payload.len();
        self.queue.push_back(packet);
        if self.overflows() {
            self.trim(pool);
        }
    }

    #[inline]
    fn overflows(&self) -> bool {
        self.queue.len() > self.capacity || self.bytes > MAX_QUEUE_BYTES
    }

    /// Drops what the policy does not let wait.
    #[cold]
    fn trim(&mut self, pool: &mut Pool) {
        while self.overflows() {
            let victim = match self.policy.queue {
                Queue::Backpressure(_) if !self.yields => None,
                Queue::DropNewest(_) if !self.yields => self.queue.pop_back(),
                _ => self.queue.pop_front(),
            };
            let Some(victim) = victim else { break };
            self.bytes -= victim.payload.len();
            self.counts.dropped += 1;
            pool.release(victim);
        }
    }

    /// A message from before this time is too old.
    #[inline]
    pub fn oldest(&self, now: Time) -> Time {
        self.policy.max_age.map_or(Time(0), |age| Time(now.0.saturating_sub(age.as_nanos() as u64)))
    }

    /// Takes the first message. It stays `queued` until it is settled.
    #[inline]
    pub fn take(&mut self) -> Option<Packet> {
        let packet = self.queue.pop_front()?;
        self.bytes -= packet.payload.len();
        self.taken += 1;
        Some(packet)
    }

    /// Takes up to `limit` more, for as long as they come before `order`.
    #[inline]
    pub fn take_before(&mut self, order: u64, limit: usize, taken: &mut Vec<Packet>) {
        let (mut count, mut bytes) = (0, 0);
        for packet in self.queue.iter().take(limit) {
            if packet.order >= order || bytes > MAX_RUN_BYTES {
                break;
            }
            (count, bytes) = (count + 1, bytes + packet.payload.len());
        }
        // Quicker than `drain`, whose length the vector does not trust.
        taken.extend((0..count).map(|_| self.queue.pop_front().expect("they were just counted")));
        (self.bytes, self.taken) = (self.bytes - bytes, self.taken + count);
    }

    #[inline]
    pub fn settle_delivered(
        &mut self,
        packets: impl ExactSizeIterator<Item = Packet>,
        pool: &mut Pool,
    ) {
        self.taken -= packets.len();
        self.counts.delivered += packets.len() as u64;
        packets.for_each(|packet| pool.release(packet));
    }

    /// Counts a message that the stop has kept out of the route.
    pub fn count_stopped(&mut self) {
        self.counts.published += 1;
        self.counts.dropped += 1;
        self.counts.stopped += 1;
    }

    /// Whether a consumer has any of its messages.
    pub fn has_taken(&self) -> bool {
        self.taken > 0
    }

    #[inline]
    pub fn settle(&mut self, packet: Packet, fate: Fate, pool: &mut Pool) {
        self.taken -= 1;
        match fate {
            Fate::Delivered => self.counts.delivered += 1,
            Fate::Expired | Fate::Lost | Fate::Stopped => {
                self.counts.dropped += 1;
                self.counts.expired += u64::from(fate == Fate::Expired);
                self.counts.lost += u64::from(fate == Fate::Lost);
                self.counts.stopped += u64::from(fate == Fate::Stopped);
            }
            Fate::Returned => {
                self.bytes += packet.payload.len();
                self.queue.push_front(packet);
                return self.trim(pool);
            }
        }
        pool.release(packet);
    }
}

/// What became of a message that was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The consumer handled it.
    Delivered,
    /// It was too old.
    Expired,
    /// The consumer failed while it had it.
    Lost,
    /// The stop kept it from its input.
    Stopped,
    /// The consumer did not get to it. Return the latest first.
    Returned,
}
