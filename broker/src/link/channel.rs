//! A link between two threads.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crossbeam_channel::{Receiver, Sender, TryRecvError, TrySendError, bounded};

use super::Frame;
use crate::system::Bell;

/// A worker waits when the main loop is this many frames behind.
const FRAMES_UP: usize = 16;
/// A worker that is this many frames behind has stopped reading.
const FRAMES_DOWN: usize = 1024;

pub(crate) struct Channel {
    out: Sender<Frame>,
    input: Receiver<Frame>,
    own: Bell,
    // Declared after the sender, so that the other end wakes to find it gone.
    other: RingOnDrop,
}

struct RingOnDrop(Bell);

impl Drop for RingOnDrop {
    fn drop(&mut self) {
        self.0.ring();
    }
}

impl Channel {
    /// The main loop's end and the worker's.
    pub fn pair() -> io::Result<(Self, Self)> {
        let ((down, from_main), (up, from_worker)) = (bounded(FRAMES_DOWN), bounded(FRAMES_UP));
        let (main, worker) = (Bell::new()?, Bell::new()?);
        let end = |out, input, own: &Bell, other: &Bell| Self {
            out,
            input,
            own: own.clone(),
            other: RingOnDrop(other.clone()),
        };
        Ok((end(down, from_worker, &main, &worker), end(up, from_main, &worker, &main)))
    }

    pub fn send(&mut self, frame: &mut Frame, wait: bool) -> io::Result<()> {
        let next = Frame {
            bytes: Vec::with_capacity(frame.bytes.len().next_power_of_two()),
            ..Frame::default()
        };
        match self.out.try_send(std::mem::replace(frame, next)) {
            Ok(()) => {}
            Err(TrySendError::Full(frame)) if wait => {
                self.out.send(frame).map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
            Err(TrySendError::Full(_)) => return Err(io::Error::other("it has stopped reading")),
            Err(TrySendError::Disconnected(_)) => return Err(io::ErrorKind::BrokenPipe.into()),
        }
        self.other.0.ring();
        Ok(())
    }

    pub fn receive(&mut self, frame: &mut Frame) -> io::Result<bool> {
        match self.input.try_recv() {
            Ok(next) => *frame = next,
            Err(TryRecvError::Empty) => return Ok(false),
            Err(TryRecvError::Disconnected) => return Err(io::ErrorKind::UnexpectedEof.into()),
        }
        Ok(true)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.own.as_fd()
    }
}
