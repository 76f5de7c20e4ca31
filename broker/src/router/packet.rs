//! Messages in the router, shared between routes and reused.

use std::rc::Rc;

use robot_broker_host::Time;

/// What the pool may hold on to while nothing waits.
const MAX_SPARE: usize = 16_384;
const MAX_SPARE_BYTES: usize = 32 << 20;
const MIN_CAPACITY: usize = 128;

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

/// Spare packets, by size in powers of two, so that a queue's bytes also bound its memory.
#[derive(Default)]
pub(super) struct Pool {
    spare: [Vec<Packet>; 32],
    count: usize,
    bytes: usize,
    order: u64,
}

impl Pool {
    #[inline]
    pub fn pack(&mut self, time: Time, sequence: u64, call: u64, payload: &[u8]) -> Packet {
        let capacity = payload.len().max(MIN_CAPACITY).next_power_of_two();
        let mut packet = match self.spare[class(capacity)].pop() {
            Some(packet) => {
                self.count -= 1;
                self.bytes -= capacity;
                packet
            }
            None => {
                Rc::new(Envelope { payload: Vec::with_capacity(capacity), ..Envelope::default() })
            }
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
        let capacity = packet.payload.capacity();
        let wanted = self.count < MAX_SPARE && self.bytes + capacity <= MAX_SPARE_BYTES;
        if Rc::strong_count(&packet) == 1 && wanted {
            self.count += 1;
            self.bytes += capacity;
            self.spare[class(capacity)].push(packet);
        }
    }
}

#[inline]
fn class(capacity: usize) -> usize {
    capacity.trailing_zeros() as usize % 32
}
