//! A link between two processes: frames with their lengths on a Unix socket.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use robot_broker_abi::host_ext::Descriptors;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Frame;

const HEADER: usize = size_of::<u32>();
/// More than the largest message, with room for what goes with it. A large state is not in a frame.
const MAX_FRAME: usize = 4 * robot_broker_abi::MAX_MESSAGE_BYTES;
const READ_SIZE: usize = 64 << 10;
/// The kernel takes 253 in one call.
const FDS_PER_CALL: usize = 250;
const MAX_FDS: usize = 4096;

pub(crate) struct Stream {
    socket: UnixStream,
    out: Vec<u8>,
    written: usize,
    out_fds: VecDeque<Arc<OwnedFd>>,
    input: Vec<u8>,
    unread: std::ops::Range<usize>,
    in_fds: VecDeque<Arc<OwnedFd>>,
    readable: bool,
    closing: bool,
}

impl Stream {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let (out, out_fds, input, in_fds) = Default::default();
        let (readable, closing) = (true, false);
        Ok(Self {
            socket,
            out,
            written: 0,
            out_fds,
            input,
            unread: 0..0,
            in_fds,
            readable,
            closing,
        })
    }

    pub fn send(&mut self, frame: &mut Frame) -> io::Result<()> {
        if self.out.len() + frame.bytes.len() > MAX_FRAME {
            return Err(io::Error::other("it has stopped reading"));
        }
        self.out.extend((frame.bytes.len() as u32).to_ne_bytes());
        self.out.append(&mut frame.bytes);
        self.out_fds.append(&mut frame.fds);
        self.flush().map(drop)
    }

    /// Descriptors go with the earliest bytes, so they arrive before the records that name them.
    pub fn flush(&mut self) -> io::Result<bool> {
        while self.written < self.out.len() {
            let fds: Vec<BorrowedFd> =
                self.out_fds.iter().take(FDS_PER_CALL).map(|fd| fd.as_fd()).collect();
            let end =
                if fds.len() < self.out_fds.len() { self.written + 1 } else { self.out.len() };
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(FDS_PER_CALL))];
            let mut extra = SendAncillaryBuffer::new(&mut space);
            if !fds.is_empty() {
                extra.push(SendAncillaryMessage::ScmRights(&fds));
            }
            let bytes = [IoSlice::new(&self.out[self.written..end])];
            match sendmsg(&self.socket, &bytes, &mut extra, SendFlags::NOSIGNAL) {
                Ok(count) => {
                    self.written += count;
                    let sent = fds.len();
                    self.out_fds.drain(..sent);
                }
                Err(Errno::AGAIN) => return Ok(false),
                Err(error) => return Err(error.into()),
            }
        }
        self.out.clear();
        self.written = 0;
        Ok(true)
    }

    pub fn ready(&mut self, flags: u32) {
        self.readable |= flags & Descriptors::READABLE != 0;
        self.closing |= flags & Descriptors::TROUBLE != 0;
    }

    pub fn receive(&mut self, frame: &mut Frame) -> io::Result<bool> {
        loop {
            let unread = &self.input[self.unread.clone()];
            let length = unread.first_chunk().map_or(0, |n| u32::from_ne_bytes(*n) as usize);
            if length > MAX_FRAME || frame.fds.len() + self.in_fds.len() > MAX_FDS {
                return Err(io::Error::other("it sent more than a frame may hold"));
            }
            if let Some(bytes) = unread.get(HEADER..HEADER + length) {
                bytes.clone_into(&mut frame.bytes);
                frame.fds.append(&mut self.in_fds);
                self.unread.start += HEADER + length;
                return Ok(true);
            }
            if !self.readable {
                return Ok(false);
            }
            self.read(HEADER + length)?;
        }
    }

    fn read(&mut self, wanted: usize) -> io::Result<()> {
        if self.unread.start > 0 {
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        // A length may lie, so the buffer grows only as bytes come.
        let needed = wanted.min(2 * self.unread.end).max(READ_SIZE);
        self.input.resize(self.input.len().max(needed), 0);
        let free = &mut self.input[self.unread.end..];
        let size = free.len();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(FDS_PER_CALL))];
        let mut extra = RecvAncillaryBuffer::new(&mut space);
        let bytes = &mut [IoSliceMut::new(free)];
        let read = match recvmsg(&self.socket, bytes, &mut extra, RecvFlags::CMSG_CLOEXEC) {
            Ok(read) if read.bytes == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(read) if read.flags.contains(ReturnFlags::CTRUNC) => return Err(Errno::MFILE.into()),
            Ok(read) => read.bytes,
            Err(Errno::AGAIN) => 0,
            Err(error) => return Err(error.into()),
        };
        let before = self.in_fds.len();
        for message in extra.drain() {
            if let RecvAncillaryMessage::ScmRights(fds) = message {
                self.in_fds.extend(fds.map(Arc::new));
            }
        }
        self.unread.end += read;
        // A short read has emptied the socket, unless descriptors or its end cut it short.
        self.readable = read == size || read > 0 && (self.closing || self.in_fds.len() > before);
        Ok(())
    }

    /// Waits until everything is written.
    pub fn drain(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        while !self.flush()? {
            self.wait(PollFlags::OUT, deadline)?;
        }
        Ok(())
    }

    /// Sends one record and waits until it is written.
    pub fn tell(
        &mut self,
        record: &impl Serialize,
        fd: Option<Arc<OwnedFd>>,
        deadline: Option<Instant>,
    ) -> io::Result<()> {
        let mut frame = Frame { fds: fd.into_iter().collect(), ..Frame::default() };
        frame.push(record);
        self.send(&mut frame)?;
        self.drain(deadline)
    }

    /// Waits for a frame of one record.
    pub fn hear<T: DeserializeOwned>(
        &mut self,
        deadline: Option<Instant>,
    ) -> io::Result<(T, Option<Arc<OwnedFd>>)> {
        let mut frame = Frame::default();
        while !self.receive(&mut frame)? {
            self.wait(PollFlags::IN, deadline)?;
            self.readable = true;
        }
        Ok((Frame::read(&frame.bytes, &mut 0)?, frame.fds.pop_front()))
    }

    fn wait(&self, flags: PollFlags, deadline: Option<Instant>) -> io::Result<()> {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        match poll(&mut [PollFd::new(&self.socket, flags)], left.as_ref()) {
            Ok(0) => Err(io::ErrorKind::TimedOut.into()),
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_frame_arrives_with_more_descriptors_than_one_call_takes() {
        let (one, other) = UnixStream::pair().unwrap();
        let fd = Arc::new(OwnedFd::from(std::fs::File::open("/dev/null").unwrap()));
        let bytes: Vec<u8> = (0..3_000_000_u32).map(|n| n as u8).collect();
        let mut sent = Frame { bytes: bytes.clone(), fds: vec![fd; 600].into() };
        let (mut sender, mut receiver) = (Stream::new(one).unwrap(), Stream::new(other).unwrap());
        sender.send(&mut sent).unwrap();
        let mut got = Frame::default();
        while !receiver.receive(&mut got).unwrap() {
            sender.flush().unwrap();
            receiver.ready(Descriptors::READABLE);
        }
        assert!(got.bytes == bytes);
        assert_eq!(got.fds.len(), 600);
    }
}
