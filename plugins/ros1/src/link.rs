//! One TCP connection, in either direction, and the bytes that wait on each side of it.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use robot_broker_plugin::net::{Address, Lookup};
use robot_broker_plugin::{Buffers, Context, MAX_MESSAGE_BYTES, Ready, Stream, StreamLimits, Time};
use serde::{Deserialize, Serialize, Serializer};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::role::Role;

const READ_SIZE: usize = 64 << 10;
/// Each role bounds what it writes, since only it knows what may be dropped.
const LIMITS: StreamLimits = StreamLimits {
    read: READ_SIZE,
    unread: MAX_MESSAGE_BYTES + 2 * READ_SIZE,
    unwritten: usize::MAX,
};
/// A peer that vanishes without a word is noticed after a few of these.
const KEEPALIVE: Duration = Duration::from_secs(5);

/// Its socket is the broker's, and everything else crosses a swap as state.
#[derive(Debug, Deserialize)]
#[serde(from = "SavedLink")]
pub(crate) struct Link {
    pub id: u64,
    pub role: Role,
    /// When it is given up.
    pub deadline: Option<Time>,
    stream: Option<Stream<TcpStream>>,
    /// Its bytes, and where to connect, until there is a stream.
    waiting: Buffers,
    target: Option<Address>,
    lookup: Option<Lookup>,
}

#[derive(Serialize, Deserialize)]
struct SavedLink {
    id: u64,
    role: Role,
    deadline: Option<Time>,
    #[serde(with = "serde_bytes")]
    unread: Vec<u8>,
    #[serde(with = "serde_bytes")]
    unwritten: Vec<u8>,
    /// How much of `unwritten` has gone.
    written: usize,
    target: Option<Address>,
}

impl From<SavedLink> for Link {
    fn from(saved: SavedLink) -> Self {
        let SavedLink { id, role, deadline, unread, mut unwritten, written, target } = saved;
        unwritten.drain(..written.min(unwritten.len()));
        let waiting = Buffers { unread, unwritten };
        Self { id, role, deadline, stream: None, waiting, target, lookup: None }
    }
}

impl Serialize for Link {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Buffers { unread, unwritten } =
            self.stream.as_ref().map_or_else(|| self.waiting.clone(), Stream::buffers);
        let (role, target) = (self.role.clone(), self.target.clone());
        let (id, deadline) = (self.id, self.deadline);
        SavedLink { id, role, deadline, unread, unwritten, written: 0, target }
            .serialize(serializer)
    }
}

impl Link {
    pub fn new(id: u64, role: Role, deadline: Time, target: Option<Address>) -> Self {
        let (deadline, waiting) = (Some(deadline), Buffers::default());
        Self { id, role, deadline, stream: None, waiting, target, lookup: None }
    }

    fn name(&self) -> String {
        format!("link {}", self.id)
    }

    pub fn adopt(&mut self, cx: &mut Context, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
        let mut stream = Stream::keep(cx, &self.name(), socket)?.with_limits(LIMITS);
        stream.queue(&std::mem::take(&mut self.waiting).unwritten);
        self.stream = Some(stream);
        Ok(())
    }

    /// Takes the socket up again after a swap.
    pub fn inherit(&mut self, cx: &mut Context) -> io::Result<()> {
        if self.target.is_none() {
            let found = Stream::find(cx, &self.name(), std::mem::take(&mut self.waiting))?;
            self.stream = Some(found.ok_or(ErrorKind::NotConnected)?.with_limits(LIMITS));
        }
        Ok(())
    }

    pub fn close(&mut self, cx: &mut Context) {
        if let Some(stream) = self.stream.take() {
            stream.close(cx);
        }
    }

    pub fn is(&self, ready: Ready) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.is(ready))
    }

    /// Gives it another turn, for bytes that it has read already.
    pub fn again(&self, cx: &mut Context) {
        self.stream.iter().for_each(|stream| cx.again(stream.descriptor()));
    }

    pub fn unread(&mut self) -> &mut Vec<u8> {
        self.stream.as_mut().map_or(&mut self.waiting.unread, Stream::unread_mut)
    }

    /// When its latest bytes reached the machine.
    pub fn arrival(&self) -> Time {
        self.stream.as_ref().map(Stream::arrival).unwrap_or_default()
    }

    pub fn backlog(&self) -> usize {
        self.stream.as_ref().map_or(self.waiting.unwritten.len(), Stream::backlog)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        match &mut self.stream {
            Some(stream) => _ = stream.queue(bytes),
            None => self.waiting.unwritten.extend_from_slice(bytes),
        }
    }

    /// Sends `bytes` as the last word, within the deadline that it has.
    pub fn finish(&mut self, bytes: &[u8]) {
        self.send(bytes);
        self.role = Role::Done;
    }

    pub fn read(&mut self, cx: &mut Context, ready: Ready) -> io::Result<()> {
        self.stream.as_mut().map_or(Ok(()), |stream| stream.read(cx, Some(ready)))
    }

    /// Connects if it has yet to, and writes what the socket takes. `room` says that a socket that
    /// was full may no longer be.
    pub fn write(&mut self, cx: &mut Context, room: bool) -> io::Result<()> {
        self.connect(cx)?;
        let stream = self.stream.as_mut().filter(|stream| room || !stream.awaits_room());
        stream.map_or(Ok(()), |stream| stream.write(cx))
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
