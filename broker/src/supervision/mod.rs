//! Decides what follows when an instance fails: a rollback, a restart, or nothing more. It owns
//! each instance's [`History`], does no I/O, and can be serialised whole.
//!
//! A change tells it of each start, and `runtime::restarts` of each fault. Its times are the
//! reactor's running time.

mod watchdog;

use std::collections::HashMap;
use std::time::Duration;

use robot_broker_host::Time;
use serde::{Deserialize, Serialize};
pub(crate) use watchdog::{Alarm, HangLimit, LONG_HANG, Watchdog};

use crate::table::Restart;

/// After running this long, an instance has all its restarts again.
const STEADY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Supervisor {
    histories: HashMap<String, History>,
}

/// What has happened to an instance, whichever build ran it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct History {
    pub swaps: u32,
    pub restarts: u32,
    pub rollbacks: u32,
    pub last_fault: String,
    /// Whether it has failed and will not be restarted.
    pub given_up: bool,
    /// Since when it runs, if it does, and how many restarts in a row led to that.
    since: Option<Time>,
    tries: u32,
    /// Until then, a fault brings back the build from before the swap.
    probation_until: Option<Time>,
}

/// Why an instance has a new execution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    /// It is new, its settings have changed, or the broker has recovered from another's crash.
    Configured,
    /// It was swapped for the same build.
    SameBuild,
    /// It was swapped for another, which is on probation for this long if the old one was running.
    NewBuild(Option<Duration>),
    RestartByHand,
    RestartAfterFault,
    Rollback,
}

/// What follows a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    RollBack,
    RestartIn(Duration),
    OutOfRestarts,
    /// It was leaving anyway.
    Nothing,
}

impl Supervisor {
    pub fn from(histories: impl Iterator<Item = (String, History)>) -> Self {
        Self { histories: histories.collect() }
    }

    /// Until when a fault of `instance` brings back the build from before its swap.
    pub fn probation(&self, instance: &str) -> Option<Time> {
        self.history(instance).probation_until
    }

    pub fn history(&self, instance: &str) -> &History {
        static NONE: std::sync::LazyLock<History> = std::sync::LazyLock::new(History::default);
        self.histories.get(instance).unwrap_or(&NONE)
    }

    pub fn started(&mut self, instance: &str, why: Start, now: Time) {
        let history = self.histories.entry(instance.to_owned()).or_default();
        match why {
            Start::Configured => {}
            Start::SameBuild => history.swaps += 1,
            Start::NewBuild(probation) => {
                history.swaps += 1;
                history.probation_until = probation.map(|length| now + length);
            }
            Start::RestartByHand | Start::RestartAfterFault => history.restarts += 1,
            Start::Rollback => {
                history.restarts += 1;
                history.rollbacks += 1;
            }
        }
        if !matches!(why, Start::RestartAfterFault | Start::Rollback) {
            history.tries = 0;
        }
        (history.since, history.given_up) = (Some(now), false);
    }

    /// Takes a fault of a running instance, or of an attempt to restart it. `restart` is `None` for
    /// one that is leaving.
    pub fn failed(
        &mut self,
        instance: &str,
        reason: String,
        restart: Option<Restart>,
        now: Time,
    ) -> Verdict {
        let Some(history) = self.histories.get_mut(instance) else { return Verdict::Nothing };
        if history.since.take().is_some_and(|since| now - since >= STEADY) {
            history.tries = 0;
        }
        let on_probation = history.probation_until.take().is_some_and(|until| now < until);
        let verdict = match restart {
            None => Verdict::Nothing,
            Some(_) if on_probation => Verdict::RollBack,
            Some(restart) => {
                let delay = restart.delay(history.tries);
                history.tries = history.tries.saturating_add(1);
                delay.map_or(Verdict::OutOfRestarts, Verdict::RestartIn)
            }
        };
        history.given_up = matches!(verdict, Verdict::Nothing | Verdict::OutOfRestarts);
        history.last_fault = reason;
        verdict
    }

    /// Drops the history of an instance that has left.
    pub fn forget(&mut self, instance: &str) {
        self.histories.remove(instance);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TWICE: Option<Restart> =
        Some(Restart { limit: 2, forever: false, backoff_ms: 100, max_backoff_ms: 150 });

    fn at(seconds: u64) -> Time {
        Time(0) + Duration::from_secs(seconds)
    }

    fn restart_in(millis: u64) -> Verdict {
        Verdict::RestartIn(Duration::from_millis(millis))
    }

    #[test]
    fn restarts_run_out_unless_it_has_run_steadily() {
        let mut supervisor = Supervisor::default();
        supervisor.started("a", Start::Configured, at(0));
        for (time, verdict) in [(1, restart_in(100)), (2, restart_in(150)), (70, restart_in(100))] {
            assert_eq!(supervisor.failed("a", "why".into(), TWICE, at(time)), verdict);
            supervisor.started("a", Start::RestartAfterFault, at(time));
        }
        assert_eq!(supervisor.failed("a", "why".into(), TWICE, at(71)), restart_in(150));
        // Time spent waiting for a restart is no steady run.
        assert_eq!(supervisor.failed("a", "why".into(), TWICE, at(500)), Verdict::OutOfRestarts);
        assert!(supervisor.history("a").given_up);
    }

    #[test]
    fn forever_outlasts_the_limit_at_the_longest_wait() {
        let mut supervisor = Supervisor::default();
        supervisor.started("a", Start::Configured, at(0));
        let forever = TWICE.map(|twice| Restart { forever: true, ..twice });
        let verdicts: Vec<_> =
            (0..100).map(|_| supervisor.failed("a", "why".into(), forever, at(1))).collect();
        assert_eq!(verdicts[1..], [restart_in(150); 99]);
    }

    #[test]
    fn probation_survives_being_stored_and_ends_with_its_time_or_a_rollback() {
        let mut supervisor = Supervisor::default();
        supervisor.started("a", Start::NewBuild(Some(Duration::from_secs(5))), at(0));
        let mut stored: Supervisor =
            serde_json::from_str(&serde_json::to_string(&supervisor).unwrap()).unwrap();
        assert_eq!(stored.failed("a", "why".into(), TWICE, at(4)), Verdict::RollBack);
        assert_eq!(stored.failed("a", "why".into(), TWICE, at(4)), restart_in(100));
        assert_eq!(supervisor.failed("a", "why".into(), TWICE, at(5)), restart_in(100));
    }
}
