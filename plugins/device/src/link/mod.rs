//! The five kinds of link behind one face. Each opens, and reopens, by itself.

mod serial;
mod tcp;
mod udp;

use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{
    Buffers, Context, Input, Message, Output, Ready, Result, Sent, Setup, Time, Timer,
};
use serde::{Deserialize, Serialize};
use serial::Serial;
use tcp::Tcp;
use udp::Udp;

use crate::config::LinkConfig;
use crate::{Frame, view};

/// What a link tells of.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event<'a> {
    /// It has come up anew, perhaps in the place of another connection.
    Opened,
    /// A part of a stream, and its arrival.
    Bytes(&'a [u8], Time),
    /// Bytes that neither begin nor end within a frame.
    Datagram(&'a [u8], Time),
    /// A datagram that was too long to be read.
    Truncated,
}

/// Takes each event, and returns whether it brought a good frame.
pub(crate) trait Handler: FnMut(&mut Context, Event) -> bool {}

impl<T: FnMut(&mut Context, Event) -> bool> Handler for T {}

/// What crosses a swap, beside the descriptors.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct LinkState {
    /// Those of a stream that is up.
    buffers: Option<Buffers>,
    /// When a serial line will have sent all that it has taken.
    busy_until: Time,
    /// Where datagrams go.
    target: Option<String>,
}

pub(crate) enum Link {
    Serial(Box<Serial>),
    Tcp(Box<Tcp>),
    Udp(Box<Udp>),
    Routed { rx: Input<Frame>, tx: Output<Frame>, encoded: Vec<u8> },
}

impl Link {
    /// `note` is for `broker ports`.
    pub fn new(config: &LinkConfig, max_frame: usize, note: &str, setup: &mut Setup) -> Self {
        match config {
            LinkConfig::Serial { path, baud, data_bits, parity, stop_bits, dtr, rts, pause_ms } => {
                let mut own = robot_broker_plugin::serial::Settings::new(path, *baud);
                (own.data_bits, own.stop_bits) = (data_bits.unwrap_or(8), stop_bits.unwrap_or(1));
                (own.parity, own.dtr, own.rts, own.pause_ms) = (*parity, *dtr, *rts, *pause_ms);
                Self::Serial(Serial::new(own, setup).into())
            }
            LinkConfig::Udp { listen, peer } => {
                Self::Udp(Udp::new(listen.as_ref(), peer.as_ref(), max_frame, note, setup).into())
            }
            LinkConfig::TcpClient { peer } => Self::Tcp(Tcp::client(peer, note, setup).into()),
            LinkConfig::TcpServer { listen } => Self::Tcp(Tcp::server(listen, note, setup).into()),
            LinkConfig::Routed => Self::Routed {
                rx: setup.input("link_rx"),
                tx: setup.output("link_tx"),
                encoded: Vec::new(),
            },
        }
    }

    /// Writes nothing, since the start may yet fail. Returns whether the link has come up anew.
    pub fn start(&mut self, cx: &mut Context, inherited: Option<LinkState>) -> Result<bool> {
        Ok(match self {
            Self::Serial(serial) => serial.start(cx, inherited.unwrap_or_default()),
            Self::Tcp(tcp) => {
                tcp.start(cx, inherited.and_then(|state| state.buffers)).map(|()| false)?
            }
            Self::Udp(udp) => udp.start(cx, inherited)?,
            Self::Routed { .. } => inherited.is_none(),
        })
    }

    pub fn save(&self) -> LinkState {
        match self {
            Self::Serial(serial) => serial.save(),
            Self::Tcp(tcp) => LinkState { buffers: tcp.buffers(), ..LinkState::default() },
            Self::Udp(udp) => udp.save(),
            Self::Routed { .. } => LinkState::default(),
        }
    }

    pub fn why_down(&self) -> Option<&str> {
        match self {
            Self::Serial(serial) => serial.port.why_down(),
            Self::Tcp(tcp) => tcp.why_down.as_deref(),
            Self::Udp(udp) => udp.why_down.as_deref(),
            Self::Routed { .. } => None,
        }
    }

    /// Whether it is a serial line or a connection.
    pub fn is_stream(&self) -> bool {
        matches!(self, Self::Serial(_) | Self::Tcp(_))
    }

    /// Why what is sent may not arrive, though the link is up.
    pub fn warning(&self) -> Option<&str> {
        if let Self::Udp(udp) = self { udp.warning() } else { None }
    }

    /// Whether further frames would have to wait. A callback follows when that has passed.
    pub fn is_busy(&mut self, cx: &mut Context) -> bool {
        match self {
            Self::Serial(serial) => serial.is_busy(cx),
            Self::Tcp(tcp) => tcp.is_busy(),
            Self::Udp(_) => false,
            Self::Routed { tx, .. } => cx.room(*tx, 0) == 0,
        }
    }

    /// Returns false if the bytes are dropped.
    #[inline]
    pub fn send(&mut self, cx: &mut Context, bytes: &[u8]) -> bool {
        match self {
            Self::Serial(serial) => serial.send(cx, bytes),
            Self::Tcp(tcp) => tcp.send(cx, bytes),
            Self::Udp(udp) => udp.send(cx, bytes),
            Self::Routed { tx, encoded, .. } => {
                view::encode(bytes, encoded);
                cx.publish_bytes(*tx, None, encoded) == Sent::Ok
            }
        }
    }

    /// Returns whether the message was for the link.
    pub fn on_message(&self, cx: &mut Context, message: &Message, mut each: impl Handler) -> bool {
        let Self::Routed { rx, .. } = self else { return false };
        let Some(payload) = rx.bytes(message) else { return false };
        match view::decode(payload) {
            Ok(bytes) => _ = each(cx, Event::Bytes(bytes, message.time())),
            Err(why) => cx.malformed(Frame::NAME, why),
        }
        true
    }

    /// Reads a bounded amount: what `ready` tells of, or without that whatever has come.
    pub fn read(&mut self, cx: &mut Context, ready: Option<Ready>, each: impl Handler) {
        match self {
            Self::Serial(serial) => serial.read(cx, ready, each),
            Self::Tcp(tcp) => tcp.read(cx, ready, each),
            Self::Udp(udp) => udp.read(cx, ready, each),
            Self::Routed { .. } => {}
        }
    }

    /// Ignores timers that are not its own. Returns whether the link has come up anew.
    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result<bool> {
        match self {
            Self::Serial(serial) => return Ok(serial.port.on_timer(cx, timer).is_some()),
            Self::Tcp(tcp) => tcp.on_timer(cx, timer),
            Self::Udp(udp) => udp.on_timer(cx, timer)?,
            Self::Routed { .. } => {}
        }
        Ok(false)
    }

    /// A name may have been resolved. Returns whether the link has come up anew.
    pub fn on_wake(&mut self, cx: &mut Context) -> Result<bool> {
        match self {
            Self::Tcp(tcp) => tcp.on_wake(cx),
            Self::Udp(udp) => return udp.on_wake(cx),
            Self::Serial(_) | Self::Routed { .. } => {}
        }
        Ok(false)
    }
}
