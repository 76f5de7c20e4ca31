//! From the socket to the `rx` output.

use std::net::UdpSocket;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::net::{BATCH, ReceiveBatch};
use robot_broker_plugin::{Context, Counter, Named, Output, Setup};

use crate::wire::{self, Frame};
use crate::{Checksum, Config, Packet};

/// More than protobuf adds to a packet's data.
const ENCODING_OVERHEAD: usize = 32;

pub(crate) struct Receiver {
    rx: Output<Packet>,
    buffer_size: usize,
    checksum: Checksum,
    batch: ReceiveBatch,
    /// Reused, so that publishing allocates nothing.
    packet: Packet,
    received: Counter,
    bad_size: Counter,
    bad_header: Counter,
    bad_checksum: Counter,
}

impl Receiver {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let buffer_size = config.buffer_size.min(wire::MAX_BUFFER_SIZE);
        Self {
            rx: setup.output("rx"),
            buffer_size,
            checksum: config.checksum,
            batch: ReceiveBatch::new(buffer_size + wire::OVERHEAD),
            packet: Packet::default(),
            received: setup.counter("received"),
            bad_size: setup.counter("bad_size"),
            bad_header: setup.counter("bad_header"),
            bad_checksum: setup.counter("bad_checksum"),
        }
    }

    /// Reads one batch. Under backpressure the rest waits in the kernel.
    pub fn receive(&mut self, cx: &mut Context, socket: &Named<UdpSocket>) {
        let limit = cx.room(self.rx, self.buffer_size + ENCODING_OVERHEAD).min(BATCH);
        if limit == 0 {
            return;
        }
        match self.batch.receive(socket, limit) {
            Ok(count) if count < limit => cx.add(self.received, count as u64),
            Ok(count) => {
                cx.add(self.received, count as u64);
                cx.again(socket);
            }
            // An ICMP error about an earlier send fails one read, and is counted from its queue.
            Err(_) => cx.again(socket),
        }
        for datagram in self.batch.iter() {
            let parsed = match datagram.length == datagram.bytes.len() {
                true => Frame::parse(datagram.bytes, self.buffer_size),
                false => Err(wire::Error::Size(datagram.length)),
            };
            let (frame, checksum_ok) = match parsed {
                Ok(parsed) => parsed,
                Err(error) => {
                    cx.count(if let wire::Error::Size(_) = error {
                        self.bad_size
                    } else {
                        self.bad_header
                    });
                    let (length, sender, size) =
                        (datagram.length, datagram.sender(), self.buffer_size);
                    warn!(
                        "dropped {length} bytes from {sender} with `buffer_size: {size}`: {error}"
                    );
                    continue;
                }
            };
            if !checksum_ok {
                cx.count(self.bad_checksum);
                if self.checksum == Checksum::Enforce {
                    warn!("dropped a packet from {}: its checksum is wrong", datagram.sender());
                    continue;
                }
            }
            let packet = &mut self.packet;
            packet.header.clear();
            packet.header.extend(frame.header.map(char::from));
            [packet.module_id, packet.host_id, packet.code, packet.option] =
                frame.ids.map(u32::from);
            frame.data.clone_into(&mut packet.data);
            packet.checksum_ok = checksum_ok;
            cx.publish(self.rx, packet);
        }
    }
}
