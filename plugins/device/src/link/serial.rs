//! A serial port, paced to its own speed: the kernel would take seconds' worth of commands.

use std::time::Duration;

use robot_broker_plugin::serial::{Opened, Parity, SerialPort, Settings};
use robot_broker_plugin::{Context, Ready, Setup, Time, Timer};

use super::{Event, Handler, LinkState};

/// How far the line may be behind before it counts as busy.
const AHEAD: Duration = Duration::from_millis(10);

pub(crate) struct Serial {
    pub port: SerialPort,
    byte_time: Duration,
    busy_until: Time,
    pace: Timer,
}

impl Serial {
    pub fn new(settings: Settings, setup: &mut Setup) -> Self {
        let Settings { data_bits, parity, stop_bits, baud, .. } = settings;
        let bits =
            1 + u32::from(data_bits) + u32::from(parity != Parity::None) + u32::from(stop_bits);
        Self {
            byte_time: Duration::from_secs(bits.into()) / baud.max(1),
            port: SerialPort::new(setup, "link", settings),
            busy_until: Time::default(),
            pace: setup.timer("pace"),
        }
    }

    pub fn start(&mut self, cx: &mut Context, state: LinkState) -> bool {
        self.busy_until = state.busy_until;
        self.port.start(cx, state.buffers).is_some_and(|how| how != Opened::Inherited)
    }

    pub fn save(&self) -> LinkState {
        LinkState { buffers: Some(self.port.buffers()), busy_until: self.busy_until, target: None }
    }

    pub fn is_busy(&mut self, cx: &mut Context) -> bool {
        let Some(stream) = self.port.stream() else {
            self.busy_until = Time::default();
            return false;
        };
        let ahead = self.busy_until - cx.now() > AHEAD;
        if ahead {
            cx.at(self.pace, self.busy_until.before(AHEAD / 2));
        }
        ahead || stream.backlog() > 0
    }

    pub fn send(&mut self, cx: &mut Context, bytes: &[u8]) -> bool {
        if !self.port.stream().is_some_and(|stream| stream.queue(bytes)) {
            return false;
        }
        self.busy_until = self.busy_until.max(cx.now()) + self.byte_time * bytes.len() as u32;
        self.port.write(cx);
        self.port.why_down().is_none()
    }

    pub fn read(&mut self, cx: &mut Context, ready: Option<Ready>, mut each: impl Handler) {
        if let Some(stream) = self.port.read(cx, ready).filter(|it| !it.unread().is_empty()) {
            each(cx, Event::Bytes(stream.unread(), stream.arrival()));
            stream.unread_mut().clear();
        }
        self.port.write(cx);
    }
}
