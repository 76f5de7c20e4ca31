//! The first change and the last: from nothing to a wiring, and back.

use super::{Plan, prepare};
use crate::runtime::{Broker, Cause, Inherit};
use crate::{Clock, Loader, Result, Wiring};

impl Broker {
    /// Binds every listener and starts every instance, or none. On a virtual clock, every
    /// instance runs on the loop, whatever its `run`.
    pub fn start(wiring: Wiring, loader: Loader, clock: Clock) -> Result<Self> {
        let mut broker = Self::empty(&wiring, loader, clock)?;
        broker.change_to(wiring, Cause::StartUp).map(|()| broker)
    }

    /// Serves until [`Handle::stop`](crate::Handle::stop), then shuts down. With `busy_poll` it
    /// never sleeps.
    pub fn run(mut self, busy_poll: bool) -> Result {
        self.serve(busy_poll)?;
        self.shut_down()
    }

    /// Lets every instance say its last words, delivers them, and ends every instance.
    pub fn shut_down(mut self) -> Result {
        self.stop_instances()
    }

    /// As [`Broker::shut_down`], but subscriptions can still be read and the clock moved.
    pub fn stop_instances(&mut self) -> Result {
        self.begin_stop()?;
        self.change_to(self.wiring().emptied(), Cause::ShutDown)?;
        self.await_errands()
    }

    fn change_to(&mut self, next: Wiring, cause: Cause) -> Result {
        let plan = Plan::new(self.wiring().clone(), next, None);
        self.carry_out(prepare::change(&self.handle(), plan, cause, &Inherit::Live)?)
    }
}
