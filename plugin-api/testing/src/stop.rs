//! The robot's stop, stalls and callers that leave, as a [`TestHost`] plays them.

use std::time::Duration;

use robot_broker_host::{AbandonedCalls, Command, Description, StopMessage, StopRole};
use robot_broker_plugin::CallId;

use crate::TestHost;

/// What keeps a robot from moving.
impl TestHost {
    /// Latches the robot's stop. The instance is told, its motion inputs get their messages, and
    /// all else that is sent to those is dropped until [`TestHost::release`].
    pub fn latch(&mut self) {
        self.apply_latch();
        self.settle();
    }

    /// Releases the stop.
    pub fn release(&mut self) {
        (self.latched, self.world.latch_reason) = (false, None);
        self.command(Command::Release);
        self.settle();
    }

    /// Why the instance itself has latched the stop, if it has since the last release.
    pub fn latch_reason(&self) -> Option<&str> {
        self.world.latch_reason.as_deref()
    }

    /// Moves the clock on while the instance does not run, as in a stall of the loop. Messages that
    /// were [queued](TestHost::queue) and bytes that were written to its sockets grow old.
    pub fn stall(&mut self, duration: Duration) {
        self.reactor.clock().advance_to(self.reactor.clock().now() + duration);
    }

    /// Tells the instance that whoever made `call` is gone.
    pub fn abandon(&mut self, call: CallId) {
        self.abandoned.extend(AbandonedCalls::one(call.0.get()));
        self.command(Command::Abandon(AbandonedCalls::one(call.0.get())));
        self.settle();
    }

    pub(crate) fn apply_latch(&mut self) {
        if !std::mem::replace(&mut self.latched, true) {
            let description = &self.world.description;
            self.inbox.retain(|message| !is_motion(description, &message.port));
            self.command(latch_command(&self.world.description));
        }
    }
}

pub(crate) fn is_motion(description: &Description, port: &str) -> bool {
    description.port(port).is_some_and(|(_, port)| matches!(port.stop, Some(StopRole::Motion(_))))
}

pub(crate) fn latch_command(description: &Description) -> Command {
    let messages =
        (0..).zip(&description.ports).filter_map(|(port, declared)| match &declared.stop {
            Some(StopRole::Motion(Some(payload))) => {
                Some(StopMessage { port, payload: payload.clone() })
            }
            _ => None,
        });
    Command::Latch(messages.collect())
}
