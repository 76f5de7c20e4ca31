//! Tells how long a request may have waited in the kernel, which stamps nothing on a Unix stream. A
//! client's thread reads through a [`TimedReader`].
//!
//! What wakes a sleeping thread has come just now. But a thread that was frozen, by `SIGSTOP` or in
//! a container, must not think so. A wait with a time-out then ends with `EINTR` (see signal(7)),
//! and what is found afterwards is as old as the last look that did not find it.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use robot_broker_host::{Clock, Time};
use rustix::io::{Errno, ioctl_fionread};
use rustix::net::{RecvFlags, recv};

/// Any time-out makes a wait end at a freeze.
const LONG: Duration = Duration::from_secs(3600);

pub(super) struct TimedReader<'a> {
    stream: &'a UnixStream,
    patience: Option<Duration>,
    /// The bytes that are read next came no earlier than this.
    arrived: Time,
    /// The latest look at the socket: when, and how many of the bytes that it found are unread.
    look: (Time, u64),
    /// When the bytes that were read last came, at the earliest.
    latest: Time,
}

impl<'a> TimedReader<'a> {
    /// The client has connected no earlier than `connected`. With a `patience`, a read fails after
    /// that long.
    pub fn new(
        stream: &'a UnixStream,
        connected: Time,
        patience: Option<Duration>,
    ) -> io::Result<Self> {
        stream.set_read_timeout(Some(patience.unwrap_or(LONG)))?;
        Ok(Self { stream, patience, arrived: connected, look: (connected, 0), latest: connected })
    }

    /// The earliest time at which the bytes of the latest read can have reached the machine.
    pub fn arrival(&self) -> Time {
        self.latest
    }

    /// Notes what is in the socket now, since all that follows it comes later. Call it before each
    /// answer: the client's next request is then known to be later than this one's effect.
    pub fn look(&mut self) -> io::Result<()> {
        if self.look.1 == 0 {
            self.arrived = self.look.0;
            self.look = (Clock::System.now(), ioctl_fionread(self.stream)?);
        }
        Ok(())
    }

    /// Waits until there is something to read, or the end.
    pub fn wait(&mut self) -> io::Result<()> {
        loop {
            self.look()?;
            if self.look.1 > 0 {
                return Ok(());
            }
            match recv(self.stream, &mut [0], RecvFlags::PEEK) {
                Ok(_) => {
                    self.arrived = Clock::System.now();
                    self.look = (self.arrived, ioctl_fionread(self.stream)?);
                    return Ok(());
                }
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) if self.patience.is_none() => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl Read for TimedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wait()?;
        let found = buffer.len().min(self.look.1 as usize);
        // Nothing is found only at the end.
        let count = if found == 0 {
            0
        } else {
            recv(self.stream, &mut buffer[..found], RecvFlags::DONTWAIT)?.0
        };
        self.look.1 -= count as u64;
        self.latest = self.arrived;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn bytes_are_as_old_as_the_last_look_that_did_not_find_them() {
        let (mut client, server) = UnixStream::pair().unwrap();
        client.write_all(b"ab").unwrap();
        let mut reader = TimedReader::new(&server, Time(7), None).unwrap();
        let before = Clock::System.now();
        reader.read_exact(&mut [0]).unwrap();
        client.write_all(b"c").unwrap();
        let written = Clock::System.now();
        assert_eq!((reader.read(&mut [0; 9]).unwrap(), reader.arrival()), (1, Time(7)));
        assert_eq!(reader.read(&mut [0; 9]).unwrap(), 1);
        assert!((before..written).contains(&reader.arrival()));
    }
}
