//! A connection or a device, with the bytes that wait on either side of it.

use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};

use serde::{Deserialize, Serialize};

use crate::{Context, Interest, Named, Ready, Time};

/// After a read of this many bytes, a terminal may hold more than it has handed over.
const LARGE_READ: usize = 1024;

/// The bytes of a [`Stream`] that cross a swap, as a part of the saved state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Buffers {
    /// What has been read and not yet used, such as half a frame.
    #[serde(with = "serde_bytes")]
    pub unread: Vec<u8>,
    /// What the descriptor has not yet taken.
    #[serde(with = "serde_bytes")]
    pub unwritten: Vec<u8>,
}

/// A buffered, non-blocking stream of bytes that outlives a swap: a TCP connection, a pipe or a
/// [serial port](crate::serial).
///
/// In [`on_ready`](crate::Plugin::on_ready), call [`read`](Self::read), take the whole frames out
/// of [`unread`](Self::unread), and call [`write`](Self::write). After an error from either, the
/// peer is gone: [`close`](Self::close) the stream. To cross a swap, save its
/// [`buffers`](Self::buffers), and give them to [`find`](Self::find) in the next `start`.
///
/// ```
/// use std::net::{TcpListener, TcpStream};
///
/// use robot_broker_plugin::messages::std_msgs::String as Text;
/// use robot_broker_plugin::net::Listener;
/// use robot_broker_plugin::{
///     Buffers, Context, Output, Plugin, Ready, Result, Saved, Setup, State, Stream,
/// };
///
/// /// Publishes each line that its client sends, and answers `ok`.
/// struct Lines {
///     listener: Listener<TcpListener>,
///     client: Option<Stream<TcpStream>>,
///     inherited: Option<Buffers>,
///     lines: Output<Text>,
/// }
///
/// impl Plugin for Lines {
///     const NAME: &str = "lines";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         let listener = setup.tcp_listener("", &"127.0.0.1:0".parse()?, "");
///         Ok(Self { listener, client: None, inherited: None, lines: setup.output("lines") })
///     }
///
///     fn restore(&mut self, saved: &Saved) -> Result {
///         self.inherited = if saved.is_live() { saved.read(1)? } else { None };
///         Ok(())
///     }
///
///     fn start(&mut self, cx: &mut Context) -> Result {
///         if let Some(buffers) = self.inherited.take() {
///             self.client = Stream::find(cx, "client", buffers)?;
///         }
///         self.listener.open(cx)
///     }
///
///     fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
///         while ready.is(&self.listener) && let Ok((socket, _)) = self.listener.accept() {
///             self.client = Some(Stream::keep(cx, "client", socket)?);
///         }
///         let Some(mut client) = self.client.take_if(|it| it.is(ready)) else { return Ok(()) };
///         let read = client.read(cx, Some(ready));
///         while let Some(end) = client.unread().iter().position(|byte| *byte == b'\n') {
///             let data = String::from_utf8_lossy(&client.unread()[..end]).into();
///             cx.publish_at(self.lines, client.arrival(), &Text { data });
///             client.unread_mut().drain(..=end);
///             client.queue(b"ok\n");
///         }
///         match read.and_then(|()| client.write(cx)) {
///             Ok(()) => self.client = Some(client),
///             Err(_) => client.close(cx),
///         }
///         Ok(())
///     }
///
///     fn save(&self) -> Option<State> {
///         Some(State::new(1, &self.client.as_ref().map(Stream::buffers)))
///     }
/// }
///
/// # fn main() -> Result {
/// # use std::io::Write;
/// let mut host = robot_broker_testing::TestHost::start::<Lines>("()")?;
/// let mut client = TcpStream::connect(host.listen_address())?;
/// client.write_all(b"one\ntw")?;
/// host.run_until(|host| host.published("lines") == 1);
/// host.swap()?;
/// client.write_all(b"o\n")?;
/// host.run_until(|host| host.published("lines") == 2);
/// assert_eq!(host.take::<Text>("lines")[1].data, "two");
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Stream<T> {
    descriptor: Named<T>,
    buffers: Buffers,
    /// How much of the unwritten bytes has gone.
    written: usize,
    limits: StreamLimits,
    arrival: Time,
    awaits_room: bool,
    /// A short read does not show that it is empty, so it is read until it would block.
    draining: bool,
    /// An error that followed some bytes, and is reported once those have been handled.
    failure: Option<io::Error>,
}

