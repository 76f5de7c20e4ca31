use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Nanoseconds on a [`Clock`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Where the time comes from.
#[derive(Clone, Debug)]
pub enum Clock {
    /// `CLOCK_MONOTONIC`, which child processes share.
    System,
    /// Stands still until [`Clock::advance_to`]. Clones share it.
    Virtual(Arc<AtomicU64>),
}

impl Clock {
    /// A virtual clock. Like the real one, it does not start at 0.
    pub fn new_virtual() -> Self {
        Self::Virtual(Arc::new(AtomicU64::new(1_000_000_000_000)))
    }

    /// The time now.
    #[inline]
    pub fn now(&self) -> Time {
        match self {
            Self::System => {
                let now = clock_gettime(ClockId::Monotonic);
                Time(now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
            }
            Self::Virtual(now) => Time(now.load(Ordering::Relaxed)),
        }
    }

    /// The calendar time since 1970. A virtual clock's begins in 2020.
    pub fn unix_time(&self) -> Duration {
        match self {
            Self::System => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Self::Virtual(_) => Duration::from_secs(1_600_000_000) + (self.now() - Time(0)),
        }
    }

    /// Moves a virtual clock forward. The system's is left alone.
    pub fn advance_to(&self, time: Time) {
        if let Self::Virtual(now) = self {
            now.fetch_max(time.0, Ordering::Relaxed);
        }
    }
}
