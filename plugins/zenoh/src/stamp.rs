//! How late a sample is, between machines whose clocks are not in step. No I/O.
//!
//! TCP delivers what was sent during a short cut once the link heals. So each sample, and a beat
//! between samples, carries its sender's own clock. The smallest difference from the receiver's
//! clock is what a prompt delivery looks like, and anything beyond that is lateness.

use std::collections::HashMap;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Two clocks drift apart by less than one part in this many.
const DRIFT: i64 = 2000;
const MAX_SENDERS: usize = 4096;

/// The clock of stamps. It runs on while the machine sleeps, or all that a laptop sent after waking
/// would look late.
pub fn now() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

/// A sample's attachment: three little-endian u64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Differs for each publication and session.
    pub sender: u64,
    /// How many samples it has sent, this one included.
    pub count: u64,
    /// Its clock.
    pub micros: u64,
}

impl Stamp {
    /// The bytes.
    pub fn emit(self) -> Vec<u8> {
        [self.sender, self.count, self.micros].map(u64::to_le_bytes).concat()
    }

    /// `None` for an attachment of another kind.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let ([sender, count, micros], []) = bytes.as_chunks() else { return None };
        let [sender, count, micros] = [*sender, *count, *micros].map(u64::from_le_bytes);
        Some(Self { sender, count, micros })
    }
}

struct Sender {
    prompt: i64,
    heard: i64,
    count: Option<u64>,
}

/// What one subscription knows of those who send to it.
#[derive(Default)]
pub struct Senders(HashMap<u64, Sender>);

impl Senders {
    /// How much later than a prompt one this sample or beat is. `now` is the receiver's clock.
    pub fn lateness(&mut self, stamp: Stamp, now: Duration) -> Duration {
        let now = now.as_micros() as i64;
        if self.0.len() >= MAX_SENDERS && !self.0.contains_key(&stamp.sender) {
            let quietest = self.0.iter().min_by_key(|(_, sender)| sender.heard).map(|(id, _)| *id);
            self.0.retain(|id, _| Some(*id) != quietest);
        }
        let offset = now.saturating_sub_unsigned(stamp.micros);
        let sender = self.0.entry(stamp.sender).or_insert(Sender {
            prompt: offset,
            heard: now,
            count: None,
        });
        let drift = now / DRIFT - std::mem::replace(&mut sender.heard, now) / DRIFT;
        sender.prompt = offset.min(sender.prompt.saturating_add(drift));
        Duration::from_micros(offset.abs_diff(sender.prompt))
    }

    /// How many samples are missing before this one. Call it after [`Self::lateness`].
    pub fn missed(&mut self, stamp: Stamp) -> u64 {
        let last =
            self.0.get_mut(&stamp.sender).and_then(|sender| sender.count.replace(stamp.count));
        last.map_or(0, |last| stamp.count.saturating_sub(last).saturating_sub(1))
    }
}
