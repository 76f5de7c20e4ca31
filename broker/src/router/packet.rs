//! Messages in the router, shared between routes and reused.

use std::rc::Rc;

use robot_broker_host::{Delivery, Time};

/// What the pool may hold on to while nothing waits.
const MAX_SMALL: usize = 16_384;
const MAX_LARGE_BYTES: usize = 32 << 20;
/// The capacity of the smallest packets.
const SMALL: usize = 128;

/// A published message. Every route that it is on holds the same one.
pub type Packet = Rc<Envelope>;

/// A payload and what is known of it.
#[derive(Debug, Default)]
pub struct Envelope {
    /// When it was published.
    pub time: Time,
    /// Its number on its output.
    pub sequence: u64,
    /// Its call id, or 0.
    pub call: u64,
    /// Its number among all messages.
    pub order: u64,
    /// The encoded message.
    pub payload: Vec<u8>,
}

impl Envelope {
    #[inline]
    pub(super) fn delivery(&self, port: u32, source: u32) -> Delivery<'_> {
        let Self { time, sequence, call, ref payload, .. } = *self;
        Delivery { port, source, time, sequence, call, payload }
    }
}

/// Spare packets, by size in powers of two, so that a queue's bytes also bound its memory.
#[derive(Default)]
pub(super) struct Pool {
    small: Vec<Packet>,
    large: [Vec<Packet>; 32],
    large_bytes: usize,
    order: u64,
}

impl Pool {
    #[inline(always)]
    pub fn pack(&mut self, time: Time, sequence: u64, call: u64, payload: &[u8]) -> Packet {
        let mut packet = match payload.len() {
            ..=SMALL => self.small.pop().unwrap_or_else(|| allocate(SMALL)),
            size => self.take_large(size.next_power_of_two()),
        };
        self.order += 1;
        let envelope = Rc::get_mut(&mut packet).expect("a spare packet has no other holder");
        (envelope.time, envelope.sequence, envelope.call) = (time, sequence, call);
        envelope.order = self.order;
        envelope.payload.clear();
        envelope.payload.extend_from_slice(payload);
        packet
    }

    /// Lets go of one hold on `packet`.
    #[inline]
    pub fn release(&mut self, packet: Packet) {
        match (Rc::strong_count(&packet), packet.payload.capacity()) {
            (1, SMALL) if self.small.len() < MAX_SMALL => self.small.push(packet),
            _ => self.release_other(packet),
        }
    }

    #[inline(never)]
    fn take_large(&mut self, capacity: usize) -> Packet {
        let spare = self.large[class(capacity)].pop();
        spare.inspect(|_| self.large_bytes -= capacity).unwrap_or_else(|| allocate(capacity))
    }

    #[inline(never)]
    fn release_other(&mut self, packet: Packet) {
        let capacity = packet.payload.capacity();
        let wanted = capacity > SMALL && self.large_bytes + capacity <= MAX_LARGE_BYTES;
        if Rc::strong_count(&packet) == 1 && wanted {
            self.large_bytes += capacity;
            self.large[class(capacity)].push(packet);
        }
    }
}

#[cold]
fn allocate(capacity: usize) -> Packet {
    Rc::new(Envelope { payload: Vec::with_capacity(capacity), ..Envelope::default() })
}

#[inline]
fn class(capacity: usize) -> usize {
    capacity.trailing_zeros() as usize % 32
}
