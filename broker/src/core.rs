//! What every part of the running broker works on: the reactor, the router, the journal and the time.
//! [`Broker`](crate::Broker) owns it, and passes it to each part that it calls.

use robot_broker_host::{Owner, Reactor, Time};

use crate::handover::Journal;
use crate::router::Router;

/// Who waits in the reactor. Executions follow these.
pub(crate) const JOBS: Owner = Owner(0);
pub(crate) const CHANGES: Owner = Owner(1);
pub(crate) const RESTARTS: Owner = Owner(2);
pub(crate) const TAPS: Owner = Owner(3);
pub(crate) const REPORTS: Owner = Owner(4);
pub(crate) const FIRST_EXECUTION: u32 = 5;

pub(crate) struct Core {
    pub reactor: Reactor,
    pub router: Router,
    pub journal: Journal,
    /// The latest look at the clock.
    pub now: Time,
}

impl Core {
    /// Looks at the clock again.
    #[inline]
    pub fn read_clock(&mut self) -> Time {
        self.now = self.reactor.clock().now();
        self.now
    }
}
