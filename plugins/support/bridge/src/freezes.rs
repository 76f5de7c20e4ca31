//! When what a library hands over can have reached the machine. No I/O.
//!
//! The library owns the sockets. While the process is frozen it reads nothing, and afterwards it
//! hands over all that has waited as if it were new. So a thread that only ticks looks for gaps.

use std::time::{Duration, Instant};

pub(crate) const TICK: Duration = Duration::from_millis(50);
/// A longer gap between two signs of life is a freeze.
const GAP: Duration = Duration::from_millis(250);
/// How long the library is given to read what has waited.
const CATCH_UP: Duration = Duration::from_millis(250);

pub(crate) struct Freezes {
    last_alive: Instant,
    /// When the latest freeze began, and when the library will have caught up.
    latest: Option<(Instant, Instant)>,
}

impl Freezes {
    pub fn new(now: Instant) -> Self {
        Self { last_alive: now, latest: None }
    }

    /// Notes that the process runs, and gives the earliest arrival of what is handed over `now`.
    pub fn alive(&mut self, now: Instant) -> Instant {
        let before = std::mem::replace(&mut self.last_alive, now);
        if now - before > GAP {
            self.latest = Some((self.arrival(before), now + CATCH_UP));
        }
        self.arrival(now)
    }

    fn arrival(&self, at: Instant) -> Instant {
        self.latest.filter(|(_, caught_up)| at < *caught_up).map_or(at, |(began, _)| began)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_follows_a_freeze_is_as_old_as_it_until_the_library_has_caught_up() {
        let start = Instant::now();
        let mut freezes = Freezes::new(start);
        let mut arrival =
            |ms| (freezes.alive(start + Duration::from_millis(ms)) - start).as_millis();
        assert_eq!([50, 100, 4000, 4100].map(&mut arrival), [50, 100, 100, 100]);
        // Frozen again before it has caught up.
        assert_eq!([6000, 6200, 6250].map(&mut arrival), [100, 100, 6250]);
    }
}
