//! The one connection, and the bytes that wait on either side of it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use robot_broker_plugin::{Context, Interest, Named};
use serde::{Deserialize, Serialize};

const NAME: &str = "client";
/// What one turn of the loop reads, so that a flood starves nothing.
const READ_SIZE: usize = 4096;
/// Room for two of the largest frames.
const MAX_UNWRITTEN: usize = 128 << 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Buffers {
    /// Less than one frame, between callbacks.
    pub unread: Vec<u8>,
    unwritten: Vec<u8>,
}

pub(crate) struct Client {
    pub stream: Named<TcpStream>,
    pub buffers: Buffers,
    awaits_room: bool,
    /// The peer has closed, and no further event will say so.
    closing: bool,
}

impl Client {
    pub fn adopt(cx: &mut Context, stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let stream = cx.keep(NAME, stream, Interest::Read)?;
        Ok(Self { stream, buffers: Buffers::default(), awaits_room: false, closing: false })
    }

    /// The connection of the instance before a swap.
    pub fn inherit(cx: &mut Context, buffers: Buffers) -> io::Result<Option<Self>> {
        let stream = cx.find(NAME, Interest::ReadWrite)?;
        Ok(stream.map(|stream| Self { stream, buffers, awaits_room: true, closing: false }))
    }

    /// Reads once. Returns whether that may have left something, or fails if the client is gone.
    /// After a short read only the end of the stream can be left, and only after `trouble`.
    pub fn read(&mut self, trouble: bool) -> io::Result<bool> {
        self.closing |= trouble;
        let mut buffer = [0; READ_SIZE];
        match self.stream.read(&mut buffer) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => {
                self.buffers.unread.extend_from_slice(&buffer[..count]);
                Ok(self.closing || count == READ_SIZE)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Returns false if the client has left too much unread for the whole frame to fit.
    pub fn queue(&mut self, frame: &[u8]) -> bool {
        let fits = self.buffers.unwritten.len() + frame.len() <= MAX_UNWRITTEN;
        if fits {
            self.buffers.unwritten.extend_from_slice(frame);
        }
        fits
    }

    pub fn write(&mut self, cx: &mut Context) -> io::Result<()> {
        let unwritten = &mut self.buffers.unwritten;
        if !unwritten.is_empty() {
            match self.stream.write(unwritten) {
                Ok(count) => drop(unwritten.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        let blocked = !unwritten.is_empty();
        if std::mem::replace(&mut self.awaits_room, blocked) != blocked {
            cx.watch(&self.stream, if blocked { Interest::ReadWrite } else { Interest::Read });
        }
        Ok(())
    }
}
