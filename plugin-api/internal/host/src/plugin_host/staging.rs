use robot_broker_abi::MAX_MESSAGE_BYTES;

use crate::{Outside, Report, Source, State, Time};

/// The most that a start may publish.
const MAX_MESSAGES: u32 = 4096;
const MAX_BYTES: usize = 2 * MAX_MESSAGE_BYTES;

/// Holds back what a starting instance does, so that a failed swap leaves no trace.
pub(super) struct Staging {
    effects: Vec<Effect>,
    checkpoint: Option<State>,
    room: Vec<(u32, u32)>,
    messages: u32,
    bytes: usize,
}

enum Effect {
    Publish { port: u32, time: Time, call: u64, payload: Vec<u8> },
    Pause(u32, bool),
    Count(u32, u64),
    Report(Report),
}

impl Staging {
    pub fn new(room: Vec<(u32, u32)>) -> Self {
        Self { effects: Vec::new(), checkpoint: None, room, messages: 0, bytes: 0 }
    }

    pub fn release(self, outside: &mut dyn Outside) {
        if let Some(state) = self.checkpoint {
            outside.checkpoint(state.version, state.bytes());
        }
        for effect in self.effects {
            match effect {
                Effect::Publish { port, time, call, payload } => {
                    outside.publish_promised(port, time, call, &payload)
                }
                Effect::Pause(port, paused) => outside.pause(port, paused),
                Effect::Count(counter, amount) => outside.count(counter, amount),
                Effect::Report(report) => outside.report(report),
            }
        }
    }
}

impl Outside for Staging {
    fn publish(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) -> bool {
        let fits = self.room(port, payload.len()) > 0;
        if fits {
            self.publish_promised(port, time, call, payload);
        }
        fits
    }

    fn publish_promised(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) {
        for (_, room) in self.room.iter_mut().filter(|(limited, _)| *limited == port) {
            *room = room.saturating_sub(1);
        }
        self.messages += 1;
        self.bytes += payload.len();
        self.effects.push(Effect::Publish { port, time, call, payload: payload.to_vec() });
    }

    fn room(&mut self, port: u32, size: usize) -> u32 {
        let limits =
            self.room.iter().filter(|(limited, _)| *limited == port).map(|(_, room)| *room);
        let by_bytes = MAX_BYTES.saturating_sub(self.bytes) / size.max(1);
        limits.fold(MAX_MESSAGES.saturating_sub(self.messages), u32::min).min(by_bytes as u32)
    }

    fn pause(&mut self, port: u32, paused: bool) {
        self.effects.push(Effect::Pause(port, paused));
    }

    fn count(&mut self, counter: u32, amount: u64) {
        match self.effects.last_mut() {
            Some(Effect::Count(last, total)) if *last == counter => {
                *total = total.saturating_add(amount)
            }
            _ => self.effects.push(Effect::Count(counter, amount)),
        }
    }

    fn checkpoint(&mut self, version: u32, bytes: &[u8]) {
        self.checkpoint = Some(State::new(version, bytes));
    }

    fn source(&self, _: u32) -> Option<&Source> {
        None
    }

    fn report(&mut self, report: Report) {
        self.effects.push(Effect::Report(report));
    }
}
