//! The connection between the main loop and an instance on a thread or in a child process. It
//! owns the frames in transit. `execution` holds one end, and `worker` the other.

mod channel;
mod frame;
mod stream;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

pub(crate) use channel::Channel;
pub(crate) use frame::{Allowance, Down, Frame, Up, Volume};
pub(crate) use stream::Stream;

/// One end. Only [`Link::send_waiting`] blocks.
pub(crate) enum Link {
    Channel(Channel),
    Stream(Stream),
}

impl Link {
    /// Sends `frame`, or keeps it for [`Link::flush`], and leaves it empty.
    pub fn send(&mut self, frame: &mut Frame) -> io::Result<()> {
        match self {
            Self::Channel(channel) => channel.send(frame, false),
            Self::Stream(stream) => stream.send(frame),
        }
    }

    /// Sends `frame`, waiting for as long as the other end is behind.
    pub fn send_waiting(&mut self, frame: &mut Frame) -> io::Result<()> {
        match self {
            Self::Channel(channel) => channel.send(frame, true),
            Self::Stream(stream) => stream.send(frame).and_then(|()| stream.drain(None)),
        }
    }

    /// Writes what it can. Returns false if the rest must wait until the descriptor is writable.
    pub fn flush(&mut self) -> io::Result<bool> {
        match self {
            Self::Channel(_) => Ok(true),
            Self::Stream(stream) => stream.flush(),
        }
    }

    /// Notes that the descriptor was reported with the given flags.
    pub fn ready(&mut self, flags: u32) {
        if let Self::Stream(stream) = self {
            stream.ready(flags);
        }
    }

    /// Replaces `frame` with the next one, if it has come. Fails once the other end is gone.
    pub fn receive(&mut self, frame: &mut Frame) -> io::Result<bool> {
        match self {
            Self::Channel(channel) => channel.receive(frame),
            Self::Stream(stream) => stream.receive(frame),
        }
    }
}

impl AsFd for Link {
    /// What to watch for reading.
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Channel(channel) => channel.as_fd(),
            Self::Stream(stream) => stream.as_fd(),
        }
    }
}
