//! A serial adapter. Only some acknowledge commands, so nothing here waits for an answer.

use std::path::Path;
use std::time::Duration;

use robot_broker_plugin::serial::{Opened, SerialPort, Settings};
use robot_broker_plugin::{Buffers, Context, Ready, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use super::Reading;
use super::slcan_wire::{self, MAX_LINE, Parsed};
use crate::Frame;

const BELL: u8 = 7;
/// Adapters have no flow control and small buffers, so frames are paced to the bus's own speed,
/// and at most this many are ahead of it.
const BURST: u32 = 16;
/// A full extended frame with the usual stuffing.
const BITS_PER_FRAME: u32 = 140;

/// The state of the serial line, as it crosses a swap.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Line {
    unread: Vec<u8>,
    unwritten: Vec<u8>,
    answered: bool,
    busy_until: Time,
}

pub(super) struct Slcan {
    pub port: SerialPort,
    bitrate: u32,
    frame_time: Duration,
    /// Whether the adapter has said anything yet.
    answered: bool,
    busy_until: Time,
    /// Reused, so that sending allocates nothing.
    text: Vec<u8>,
}

impl Slcan {
    pub fn new(setup: &mut Setup, path: &Path, bitrate: u32, baud: u32) -> Self {
        let name = format!("slcan {} {bitrate} {baud}", path.display());
        Self {
            port: SerialPort::new(setup, "bus", Settings::new(path, baud)).named(name),
            bitrate,
            frame_time: Duration::from_secs(1) * BITS_PER_FRAME / bitrate.max(1),
            answered: false,
            busy_until: Time::default(),
            text: Vec::new(),
        }
    }

    pub fn save(&self) -> Line {
        let Buffers { unread, unwritten } = self.port.buffers();
        Line { unread, unwritten, answered: self.answered, busy_until: self.busy_until }
    }

    pub fn start(&mut self, cx: &mut Context, inherited: Option<Line>) {
        if let Some(line) = &inherited {
            (self.answered, self.busy_until) = (line.answered, line.busy_until);
        }
        let buffers = inherited.map(|Line { unread, unwritten, .. }| Buffers { unread, unwritten });
        let opened = self.port.start(cx, buffers);
        self.greet(cx, opened);
    }

    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        let opened = self.port.on_timer(cx, timer);
        self.greet(cx, opened);
    }

    /// The first command also ends any half line that a crashed instance has left. An empty line
    /// must never be sent for that: it makes a CANable repeat its last frame.
    fn greet(&mut self, cx: &mut Context, opened: Option<Opened>) {
        if let (Some(Opened::Fresh | Opened::Recovered), Some(stream)) =
            (opened, self.port.stream())
        {
            self.answered = false;
            stream.queue(&slcan_wire::opening(self.bitrate));
            stream.write_later(cx);
        }
    }

    /// Returns false if the frame was not taken. It then stays with its package, where it can
    /// still go stale.
    pub fn send(&mut self, cx: &mut Context, frame: &Frame) -> bool {
        if self.busy_until - cx.now() >= self.frame_time * BURST {
            return false;
        }
        self.text.clear();
        slcan_wire::emit(frame, &mut self.text);
        let taken = self.port.offer(cx, &self.text);
        if taken {
            self.busy_until = self.busy_until.max(cx.now()) + self.frame_time;
        }
        taken
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        ready: Option<Ready>,
        mut each: impl FnMut(&mut Context, Reading),
    ) {
        if ready.is_some_and(Ready::writable) {
            self.port.write(cx);
        }
        let Some(stream) = self.port.read(cx, ready) else { return };
        let (mut rest, arrival) = (stream.unread(), stream.arrival());
        while let Some(end) = rest.iter().position(|byte| matches!(*byte, b'\r' | b'\n' | BELL)) {
            // The first command closes the channel, which is refused if it is closed already.
            let answered = std::mem::replace(&mut self.answered, true);
            match (rest[end], slcan_wire::parse(&rest[..end])) {
                (BELL, _) if answered => {
                    each(cx, Reading::Trouble("the adapter refused a command or a frame"))
                }
                (BELL, _) => {}
                (_, Parsed::Frame(frame)) => each(cx, Reading::Frame(&frame, arrival)),
                (_, Parsed::Garbled) if answered => {
                    each(cx, Reading::Trouble("the adapter sends garbled lines; check `baud`"));
                }
                (_, Parsed::Garbled | Parsed::Other) => {}
            }
            rest = &rest[end + 1..];
        }
        let used = stream.unread().len() - rest.len();
        stream.unread_mut().drain(..used);
        // This much of an endless line is enough to show that it is no frame.
        stream.unread_mut().truncate(MAX_LINE + 1);
    }
}
