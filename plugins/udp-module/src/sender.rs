//! From the `tx` input to the socket.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::net::{self, BATCH};
use robot_broker_plugin::{Context, Counter, Input, Interest, Named, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use crate::peer::Peer;
use crate::view::PacketView;
use crate::wire::{self, Frame};
use crate::{Config, Packet};

/// What a stock module accepts.
const DEFAULT_HEADER: [u8; 3] = *b"REQ";

pub(crate) struct Sender {
    pub tx: Input<Packet>,
    pub peer: Option<Peer>,
    pub outbox: Outbox,
    buffer_size: usize,
    header: Option<[u8; 3]>,
    min_gap: Duration,
    gap: Timer,
    /// Whether `tx` is paused, so that messages wait in their routes, under the table's policy.
    paused: bool,
    awaits_room: bool,
    /// Whether the receiver, which shares the listener, wants it watched.
    reading: bool,
    sent: Counter,
    too_long: Counter,
    bad_field: Counter,
    send_failed: Counter,
}

/// What crosses a swap.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outbox {
    /// At most [`BATCH`] datagrams, end to end, that the kernel has not taken yet.
    datagrams: Vec<u8>,
    datagram_size: usize,
    /// The earliest time for the next one.
    not_before: Time,
}

impl Sender {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        Self {
            tx: setup.input("tx"),
            peer: config.peer.clone().map(|peer| Peer::new(peer, setup)),
            outbox: Outbox::default(),
            buffer_size: config.buffer_size,
            header: config.header.as_ref().and_then(|header| wire::header(header.as_bytes())),
            min_gap: Duration::from_millis(config.min_gap_ms.into()),
            gap: setup.timer("gap"),
            paused: false,
            awaits_room: false,
            reading: true,
            sent: setup.counter("sent"),
            too_long: setup.counter("too_long"),
            bad_field: setup.counter("bad_field"),
            send_failed: setup.counter("send_failed"),
        }
    }

    pub fn restore(&mut self, mut outbox: Outbox, live: bool) {
        if !live || outbox.datagram_size == 0 {
            outbox.datagrams.clear();
        }
        self.outbox = outbox;
    }

    /// Sends nothing yet: if the swap fails, the old instance sends the same datagrams.
    pub fn start(&mut self, cx: &mut Context) {
        let pending = self.peer.as_ref().is_some_and(Peer::is_pending);
        if pending || !self.outbox.datagrams.is_empty() || cx.now() < self.outbox.not_before {
            self.paused = true;
            cx.set_paused(self.tx, true);
            cx.at(self.gap, self.outbox.not_before);
        }
    }

    /// Adds a message to the batch.
    pub fn accept(&mut self, cx: &mut Context, listener: &Named<UdpSocket>, payload: &[u8]) {
        let packet = match PacketView::decode(payload) {
            Ok(packet) => packet,
            Err(error) => return cx.malformed(Packet::NAME, error),
        };
        let own = if packet.header.is_empty() {
            Some(DEFAULT_HEADER)
        } else {
            wire::header(packet.header)
        };
        let (Some(header), true) = (self.header.or(own), packet.ids.iter().all(|id| *id <= 0xff))
        else {
            cx.count(self.bad_field);
            return warn!(
                "refused a packet: its header must be three ASCII characters, and its IDs, code and option at most 255"
            );
        };
        let frame = Frame { header, ids: packet.ids.map(|id| id as u8), data: packet.data };
        self.outbox.datagram_size = self.buffer_size + wire::OVERHEAD;
        if let Err(error) = frame.emit(self.buffer_size, &mut self.outbox.datagrams) {
            cx.count(self.too_long);
            return warn!("refused a packet with `buffer_size: {}`: {error}", self.buffer_size);
        }
        if !self.min_gap.is_zero()
            || self.outbox.datagrams.len() >= BATCH * self.outbox.datagram_size
        {
            self.send(cx, listener);
        }
    }

    /// Sends what may go now, and pauses `tx` for as long as the next message could not.
    pub fn send(&mut self, cx: &mut Context, listener: &Named<UdpSocket>) {
        let pending = self.peer.as_ref().is_some_and(Peer::is_pending);
        let mut blocked = false;
        while !(self.outbox.datagrams.is_empty() || pending || blocked)
            && cx.now() >= self.outbox.not_before
        {
            blocked = !self.send_batch(cx, listener);
        }
        let early = cx.now() < self.outbox.not_before;
        if early {
            cx.at(self.gap, self.outbox.not_before);
        }
        if std::mem::replace(&mut self.awaits_room, blocked) || blocked {
            self.watch(cx, listener);
        }
        if self.paused != (early || blocked || pending) {
            self.paused = !self.paused;
            cx.set_paused(self.tx, self.paused);
        }
    }

    /// A listener that is not read must not be watched, or what waits in it would seem new.
    pub fn set_reading(&mut self, cx: &mut Context, listener: &Named<UdpSocket>, reading: bool) {
        if std::mem::replace(&mut self.reading, reading) != reading {
            self.watch(cx, listener);
        }
    }

    fn watch(&self, cx: &mut Context, listener: &Named<UdpSocket>) {
        let interest = |read, write| match (read, write) {
            (false, false) => Interest::None,
            (true, false) => Interest::Read,
            (false, true) => Interest::Write,
            (true, true) => Interest::ReadWrite,
        };
        let own = self.peer.as_ref().and_then(Peer::own_socket);
        cx.watch(listener, interest(self.reading, self.awaits_room && own.is_none()));
        if let Some(own) = own {
            cx.watch(own, interest(true, self.awaits_room));
        }
    }

    /// Disposes of at least one datagram, or returns false because the socket is full.
    fn send_batch(&mut self, cx: &mut Context, listener: &Named<UdpSocket>) -> bool {
        let Outbox { datagrams, datagram_size, not_before } = &mut self.outbox;
        let limit = if self.min_gap.is_zero() { BATCH } else { 1 };
        let gone = match self.peer.as_mut().and_then(|peer| Some((peer.address?, peer))) {
            Some((address, peer)) => {
                let attempt = || {
                    net::send_batch(
                        peer.socket(listener),
                        address,
                        datagrams.chunks(*datagram_size).take(limit),
                    )
                };
                // An ICMP error about an earlier packet fails one send that is itself fine.
                match attempt().or_else(|_| attempt()) {
                    Ok(count) => {
                        cx.add(self.sent, count as u64);
                        peer.on_sent(cx);
                        *not_before = cx.now() + self.min_gap;
                        count
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                    Err(error) => {
                        cx.count(self.send_failed);
                        warn!("dropped a packet for {}: {error}", peer.name());
                        peer.on_error(cx, &error);
                        1
                    }
                }
            }
            None => {
                cx.count(self.send_failed);
                warn!("dropped a packet: `peer` is not set, or its name does not resolve");
                1
            }
        };
        datagrams.drain(..datagrams.len().min(gone * *datagram_size));
        true
    }
}
