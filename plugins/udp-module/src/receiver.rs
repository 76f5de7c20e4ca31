//! From the socket to the `rx` output.

use std::io;
use std::net::UdpSocket;

use robot_broker_plugin::log::{info, warn};
use robot_broker_plugin::net::{BATCH, Datagram, ReceiveBatch};
use robot_broker_plugin::{Context, Counter, Named, Output, Setup};

use crate::likeness::{Doubts, Likeness};
use crate::wire::{self, Frame};
use crate::{Checksum, Config, Packet};

/// More than protobuf adds to a packet's data.
const ENCODING_OVERHEAD: usize = 32;
/// Datagrams up to this size are always read whole, so that one of the wrong size can be judged.
const LEAST_READ: usize = 128 + wire::OVERHEAD;
const ELSEWHERE: &str = "a struct of your own needs the `device` plugin";

pub(crate) struct Receiver {
    batch: ReceiveBatch,
    publisher: Publisher,
    received: Counter,
}

/// Judges each datagram, and publishes it.
struct Publisher {
    rx: Output<Packet>,
    buffer_size: usize,
    checksum: Checksum,
    /// `None` if the table vouches for the layout.
    doubts: Option<Doubts>,
    /// Reused, so that publishing allocates nothing.
    packet: Packet,
    bad_size: Counter,
    bad_header: Counter,
    bad_checksum: Counter,
    no_length: Counter,
}

impl Receiver {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let buffer_size = config.buffer_size.min(wire::MAX_BUFFER_SIZE);
        Self {
            batch: ReceiveBatch::new(LEAST_READ.max(buffer_size + wire::OVERHEAD)),
            received: setup.counter("received"),
            publisher: Publisher {
                rx: setup.output("rx"),
                buffer_size,
                checksum: config.checksum,
                doubts: (!config.stock_layout).then(Doubts::default),
                packet: Packet::default(),
                bad_size: setup.counter("bad_size"),
                bad_header: setup.counter("bad_header"),
                bad_checksum: setup.counter("bad_checksum"),
                no_length: setup.counter("no_length"),
            },
        }
    }

    pub fn start(&mut self, cx: &mut Context, socket: &Named<UdpSocket>) -> io::Result<()> {
        self.batch.use_timestamps(cx, socket)
    }

    /// Why the module's bytes are probably being lost, if they are.
    pub fn warning(&self) -> Option<&'static str> {
        self.publisher.doubts.as_ref().is_some_and(Doubts::seems_foreign).then_some(
            "its packets do not look like the template's struct, so their bytes are lost; a struct \
             of your own needs the `device` plugin",
        )
    }

    /// Reads one batch. Returns false if `rx` has no room, so that the rest must wait in the kernel.
    pub fn receive(&mut self, cx: &mut Context, socket: &Named<UdpSocket>) -> io::Result<bool> {
        let Publisher { rx, buffer_size, .. } = self.publisher;
        let limit = cx.room(rx, buffer_size + ENCODING_OVERHEAD).min(BATCH);
        if limit == 0 {
            return Ok(false);
        }
        // An ICMP error about an earlier send fails one read, and is counted from its queue.
        let count = self.batch.read(cx, socket, limit).unwrap_or(0);
        cx.add(self.received, count as u64);
        let mut longest = 0;
        for datagram in self.batch.iter() {
            longest = longest.max(datagram.length);
            self.publisher.take(cx, &datagram);
        }
        if longest > self.batch.size() {
            // So that the next one of that size can be judged.
            self.batch = ReceiveBatch::new(longest.next_power_of_two());
            self.start(cx, socket)?;
        }
        Ok(true)
    }
}

impl Publisher {
    #[inline]
    fn take(&mut self, cx: &mut Context, datagram: &Datagram) {
        let parsed = match datagram.length == datagram.bytes.len() {
            true => Frame::parse(datagram.bytes, self.buffer_size),
            false => Err(wire::Error::Size(datagram.length)),
        };
        let (frame, checksum_ok) = match parsed {
            Ok(parsed) => parsed,
            Err(error) => return self.refuse(cx, datagram, error),
        };
        let likeness = Likeness::of(datagram.bytes, &frame, checksum_ok);
        if likeness != Likeness::Stock {
            cx.count(self.no_length);
        }
        if self.doubts.as_mut().is_some_and(|doubts| doubts.note(likeness))
            && likeness == Likeness::NoData
        {
            info!(
                "no packet from {} has had a data length, so none has data; if they should, note \
                 that {ELSEWHERE}",
                datagram.sender()
            );
        }
        if !checksum_ok {
            cx.count(self.bad_checksum);
            if self.checksum == Checksum::Enforce {
                return warn!("dropped a packet from {}: its checksum is wrong", datagram.sender());
            }
        }
        let packet = &mut self.packet;
        packet.header.clear();
        packet.header.extend(frame.header.map(char::from));
        [packet.module_id, packet.host_id, packet.code, packet.option] = frame.ids.map(u32::from);
        frame.data.clone_into(&mut packet.data);
        packet.checksum_ok = checksum_ok;
        cx.publish_at(self.rx, datagram.arrival(), packet);
    }

    #[cold]
    fn refuse(&mut self, cx: &mut Context, datagram: &Datagram, error: wire::Error) {
        let wrong_size = matches!(error, wire::Error::Size(_));
        cx.count(if wrong_size { self.bad_size } else { self.bad_header });
        let (length, sender, size) = (datagram.length, datagram.sender(), self.buffer_size);
        let likeness = Likeness::of_datagram(datagram.bytes);
        let advice = if length > datagram.bytes.len() {
            String::new()
        } else if likeness == Likeness::Stock && length > wire::OVERHEAD {
            format!("; `buffer_size: {}` would fit it", length - wire::OVERHEAD)
        } else {
            self.doubts.iter_mut().for_each(|doubts| _ = doubts.note(Likeness::Foreign));
            format!("; it shows no data length where the template has it, and {ELSEWHERE}")
        };
        warn!("dropped {length} bytes from {sender} with `buffer_size: {size}`: {error}{advice}");
    }
}
