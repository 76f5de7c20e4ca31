//! When to ping a worker, and when it has hung. It does no I/O. The worker's execution owns it, and
//! hands it the reactor's running time, so that a stall of the broker counts against no one.

use std::time::Duration;

use robot_broker_host::Time;
use serde::{Deserialize, Serialize};

/// Ending a hang in the broker's own process costs every instance a pause, so it waits this long.
pub(crate) const LONG_HANG: Duration = Duration::from_secs(10);

/// How long an execution may give no answer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct HangLimit {
    /// The table's `hang_ms`. Zero is no limit.
    pub timeout: Duration,
    /// On the clock, not on the running time.
    pub probation_until: Time,
}

impl HangLimit {
    /// The limit for a callback on the loop or on a thread, which `began` then.
    pub fn in_the_broker(self, began: Time) -> Option<Duration> {
        let limit =
            if began < self.probation_until { self.timeout } else { self.timeout.max(LONG_HANG) };
        (!self.timeout.is_zero()).then_some(limit)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Watchdog {
    timeout: Duration,
    next: Option<(Awaited, Time)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Awaited {
    TimeToPing,
    Answer,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Alarm {
    Ping,
    /// It has been silent for this long.
    Hung(Duration),
}

impl Watchdog {
    /// Zero turns it off.
    pub fn set_timeout(&mut self, now: Time, timeout: Duration) {
        self.timeout = timeout;
        self.next = (!timeout.is_zero()).then(|| (Awaited::TimeToPing, now + timeout / 2));
    }

    /// Anything from the child shows life: its answer may be far back in a flood.
    pub fn heard(&mut self, now: Time) {
        if let Some((Awaited::Answer, by)) = &mut self.next {
            *by = now + self.timeout;
        }
    }

    /// After [`Alarm::Hung`]: goes on waiting for the same answer.
    pub fn wait_until(&mut self, time: Time) {
        self.next = Some((Awaited::Answer, time));
    }

    pub fn answered(&mut self, now: Time) {
        if let Some((Awaited::Answer, _)) = self.next {
            self.set_timeout(now, self.timeout);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next.map(|(_, time)| time)
    }

    pub fn poll(&mut self, now: Time) -> Option<Alarm> {
        match self.next.take_if(|(_, time)| *time <= now)?.0 {
            Awaited::TimeToPing => {
                self.next = Some((Awaited::Answer, now + self.timeout));
                Some(Alarm::Ping)
            }
            Awaited::Answer => Some(Alarm::Hung(self.timeout)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_counts_from_the_ping_or_the_last_sign_of_life() {
        let (mut watchdog, timeout) = (Watchdog::default(), Duration::from_nanos(100));
        watchdog.set_timeout(Time(0), timeout);
        assert_eq!((watchdog.poll(Time(49)), watchdog.poll(Time(500))), (None, Some(Alarm::Ping)));
        watchdog.answered(Time(599));
        assert_eq!(watchdog.poll(Time(649)), Some(Alarm::Ping));
        watchdog.heard(Time(700));
        assert_eq!(watchdog.poll(Time(799)), None);
        assert_eq!(watchdog.poll(Time(800)), Some(Alarm::Hung(timeout)));
    }
}
