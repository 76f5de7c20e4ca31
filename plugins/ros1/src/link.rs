//! One TCP connection, in either direction, and the bytes that wait on each side of it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use robot_broker_plugin::net::{Address, Lookup};
use robot_broker_plugin::{Context, Interest, MAX_MESSAGE_BYTES, Named, Ready, Time};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::role::Role;

/// What one turn of the loop reads.
const READ_SIZE: u64 = 64 << 10;
const MAX_UNREAD: usize = MAX_MESSAGE_BYTES + 2 * READ_SIZE as usize;
/// A peer that vanishes without a word is noticed after a few of these.
const KEEPALIVE: Duration = Duration::from_secs(5);

/// Its socket is the broker's, and everything else crosses a swap as state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Link {
    pub id: u64,
    pub role: Role,
    /// When it is given up.
    pub deadline: Option<Time>,
    #[serde(with = "serde_bytes")]
    pub unread: Vec<u8>,
    #[serde(with = "serde_bytes")]
    unwritten: Vec<u8>,
    /// How much of `unwritten` has gone.
    written: usize,
    /// Where to connect, until there is a socket.
    target: Option<Address>,
    #[serde(skip)]
    stream: Option<Named<TcpStream>>,
    #[serde(skip)]
    lookup: Option<Lookup>,
    #[serde(skip)]
    awaits_room: bool,
}

impl Link {
    pub fn new(id: u64, role: Role, deadline: Time, target: Option<Address>) -> Self {
        let (unread, unwritten, deadline) = (Vec::new(), Vec::new(), Some(deadline));
        Self {
            id,
            role,
            deadline,
            unread,
            unwritten,
            written: 0,
            target,
            stream: None,
            lookup: None,
            awaits_room: false,
        }
    }

    fn name(&self) -> String {
        format!("link {}", self.id)
    }

    pub fn adopt(&mut self, cx: &mut Context, stream: TcpStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
        self.stream = Some(cx.keep(&self.name(), stream, Interest::Read)?);
        Ok(())
    }

    /// Takes the socket up again after a swap.
    pub fn inherit(&mut self, cx: &mut Context) -> io::Result<()> {
        if self.target.is_none() {
            let found = cx.find(&self.name(), Interest::ReadWrite)?;
            (self.stream, self.awaits_room) = (Some(found.ok_or(ErrorKind::NotConnected)?), true);
        }
        Ok(())
    }

    pub fn close(&mut self, cx: &mut Context) {
        if let Some(stream) = self.stream.take() {
            cx.close(stream);
        }
    }

    pub fn is(&self, ready: Ready) -> bool {
        self.stream.as_ref().is_some_and(|stream| ready.is(stream))
    }

    pub fn backlog(&self) -> usize {
        self.unwritten.len() - self.written
    }

    pub fn send(&mut self, bytes: &[u8]) {
        if self.written >= self.backlog() {
            self.unwritten.drain(..std::mem::take(&mut self.written));
        }
        self.unwritten.extend_from_slice(bytes);
    }

    /// Sends `bytes` as the last word, within the deadline that it has.
    pub fn finish(&mut self, bytes: &[u8]) {
        self.send(bytes);
        self.role = Role::Done;
    }

    /// Reads a bounded amount. What it has read counts even if it then fails.
    pub fn read(&mut self, cx: &mut Context) -> io::Result<()> {
        let Some(stream) = &self.stream else { return Ok(()) };
        if self.unread.len() > MAX_UNREAD {
            return Err(io::Error::other("it sends more than was asked for"));
        }
        match (&**stream).take(READ_SIZE).read_to_end(&mut self.unread) {
            Ok(count) if count as u64 == READ_SIZE => cx.again(stream),
            Ok(_) => {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"));
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Connects if it has yet to, and writes what the socket takes. `room` says that a socket that
    /// was full may no longer be.
    pub fn write(&mut self, cx: &mut Context, room: bool) -> io::Result<()> {
        self.connect(cx)?;
        let Some(stream) = self.stream.as_mut().filter(|_| room || !self.awaits_room) else {
            return Ok(());
        };
        while self.written < self.unwritten.len() {
            // A socket that is still connecting says that it would block.
            match stream.write(&self.unwritten[self.written..]) {
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        let blocked = self.written < self.unwritten.len();
        if std::mem::replace(&mut self.awaits_room, blocked) != blocked {
            cx.watch(stream, if blocked { Interest::ReadWrite } else { Interest::Read });
        }
        Ok(())
    }

    fn connect(&mut self, cx: &mut Context) -> io::Result<()> {
        let Some(target) = &self.target else { return Ok(()) };
        let address = match (target.literal(), &self.lookup) {
            (Some(address), _) => address,
            (None, None) => {
                self.lookup = Some(Lookup::start(cx, target)?);
                return Ok(());
            }
            (None, Some(lookup)) => {
                let Some(found) = lookup.poll() else { return Ok(()) };
                // ROS listens on IPv4 unless it is told otherwise.
                let first =
                    found.ok().and_then(|all| all.into_iter().min_by_key(SocketAddr::is_ipv6));
                first.ok_or_else(|| {
                    io::Error::other(format!("the name `{}` does not resolve", target.host()))
                })?
            }
        };
        (self.target, self.lookup) = (None, None);
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => self.adopt(cx, socket.into()),
        }
    }
}
