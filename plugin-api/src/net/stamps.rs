//! Turns the kernel's timestamps, which are on the calendar's clock, into the broker's time.

use std::time::{Duration, SystemTime};

use crate::Time;

/// A change of this size between the two clocks means that the calendar's was set.
const STEP: Duration = Duration::from_millis(10);

/// Knows when a socket's timestamps can be believed. It does no I/O on the socket.
#[derive(Debug)]
pub(super) struct Stamps {
    /// The calendar's time at the origin of the broker's clock, in nanoseconds.
    origin: i128,
    /// Datagrams may wait that were stamped before a step, or not at all. The kernel gives the
    /// latter the time of their reading.
    doubtful: bool,
}

impl Stamps {
    /// For a socket that has only now been asked for timestamps.
    pub fn new(now: Time) -> Self {
        Self { origin: origin(now), doubtful: true }
    }

    /// Compares the clocks, and returns whether the timestamps of what waits can be believed.
    pub fn check(&mut self, now: Time) -> bool {
        let before = std::mem::replace(&mut self.origin, origin(now));
        self.doubtful |= before.abs_diff(self.origin) > STEP.as_nanos();
        !self.doubtful
    }

    pub fn on_drained(&mut self) {
        self.doubtful = false;
    }

    pub fn convert(&self, stamp: libc::timespec) -> Time {
        let nanos = i128::from(stamp.tv_sec) * 1_000_000_000 + i128::from(stamp.tv_nsec);
        Time::from_nanos((nanos - self.origin).try_into().unwrap_or(0))
    }
}

/// `now` is a little old, which can only make a datagram seem older than it is.
fn origin(now: Time) -> i128 {
    let calendar = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    calendar.as_nanos() as i128 - i128::from(now.as_nanos())
}
