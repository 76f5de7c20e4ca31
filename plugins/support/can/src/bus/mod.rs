//! The three kinds of bus behind one face, and the reopening of one that is down.

mod config;
mod slcan;
pub mod slcan_wire;
mod socket;

use std::time::Duration;

pub use config::BusConfig;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{Context, Counter, Input, Message, Output, Sent, Setup, Timer};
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
    Frame(&'a Frame),
    /// Something went wrong, but the bus goes on.
    Trouble(&'static str),
}

enum Link {
    Down(String),
    Socket(Socket),
    Slcan(Slcan),
    Routed { rx: Input<can::Frame>, tx: Output<can::Frame>, encoded: Vec<u8> },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BusState {
    config: BusConfig,
    line: Line,
}

pub(crate) struct Bus {
    pub reopen: Timer,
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
        let link = match station.bus {
            BusConfig::Routed => Link::Routed {
                rx: setup.input("bus_rx"),
                tx: setup.output("bus_tx"),
                encoded: Vec::new(),
            },
            _ => Link::Down(String::new()),
        };
        Self {
            reopen: setup.timer("reopen"),
            config: station.bus.clone().resolve(fd, setup),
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
        let line =
            if let Link::Slcan(slcan) = &self.link { slcan.line.clone() } else { Line::default() };
        BusState { config: self.config.clone(), line }
    }

    /// Returns whether the state is of this same bus.
    pub fn restore(&mut self, saved: BusState) -> bool {
        self.inherited = Some(saved.line).filter(|_| saved.config == self.config);
        self.inherited.is_some()
    }

    pub fn start(&mut self, cx: &mut Context) {
        self.open(cx);
        self.inherited = None;
    }

    /// Opens the bus if it is down, or takes up the descriptor of an earlier instance.
    pub fn open(&mut self, cx: &mut Context) {
        let opened = match (&self.link, &self.config) {
            (Link::Down(_), BusConfig::SocketCan(name)) => {
                Socket::open(cx, name, self.filter.as_deref(), self.fd).map(Link::Socket)
            }
            (Link::Down(_), BusConfig::Slcan { path, bitrate, baud }) => {
                Slcan::open(cx, path, *bitrate, *baud, self.inherited.take()).map(Link::Slcan)
            }
            _ => return,
        };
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
        if let Link::Down(why) = &self.link { Some(why) } else { None }
    }

    pub fn warning(&self) -> Option<&str> {
        self.warning
    }

    pub fn send(&mut self, cx: &mut Context, frame: &Frame) -> Result<(), Refusal> {
        let taken = match &mut self.link {
            Link::Down(_) => return Err(Refusal::Down),
            Link::Socket(socket) => socket.send(frame),
            Link::Slcan(slcan) => slcan.send(cx, frame),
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

    /// Writes the rest of a half-written frame.
    pub fn flush(&mut self, cx: &mut Context) {
        if let Link::Slcan(slcan) = &mut self.link {
            let flushed = slcan.flush(cx);
            self.check(cx, flushed);
        }
    }

    pub fn on_message(
        &mut self,
        cx: &mut Context,
        message: &Message,
        take: impl FnOnce(&mut Context, &Frame),
    ) -> bool {
        let Link::Routed { rx, .. } = &self.link else { return false };
        let Some(payload) = rx.bytes(message) else { return false };
        match view::decode_frame(payload) {
            Ok(frame) => take(cx, &frame),
            Err(why) => cx.malformed(can::Frame::NAME, why),
        }
        true
    }

    pub fn receive(&mut self, cx: &mut Context, mut take: impl FnMut(&mut Context, &Frame)) {
        let before = self.warning;
        let each = |cx: &mut Context, reading: Reading| match reading {
            Reading::Frame(frame) => {
                self.warning = None;
                take(cx, frame);
            }
            Reading::Trouble(what) => {
                self.warning = Some(what);
                cx.count(self.errors);
            }
        };
        let read = match &mut self.link {
            Link::Socket(socket) => socket.receive(cx, each),
            Link::Slcan(slcan) => slcan.receive(cx, each),
            Link::Down(_) | Link::Routed { .. } => Ok(()),
        };
        self.changes += u64::from(self.warning != before);
        self.check(cx, read);
    }

    /// Closes the bus after an outage.
    fn check<T>(&mut self, cx: &mut Context, result: Result<T, Outage>) -> Option<T> {
        let Outage(why, retry) = match result {
            Ok(value) => return Some(value),
            Err(outage) => outage,
        };
        match std::mem::replace(&mut self.link, Link::Down(why)) {
            Link::Socket(socket) => socket.close(cx),
            Link::Slcan(slcan) => slcan.close(cx),
            Link::Down(_) | Link::Routed { .. } => {}
        }
        (self.warning, self.changes) = (None, self.changes + 1);
        cx.count(self.outages);
        cx.after(self.reopen, retry);
        None
    }
}
