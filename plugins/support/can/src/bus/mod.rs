//! The three kinds of bus behind one face, and the reopening of one that is down.

mod config;
mod slcan;
pub mod slcan_wire;
mod socket;

use std::time::Duration;

pub use config::BusConfig;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{
    Context, Counter, Input, Message, Output, Ready, Sent, Setup, Time, Timer,
};
use serde::{Deserialize, Serialize};
use slcan::{Line, Slcan};
use socket::Socket;

use crate::{Frame, Id, StationConfig, can, view};

const REOPEN: Duration = Duration::from_millis(250);

/// Why a frame was not taken.
pub(crate) enum Refusal {
    Full,
    Down,
}

/// Why a bus cannot be used, for the user, and when to try again.
struct Outage(String, Duration);

impl From<String> for Outage {
    fn from(why: String) -> Self {
        Self(why, REOPEN)
    }
}

/// What reading a bus can yield.
enum Reading<'a> {
    /// With the time at which it reached the machine.
    Frame(&'a Frame, Time),
    /// Something went wrong, but the bus goes on.
    Trouble(&'static str),
}

enum Link {
    /// A SocketCAN interface that cannot be used now.
    Down(String),
    Socket(Socket),
    /// Its port reopens by itself.
    Slcan(Box<Slcan>),
    Routed {
        rx: Input<can::Frame>,
        tx: Output<can::Frame>,
        encoded: Vec<u8>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BusState {
    config: BusConfig,
    line: Line,
}

pub(crate) struct Bus {
    reopen: Timer,
    config: BusConfig,
    /// The IDs that the kernel lets through, or `None` for all.
    filter: Option<Vec<Id>>,
    fd: bool,
    link: Link,
    /// A swapped-out instance's half lines, until the start.
    inherited: Option<Line>,
    /// The latest trouble, until a frame arrives.
    warning: Option<&'static str>,
    changes: u64,
    errors: Counter,
    outages: Counter,
}

impl Bus {
    pub fn new(station: &StationConfig, setup: &mut Setup) -> Self {
        let fd = station.fd;
        let ids = station.channels.iter().map(|channel| channel.rx_id);
        let config = station.bus.clone().resolve(fd, setup);
        let link = match &config {
            BusConfig::Routed => Link::Routed {
                rx: setup.input("bus_rx"),
                tx: setup.output("bus_tx"),
                encoded: Vec::new(),
            },
            BusConfig::Slcan { path, bitrate, baud } => {
                Link::Slcan(Slcan::new(setup, path, *bitrate, *baud).into())
            }
            BusConfig::SocketCan(_) => Link::Down(String::new()),
        };
        Self {
            reopen: setup.timer("reopen"),
            config,
            filter: station.kernel_filter.then(|| ids.chain(station.raw_ids.clone()).collect()),
            fd,
            link,
            inherited: None,
            warning: None,
            changes: 0,
            errors: setup.counter("bus_errors"),
            outages: setup.counter("bus_outages"),
        }
    }

    pub fn save(&self) -> BusState {
        let line = if let Link::Slcan(slcan) = &self.link { slcan.save() } else { Line::default() };
        BusState { config: self.config.clone(), line }
    }

    /// Returns whether the state is of this same bus.
    pub fn restore(&mut self, saved: BusState) -> bool {
        self.inherited = Some(saved.line).filter(|_| saved.config == self.config);
        self.inherited.is_some()
    }

    pub fn start(&mut self, cx: &mut Context) {
        match &mut self.link {
            Link::Slcan(slcan) => slcan.start(cx, self.inherited.take()),
            _ => self.open_socket(cx),
        }
    }

    /// Tries a bus that is down again, if `timer` is for that.
    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        match &mut self.link {
            Link::Slcan(slcan) if slcan.port.why_down().is_some() => {
                slcan.on_timer(cx, timer);
                self.changes += 1;
            }
            _ if timer == self.reopen => self.open_socket(cx),
            _ => {}
        }
    }

    /// Opens the socket if it is down, or takes up that of an earlier instance.
    fn open_socket(&mut self, cx: &mut Context) {
        let (Link::Down(_), BusConfig::SocketCan(name)) = (&self.link, &self.config) else {
            return;
        };
        let opened = Socket::open(cx, name, self.filter.as_deref(), self.fd).map(Link::Socket);
        self.changes += 1;
        self.link = opened.unwrap_or_else(|Outage(why, retry)| {
            cx.after(self.reopen, retry);
            Link::Down(why)
        });
    }

    /// Grows whenever [`Self::why_down`] or [`Self::warning`] may have changed.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn why_down(&self) -> Option<&str> {
        match &self.link {
            Link::Down(why) => Some(why),
            Link::Slcan(slcan) => slcan.port.why_down(),
            Link::Socket(_) | Link::Routed { .. } => None,
        }
    }

    pub fn warning(&self) -> Option<&str> {
        self.warning
    }

    pub fn send(&mut self, cx: &mut Context, frame: &Frame) -> Result<(), Refusal> {
        if self.why_down().is_some() {
            return Err(Refusal::Down);
        }
        let taken = match &mut self.link {
            Link::Down(_) => return Err(Refusal::Down),
            Link::Socket(socket) => socket.send(frame),
            Link::Slcan(slcan) => Ok(slcan.send(cx, frame)),
            Link::Routed { tx, encoded, .. } => {
                view::encode_frame(frame, encoded);
                Ok(cx.publish_bytes(*tx, None, encoded) == Sent::Ok)
            }
        };
        match self.check(cx, taken) {
            Some(true) => Ok(()),
            Some(false) => Err(Refusal::Full),
            None => Err(Refusal::Down),
        }
    }

    pub fn on_message(
        &mut self,
        cx: &mut Context,
        message: &Message,
        take: impl FnOnce(&mut Context, &Frame, Time),
    ) -> bool {
        let Link::Routed { rx, .. } = &self.link else { return false };
        let Some(payload) = rx.bytes(message) else { return false };
        match view::decode_frame(payload) {
            Ok(frame) => take(cx, &frame, message.time()),
            Err(why) => cx.malformed(can::Frame::NAME, why),
        }
        true
    }

    /// Reads a bounded amount. If `ready` tells of room, it also finishes a half-written frame.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        ready: Option<Ready>,
        mut take: impl FnMut(&mut Context, &Frame, Time),
    ) {
        if self.why_down().is_some() {
            return;
        }
        let before = self.warning;
        let each = |cx: &mut Context, reading: Reading| match reading {
            Reading::Frame(frame, arrival) => {
                self.warning = None;
                take(cx, frame, arrival);
            }
            Reading::Trouble(what) => {
                self.warning = Some(what);
                cx.count(self.errors);
            }
        };
        let mut read = Ok(());
        match &mut self.link {
            Link::Socket(socket) => read = socket.receive(cx, each),
            Link::Slcan(slcan) => slcan.receive(cx, ready, each),
            Link::Down(_) | Link::Routed { .. } => {}
        }
        self.changes += u64::from(self.warning != before);
        self.check(cx, read);
    }

    /// Follows each use of a bus that was up. `None` if it has gone down.
    fn check<T>(&mut self, cx: &mut Context, result: Result<T, Outage>) -> Option<T> {
        match result {
            Ok(value) if self.why_down().is_none() => return Some(value),
            Ok(_) => {}
            Err(Outage(why, retry)) => {
                if let Link::Socket(socket) = std::mem::replace(&mut self.link, Link::Down(why)) {
                    socket.close(cx);
                }
                cx.after(self.reopen, retry);
            }
        }
        (self.warning, self.changes) = (None, self.changes + 1);
        cx.count(self.outages);
        None
    }
}