/// How much a [`Stream`] reads and holds, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamLimits {
    /// What one [`Stream::read`] takes, so that a flood starves nothing. 4 KiB by default.
    pub read: usize,
    /// With more than this left unused, a read fails. 128 KiB by default.
    pub unread: usize,
    /// What may wait to be written. 128 KiB by default.
    pub unwritten: usize,
}

impl Default for StreamLimits {
    fn default() -> Self {
        Self { read: 4 << 10, unread: 128 << 10, unwritten: 128 << 10 }
    }
}

impl<T: AsFd + Write> Stream<T> {
    /// Has the broker hold `descriptor` under `name`, in place of any other of that name.
    pub fn keep(cx: &mut Context, name: &str, descriptor: T) -> io::Result<Self> {
        let descriptor = cx.keep(name, descriptor, Interest::Read)?;
        Ok(Self::new(cx, descriptor, Buffers::default(), false))
    }

    /// In `start`: takes up the stream that an earlier instance kept under `name`, if there is one.
    /// It is reported as ready once the start has succeeded, so nothing need be written before.
    pub fn find(cx: &mut Context, name: &str, buffers: Buffers) -> io::Result<Option<Self>>
    where
        T: From<OwnedFd>,
    {
        let found = cx.find(name, Interest::ReadWrite)?;
        Ok(found.map(|descriptor| Self::new(cx, descriptor, buffers, true)))
    }

    fn new(cx: &Context, descriptor: Named<T>, buffers: Buffers, awaits_room: bool) -> Self {
        let (arrival, limits) = (cx.arrival(&descriptor), StreamLimits::default());
        let (draining, failure) = (false, None);
        Self { descriptor, buffers, written: 0, limits, arrival, awaits_room, draining, failure }
    }

    /// Gives it other limits than the default ones.
    pub fn with_limits(self, limits: StreamLimits) -> Self {
        Self { limits: StreamLimits { read: limits.read.max(1), ..limits }, ..self }
    }

    /// The socket or the file itself, for its options.
    pub fn descriptor(&self) -> &Named<T> {
        &self.descriptor
    }

    /// Whether `ready` is about this stream.
    pub fn is(&self, ready: Ready) -> bool {
        ready.is(&self.descriptor)
    }

    /// A copy of what waits on either side, for [`save`](crate::Plugin::save).
    pub fn buffers(&self) -> Buffers {
        let unwritten = self.buffers.unwritten[self.written..].to_vec();
        Buffers { unread: self.buffers.unread.clone(), unwritten }
    }

    /// Hangs up. What is unwritten is lost.
    pub fn close(self, cx: &mut Context) {
        cx.close(self.descriptor);
    }

