//! The source ports that tell replies apart.
//!
//! A reply carries nothing that ties it to a request, so a socket asks each module at most once:
//! whatever else comes to it from that module is late or doubled. A socket stays open for a while
//! after its last use, so that such replies are counted and its port is not reused.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use robot_broker_plugin::{Context, Interest, Named, Ready, Time};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::Subnet;

/// Longer than the 5 s for which the firmware can stall.
const LINGER: Duration = Duration::from_secs(6);
const MAX_IDLE: usize = 64;
/// Room for a datagram from or to every module at once. The kernel may grant less.
const BUFFER_BYTES: usize = 1 << 20;

/// Names a socket, and is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Serial(u64);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Channel {
    /// Holds [`Subnet::BROADCAST`] alone if everyone was asked.
    asked: BTreeSet<u8>,
    pub answered: BTreeSet<u8>,
    last_use: Time,
    #[serde(skip)]
    socket: Option<Named<UdpSocket>>,
}

impl Channel {
    pub fn has_asked(&self, module: u8) -> bool {
        self.asked.contains(&module) || self.is_broadcast()
    }

    pub fn is_broadcast(&self) -> bool {
        self.asked.contains(&Subnet::BROADCAST)
    }

    fn is_owed_a_reply(&self) -> bool {
        !self.is_broadcast() && self.asked.len() > self.answered.len()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Sockets {
    pub subnet: Subnet,
    pub port: u16,
    pub channels: BTreeMap<Serial, Channel>,
    next: Serial,
}

fn name(serial: Serial) -> String {
    format!("request {}", serial.0)
}

impl Sockets {
    pub fn new(subnet: Subnet, port: u16) -> Self {
        Self { subnet, port, channels: BTreeMap::new(), next: Serial::default() }
    }

    /// Takes up the sockets of the instance before.
    pub fn adopt(&mut self, cx: &mut Context) -> io::Result<()> {
        for (serial, channel) in &mut self.channels {
            channel.socket = cx.find(&name(*serial), Interest::Read)?;
        }
        self.channels.retain(|_, channel| channel.socket.is_some());
        Ok(())
    }

    /// Sends a request from a socket that has never asked `module` anything.
    pub fn ask(&mut self, cx: &mut Context, module: u8, request: &[u8]) -> io::Result<Serial> {
        let fresh = |channel: &Channel| module != Subnet::BROADCAST && !channel.has_asked(module);
        let serial = match self.channels.last_key_value() {
            Some((serial, channel)) if fresh(channel) => *serial,
            _ => self.open(cx)?,
        };
        let channel = self.channels.entry(serial).or_default();
        channel.asked.insert(module);
        channel.last_use = cx.now();
        self.send(serial, module, request).map(|()| serial)
    }

    /// Sends a request that has no reply.
    pub fn tell(&mut self, cx: &mut Context, module: u8, request: &[u8]) -> io::Result<()> {
        let serial = match self.channels.keys().next_back() {
            Some(serial) => *serial,
            None => self.open(cx)?,
        };
        self.send(serial, module, request)
    }

    pub fn find(&self, ready: Ready) -> Option<Serial> {
        let mut serials = self.channels.keys().copied();
        serials.rfind(|serial| self.socket(*serial).is_some_and(|socket| ready.is(socket)))
    }

    pub fn socket(&self, serial: Serial) -> Option<&Named<UdpSocket>> {
        self.channels.get(&serial)?.socket.as_ref()
    }

    /// The module that `sender` is, if any.
    pub fn module_at(&self, sender: SocketAddr) -> Option<u8> {
        self.subnet.module_at(sender.ip()).filter(|_| sender.port() == self.port)
    }

    /// Closes idle sockets that are old or too many. Those still owed a reply go last.
    pub fn retire(&mut self, cx: &mut Context, busy: &BTreeSet<Serial>) {
        let idle = self.channels.iter().filter(|(serial, _)| !busy.contains(serial));
        let mut idle: Vec<_> = idle.map(|(s, c)| (c.is_owed_a_reply(), c.last_use, *s)).collect();
        idle.sort_unstable();
        let surplus = idle.len().saturating_sub(MAX_IDLE);
        for (rank, (_, last_use, serial)) in idle.into_iter().enumerate() {
            if (rank < surplus || cx.now() - last_use > LINGER)
                && let Some(socket) = self.channels.remove(&serial).and_then(|c| c.socket)
            {
                cx.close(socket);
            }
        }
    }

    fn send(&self, serial: Serial, module: u8, request: &[u8]) -> io::Result<()> {
        let socket = self.socket(serial).ok_or(io::ErrorKind::NotConnected)?;
        socket.send_to(request, (self.subnet.address(module), self.port)).map(drop)
    }

    fn open(&mut self, cx: &mut Context) -> io::Result<Serial> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_broadcast(true)?;
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
        socket.set_send_buffer_size(BUFFER_BYTES)?;
        let local =
            if self.subnet.is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
        socket.bind(&SocketAddr::from((local, 0)).into())?;
        let serial = self.next;
        self.next.0 += 1;
        let socket = Some(cx.keep(&name(serial), socket.into(), Interest::Read)?);
        self.channels.insert(serial, Channel { socket, last_use: cx.now(), ..Channel::default() });
        Ok(serial)
    }
}
