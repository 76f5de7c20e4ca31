//! Knows what each client of the control socket waits for, so that an upgrade can hand it over
//! between two lines. Each client's thread owns a [`Seat`], and the loop gathers them.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::ThreadId;
use std::time::Duration;

use crossbeam_channel::Receiver;
use robot_broker_host::{Clock, Time};
use slab::Slab;

use super::format::{Activity, Fd};
use crate::lock;
use crate::observation::TappedMessages;

/// How long subscribers may take to catch up, and then how long requests that have begun may take to
/// end. A stop waits for the second. A client that is not at rest by then is disconnected.
const CATCH_UP_PATIENCE: Duration = Duration::from_millis(250);
const REQUEST_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub(crate) struct Seats(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
pub(crate) struct State {
    seats: Slab<Occupant>,
    /// Since when no new request is read.
    held: Option<Time>,
}

#[derive(Default)]
struct Occupant {
    /// Set while its thread holds nothing that would be lost with it.
    rest: Option<(Arc<UnixStream>, Activity, ThreadId)>,
    messages: Option<Receiver<TappedMessages>>,
}

pub(crate) struct Seat {
    seats: Seats,
    index: usize,
    /// `None` while it cannot be handed over, as when it has read ahead.
    pub socket: Option<Arc<UnixStream>>,
}

impl Seats {
    /// A seat for the next client. It waits while clients are held.
    pub fn take(&self) -> Seat {
        let index = self.when_not_held().seats.insert(Occupant::default());
        Seat { seats: self.clone(), index, socket: None }
    }

    /// Holds the clients as soon as it is worth it. Once they are at rest, or it has waited long
    /// enough `since` the instances were held, returns them. They stay so while the result is kept.
    pub fn gather(&self, since: Time, messages_wait: bool) -> Option<MutexGuard<'_, State>> {
        let (mut state, now) = (lock(&self.0.0), Clock::System.now());
        let mut subscribers = state.seats.iter().filter(|(_, seat)| seat.messages.is_some());
        if !messages_wait && subscribers.all(|(_, seat)| seat.at_rest().is_some())
            || now - since > CATCH_UP_PATIENCE
        {
            state.held.get_or_insert(now);
        }
        let overdue = now - state.held? > REQUEST_PATIENCE;
        (overdue || !messages_wait && state.seats.iter().all(|(_, seat)| seat.at_rest().is_some()))
            .then_some(state)
    }

    /// After an upgrade that has not taken place.
    pub fn resume(&self) {
        lock(&self.0.0).held = None;
        self.0.1.notify_all();
    }

    fn when_not_held(&self) -> MutexGuard<'_, State> {
        let waited = self.0.1.wait_while(lock(&self.0.0), |state| state.held.is_some());
        waited.unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    pub fn held(&self) -> Time {
        self.held.unwrap_or_default()
    }

    /// The clients that are at rest. `upgrader` is the thread that has asked for the upgrade.
    pub fn clients(&self, upgrader: ThreadId) -> Vec<(Fd, Activity)> {
        let resting = self.seats.iter().filter_map(|(_, seat)| seat.at_rest());
        let stored = resting.filter_map(|(socket, activity, thread)| {
            Some((
                Fd::of(socket).ok()?,
                if *thread == upgrader { Activity::Upgrading } else { activity.clone() },
            ))
        });
        stored.collect()
    }
}

impl Occupant {
    fn at_rest(&self) -> Option<&(Arc<UnixStream>, Activity, ThreadId)> {
        self.rest.as_ref().filter(|_| self.messages.as_ref().is_none_or(Receiver::is_empty))
    }
}

impl Seat {
    /// Runs `wait`, which must take nothing from the client or from `messages`. Meanwhile the client
    /// can be handed over. An idle one does not go on while clients are held.
    pub fn rest<R>(
        &self,
        activity: Activity,
        messages: Option<&Receiver<TappedMessages>>,
        wait: impl FnOnce() -> R,
    ) -> R {
        let idle = matches!(activity, Activity::Idle);
        let rest =
            self.socket.clone().map(|socket| (socket, activity, std::thread::current().id()));
        lock(&self.seats.0.0).seats[self.index] = Occupant { rest, messages: messages.cloned() };
        let result = wait();
        let mut state = if idle { self.seats.when_not_held() } else { lock(&self.seats.0.0) };
        state.seats[self.index].rest = None;
        result
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.seats.0.0).seats.remove(self.index);
    }
}
