//! Collects bytes until they make frames. No I/O.

use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

use crate::config::Framing;
use crate::wire::{Cut, Fault, Wire};

/// It never holds more than one frame's bytes and a delimiter's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Deframer {
    #[serde(with = "serde_bytes")]
    pending: Vec<u8>,
    /// When the oldest of those came.
    began: Time,
    /// They are the end of a frame that was too long.
    overlong: bool,
    #[serde(skip)]
    scratch: Vec<u8>,
}

impl Deframer {
    /// Calls `each` for what `bytes` complete, with the time at which that was whole.
    #[inline]
    pub fn push(&mut self, wire: &Wire, bytes: &[u8], time: Time, mut each: impl FnMut(Cut, Time)) {
        if matches!(wire.framing, Framing::Whole) {
            return wire
                .cut(bytes, &mut self.scratch)
                .into_iter()
                .for_each(|(cut, _)| each(cut, time));
        }
        let (old, mut used) = (self.pending.len(), 0);
        self.pending.extend_from_slice(bytes);
        while let Some((cut, length)) = wire.cut(&self.pending[used..], &mut self.scratch) {
            used += length;
            if !std::mem::take(&mut self.overlong) {
                // A false start may have held it up.
                each(cut, if used <= old { self.began } else { time });
            }
        }
        if let Some(delimiter) = wire.delimiter()
            && self.pending.len() - used >= wire.max + delimiter.len()
        {
            used = self.pending.len() + 1 - delimiter.len();
            if !std::mem::replace(&mut self.overlong, true) {
                each(Cut::Fault(Fault::TooLong), time);
            }
        }
        self.pending.drain(..used);
        if used >= old {
            self.began = time;
        }
    }

    /// No more is coming for what is pending. Whole frames may lie behind a length that lied.
    pub fn finish(&mut self, wire: &Wire, mut each: impl FnMut(Cut, Time)) {
        if !std::mem::take(&mut self.overlong) && !self.pending.is_empty() {
            each(Cut::Fault(Fault::Broken), self.began);
        }
        let mut used = if wire.delimiter().is_some() { self.pending.len() } else { 1 };
        while used < self.pending.len() {
            let cut = wire.cut(&self.pending[used..], &mut self.scratch);
            cut.iter().for_each(|(cut, _)| each(*cut, self.began));
            used += cut.map_or(1, |(_, length)| length);
        }
        self.pending.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && !self.overlong
    }
}