    /// Reads a [bounded](StreamLimits::read) amount, and has the stream reported again if that may
    /// have left something. Pass the event that is being handled, if there is one.
    ///
    /// A call that fails has read nothing. The end of the stream is an error of the kind
    /// [`ErrorKind::UnexpectedEof`].
    #[inline]
    pub fn read(&mut self, cx: &mut Context, ready: Option<Ready>) -> io::Result<()> {
        if ready.is_some_and(|ready| !ready.readable()) {
            return Ok(());
        }
        if self.buffers.unread.len() > self.limits.unread {
            let limit = self.limits.unread;
            return Err(io::Error::other(format!("over {limit} bytes from it could not be used")));
        }
        if let Some(error) = self.failure.take() {
            return Err(error);
        }
        self.draining |= ready.is_some_and(Ready::trouble);
        let (arrival, mut left) = (cx.arrival(&self.descriptor), self.limits.read);
        while left > 0 {
            match append(&self.descriptor.inner, &mut self.buffers.unread, left) {
                Ok(count) => {
                    self.draining |= count >= LARGE_READ.min(left);
                    (self.arrival, left) = (arrival, left - count);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.draining = false,
                Err(error) if left == self.limits.read => return Err(error),
                Err(error) => (self.failure, left) = (Some(error), 0),
            }
            if !self.draining {
                return Ok(());
            }
        }
        cx.again(&self.descriptor);
        Ok(())
    }

    /// What has been read and not yet used.
    pub fn unread(&self) -> &[u8] {
        &self.buffers.unread
    }

    /// The same, to remove what has been used.
    pub fn unread_mut(&mut self) -> &mut Vec<u8> {
        &mut self.buffers.unread
    }

    /// The [arrival](Context::arrival) of the latest bytes, for [`Context::publish_at`].
    pub fn arrival(&self) -> Time {
        self.arrival
    }

    /// How many bytes wait to be written.
    pub fn backlog(&self) -> usize {
        self.buffers.unwritten.len() - self.written
    }

    /// Adds `bytes` to what [`write`](Self::write) sends. Returns false, having added none, if the
    /// peer has left too much unread for all of them to fit.
    pub fn queue(&mut self, bytes: &[u8]) -> bool {
        let fits = self.backlog().saturating_add(bytes.len()) <= self.limits.unwritten;
        if fits {
            if self.written >= self.backlog() {
                self.buffers.unwritten.drain(..std::mem::take(&mut self.written));
            }
            self.buffers.unwritten.extend_from_slice(bytes);
        }
        fits
    }

    /// Whether the descriptor was full, and is watched for room. Until it is reported, a write
    /// would achieve nothing.
    pub fn awaits_room(&self) -> bool {
        self.awaits_room
    }

    /// Writes what the descriptor takes, and watches it for room while some is left.
    #[inline]
    pub fn write(&mut self, cx: &mut Context) -> io::Result<()> {
        while self.backlog() > 0 {
            // A socket that is still connecting says that it would block, too.
            match self.descriptor.write(&self.buffers.unwritten[self.written..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        self.watch_for_room(cx, self.backlog() > 0);
        Ok(())
    }

    /// Has what is queued written only when the stream is next reported, as a `start` must.
    pub fn write_later(&mut self, cx: &mut Context) {
        self.watch_for_room(cx, true);
    }

    /// Writes `frame` only if it can be begun now, and returns whether it was. Its rest follows as
    /// with [`queue`](Self::queue). This is for commands, which must not grow old in a buffer.
    pub fn offer(&mut self, cx: &mut Context, frame: &[u8]) -> io::Result<bool> {
        self.write(cx)?;
        if self.backlog() > 0 || !self.queue(frame) {
            return Ok(false);
        }
        self.write(cx)?;
        let begun = frame.is_empty() || self.backlog() < frame.len();
        if !begun {
            self.buffers.unwritten.truncate(self.written);
        }
        Ok(begun)
    }

    fn watch_for_room(&mut self, cx: &mut Context, wanted: bool) {
        if std::mem::replace(&mut self.awaits_room, wanted) != wanted {
            cx.watch(&self.descriptor, if wanted { Interest::ReadWrite } else { Interest::Read });
        }
    }
}

/// Reads from 1 to `limit` bytes onto the end of `bytes`, without first filling their place.
#[allow(unsafe_code)]
#[inline]
fn append(from: impl AsFd, bytes: &mut Vec<u8>, limit: usize) -> io::Result<usize> {
    bytes.reserve(limit);
    let count = rustix::io::read(from, &mut bytes.spare_capacity_mut()[..limit])?.0.len();
    if count == 0 {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"));
    }
    // SAFETY: the kernel has written `count` bytes just after the vector's end.
    unsafe { bytes.set_len(bytes.len() + count) };
    Ok(count)
}
