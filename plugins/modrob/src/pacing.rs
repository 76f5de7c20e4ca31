//! When a structure discovery may be broadcast. No I/O.
//!
//! Neighbours must enter a discovery within 5 ms of each other, or one of them stalls for 5 s, and
//! each further broadcast renews that. So a broadcast waits until no request is in flight, and
//! until any stall is over. The client tells [`Pacing`] how each discovery went, and asks it what
//! may be sent whenever something has changed.

use std::time::Duration;

use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

/// How long the firmware waits for a neighbour, and a margin for the network.
const STALL: Duration = Duration::from_millis(5250);
/// The longest rest between stalls that follow each other.
const MAX_REST: Duration = Duration::from_secs(60);

/// Which modules may be sent a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Gate {
    #[default]
    Open,
    /// A broadcast waits for a request that may never be answered. Modules that answer carry on
    /// meanwhile, so that a dead one delays no other.
    ClosedToSilent,
    /// A broadcast waits for answers that are about to come.
    Closed,
    /// Nothing is in flight: the broadcast is to be sent now.
    Broadcast,
}

/// A request in flight, by when its answer is expected.
#[derive(Clone, Copy)]
pub(crate) enum Outlook {
    By(Time),
    Overdue,
    /// Its module has not answered the request before either.
    Silent,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pacing {
    stalled_until: Time,
    /// A late reply shows that a module is working off old requests.
    busy_until: Time,
    /// No periodic discovery begins before this.
    rest_until: Time,
    stalls_in_a_row: u32,
    /// Whether the latest discovery is counted in `stalls_in_a_row`.
    counted: bool,
    wanted_since: Option<Time>,
}

impl Pacing {
    /// A discovery that was broadcast at `sent` has ended. It is `doubtful` if a module that may
    /// be stalled has not replied.
    pub fn end_discovery(&mut self, sent: Time, doubtful: bool) {
        self.counted = false;
        if doubtful {
            self.stalled_until = self.stalled_until.max(sent + STALL);
        } else {
            self.stalls_in_a_row = 0;
        }
    }

    /// A module has replied late to the latest broadcast, which was made at `sent`.
    pub fn hear_late_structure(&mut self, sent: Time) {
        self.stalled_until = self.stalled_until.max(sent + STALL);
        // A module that has power but no network stalls its neighbours at every discovery. Rests
        // that grow leave them time to work.
        if !std::mem::replace(&mut self.counted, true) {
            let rest = STALL * ((1 << self.stalls_in_a_row.min(8)) - 1);
            self.rest_until = self.stalled_until + rest.min(MAX_REST);
            self.stalls_in_a_row = self.stalls_in_a_row.saturating_add(1);
        }
    }

    /// A module has replied to an earlier broadcast, so it enters the next one alone just now.
    pub fn hear_older_structure(&mut self, now: Time) {
        self.stalled_until = self.stalled_until.max(now + STALL);
    }

    pub fn hear_late_reply(&mut self, busy_until: Time) {
        self.busy_until = self.busy_until.max(busy_until);
    }

    pub fn is_resting(&self, now: Time) -> bool {
        now < self.rest_until
    }

    pub fn may_be_stalled(&self, now: Time) -> bool {
        now < self.stalled_until
    }

    /// What may be sent while a discovery is wanted, and when to ask again if nothing else happens.
    /// After `patience`, overdue requests no longer keep the gate open, so that a lossy network
    /// cannot put a discovery off for ever.
    pub fn want(
        &mut self,
        now: Time,
        patience: Duration,
        flights: impl Iterator<Item = Outlook>,
    ) -> (Gate, Option<Time>) {
        if self.may_be_stalled(now) {
            self.wanted_since = None;
            return (Gate::Open, Some(self.stalled_until));
        }
        let patient = now - *self.wanted_since.get_or_insert(now) < patience;
        let mut again = Some(self.busy_until).filter(|until| *until > now);
        let (mut slow, mut any) = (again.is_some(), false);
        for outlook in flights {
            any = true;
            match outlook {
                Outlook::By(time) => again = Some(again.map_or(time, |other| other.min(time))),
                Outlook::Overdue => slow |= patient,
                Outlook::Silent => slow = true,
            }
        }
        match (slow, any) {
            (true, _) => (Gate::ClosedToSilent, again),
            (false, true) => (Gate::Closed, again),
            (false, false) => {
                self.wanted_since = None;
                (Gate::Broadcast, None)
            }
        }
    }
}
