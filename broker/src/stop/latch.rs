//! Whether the robot is stopped, and which releases count. It does no I/O and is handed the time.
//! The [`Switch`](super::Switch) owns it.

use std::time::Duration;

use robot_broker_host::Time;
use serde::{Deserialize, Serialize};

/// A release that has waited longer than this no longer says what its sender wants.
const RELEASE_AGE: Duration = Duration::from_secs(1);

/// Who latched the stop, why and when.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stopped {
    pub reason: String,
    pub by: String,
    pub unix_time_ns: u64,
}

/// Why a release does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("it may be older than the latest stop")]
    BeforeStop,
    #[error("it may have waited for {} ms, and the limit is a second", .0.as_millis())]
    TooOld(Duration),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Latch {
    stopped: Option<Stopped>,
    /// No stop has reached the machine after this time.
    latest_stop: Time,
}

impl Latch {
    pub fn stopped(&self) -> Option<&Stopped> {
        self.stopped.as_ref()
    }

    /// Returns whether it was released until now. A further stop keeps the first reason.
    pub fn stop(&mut self, stopped: Stopped, now: Time) -> bool {
        self.latest_stop = self.latest_stop.max(now);
        let was_released = self.stopped.is_none();
        self.stopped.get_or_insert(stopped);
        was_released
    }

    /// The release has reached the machine no earlier than `arrived`, so in doubt the stop wins.
    /// Returns whether it was latched until now.
    pub fn release(&mut self, arrived: Time, now: Time) -> Result<bool, Refusal> {
        match self.stopped {
            None => Ok(false),
            Some(_) if arrived <= self.latest_stop => Err(Refusal::BeforeStop),
            Some(_) if now - arrived > RELEASE_AGE => Err(Refusal::TooOld(now - arrived)),
            Some(_) => Ok(self.stopped.take().is_some()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Time {
        Time(0) + Duration::from_millis(millis)
    }

    fn because(reason: &str) -> Stopped {
        Stopped { reason: reason.into(), ..Stopped::default() }
    }

    #[test]
    fn only_a_fresh_release_from_after_the_latest_stop_counts() {
        let mut latch = Latch::default();
        assert!(latch.stop(because("first"), at(100)) && !latch.stop(because("second"), at(300)));
        assert_eq!(latch.release(at(200), at(400)), Err(Refusal::BeforeStop));
        assert_eq!(latch.release(at(300), at(400)), Err(Refusal::BeforeStop));
        assert_eq!(latch.release(at(301), at(1302)), Err(Refusal::TooOld(at(1001) - at(0))));
        assert_eq!(latch.stopped(), Some(&because("first")));
        assert_eq!(latch.release(at(301), at(1301)), Ok(true));
        assert_eq!(latch.release(at(0), at(9000)), Ok(false));
    }
}
