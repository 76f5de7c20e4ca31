//! Owns the poll and the deadlines of one loop. The main loop, each worker and the test host have
//! one each.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use robot_broker_abi::host_ext::Descriptors;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use crate::{Clock, Time};

/// The timerfd's token, which no [`Owner`] is large enough to have.
const ALARM: Token = Token(usize::MAX);
const EVENTS_PER_TURN: usize = 256;
/// A wait that took this long has slept, so at some time in it nothing was ready.
const SLEEP: Duration = Duration::from_millis(1);

/// What a turn takes beyond this, or a wait beyond its deadline, is a stall.
const PROMPT: Duration = Duration::from_millis(10);

/// Whom a [`Wakeup`] is for. Keep the numbers small: they index a vector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner(pub u32);

/// Something for an owner to do. It may be stale, as when a descriptor has closed since.
#[derive(Clone, Copy, Debug)]
pub enum Wakeup {
    /// A descriptor may be ready.
    Ready {
        /// The owner's number for the descriptor.
        slot: u32,
        /// The flags of [`Descriptors`].
        flags: u32,
    },
    /// The owner's earliest deadline has come. It must schedule the next.
    Deadline,
}

/// A mio poll with deadlines. They use a timerfd, because epoll's own time-out counts whole
/// milliseconds. With nothing scheduled and nothing ready it never wakes.
pub struct Reactor {
    poll: Poll,
    events: Events,
    clock: Clock,
    alarm: OwnedFd,
    armed: Option<Time>,
    /// When the last wait ended.
    woken: Time,
    /// A *look* is a wait that reported all that was ready. This counts those before the last wait,
    looks_before: u64,
    /// and this counts the last wait too.
    looks: u64,
    /// A time at or before the latest look.
    looked_at: Time,
    /// What the last wait reported became ready after this time.
    last_empty: Time,
    /// For how long in all the loop has been stalled.
    stalled: Duration,
    deadlines: BTreeSet<(Time, Owner)>,
    scheduled: Vec<Option<Time>>,
    posted: Vec<(Owner, Wakeup)>,
}

impl Reactor {
    /// A reactor on `clock`.
    pub fn new(clock: Clock) -> io::Result<Self> {
        let poll = Poll::new()?;
        let alarm = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        poll.registry().register(&mut SourceFd(&alarm.as_raw_fd()), ALARM, Interest::READABLE)?;
        let now = clock.now();
        Ok(Self {
            poll,
            events: Events::with_capacity(EVENTS_PER_TURN),
            clock,
            alarm,
            armed: None,
            woken: now,
            looks_before: 0,
            looks: 0,
            looked_at: now,
            last_empty: now,
            stalled: Duration::ZERO,
            deadlines: BTreeSet::new(),
            scheduled: Vec::new(),
            posted: Vec::new(),
        })
    }

    /// Its clock.
    #[inline]
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Changes the interest in `fd` from `old` to `new`, both flags of [`Descriptors`]. Set it to 0
    /// before closing `fd`: epoll goes on watching while any duplicate is open.
    pub fn watch(
        &self,
        fd: impl AsFd,
        owner: Owner,
        slot: u32,
        old: u32,
        new: u32,
    ) -> io::Result<()> {
        let fd: BorrowedFd<'_> = fd.as_fd();
        let source = &mut SourceFd(&fd.as_raw_fd());
        let token = Token((owner.0 as usize) << 32 | slot as usize);
        let registry = self.poll.registry();
        match (interest(old), interest(new)) {
            (old, new) if old == new => Ok(()),
            (None, Some(new)) => registry.register(source, token, new),
            (_, Some(new)) => registry.reregister(source, token, new),
            (_, None) => registry.deregister(source),
        }
    }

    /// Reports `slot` readable on the next turn.
    pub fn again(&mut self, owner: Owner, slot: u32) {
        self.posted.push((owner, Wakeup::Ready { slot, flags: Descriptors::READABLE }));
    }

    /// Wakes `owner` at `time` or, if it has an earlier deadline, then.
    #[inline]
    pub fn schedule(&mut self, owner: Owner, time: Time) {
        let index = owner.0 as usize;
        if index >= self.scheduled.len() {
            self.scheduled.resize(index + 1, None);
        }
        if self.scheduled[index].is_none_or(|earlier| time < earlier) {
            if let Some(later) = self.scheduled[index].replace(time) {
                self.deadlines.remove(&(later, owner));
            }
            self.deadlines.insert((time, owner));
        }
    }

    /// The last time that a watched descriptor was seen empty, if its reader has drained it
    /// whenever it was reported.
    #[inline]
    pub fn last_empty(&self) -> Time {
        self.last_empty
    }

    /// How many waits have reported all that was ready.
    #[inline]
    pub fn looks(&self) -> u64 {
        self.looks
    }

    /// Whether the last wait may report what was left unread when [`Reactor::looks`] was `then`.
    #[inline]
    pub fn may_report(&self, then: u64) -> bool {
        self.looks_before <= then
    }

    /// The *running time* at the start of this turn. It stands still while the loop is stalled or
    /// its process is frozen, so a limit on it counts such time against no one.
    #[inline]
    pub fn running_time(&self) -> Time {
        Time(self.woken.0 - self.stalled.as_nanos() as u64)
    }

    /// For how long in all the loop has been stalled, which is how far the running time is behind.
    pub fn stalled(&self) -> Duration {
        self.stalled
    }

    /// Goes on from the running time of an earlier reactor.
    pub fn set_stalled(&mut self, stalled: Duration) {
        self.stalled = stalled.min(Duration::from_nanos(self.woken.0));
    }

    /// Wakes `owner` when the running time may have reached `time`. After a stall it has not.
    pub fn schedule_running(&mut self, owner: Owner, time: Time) {
        self.schedule(owner, time + self.stalled);
    }

    /// Moves a virtual clock on to `time`, as if the loop had slept with nothing ready.
    pub fn sleep_until(&mut self, time: Time) {
        self.clock.advance_to(time);
        if let Clock::Virtual(_) = self.clock {
            (self.woken, self.looked_at) = (self.clock.now(), self.clock.now());
        }
    }

    /// The earliest deadline.
    pub fn next_deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|(time, _)| *time)
    }

    /// Adds what there is to do to `wakeups`, after waiting up to `patience` for something, or
    /// without limit for `None`. Returns the time.
    pub fn wait(
        &mut self,
        patience: Option<Duration>,
        wakeups: &mut Vec<(Owner, Wakeup)>,
    ) -> io::Result<Time> {
        let mut patience = if self.posted.is_empty() { patience } else { Some(Duration::ZERO) };
        if let Some(next) = self.next_deadline().filter(|_| patience != Some(Duration::ZERO)) {
            match self.clock {
                // Setting the alarm would cost more than the look that finds it due.
                _ if next <= self.woken => patience = Some(Duration::ZERO),
                Clock::System => self.arm(next)?,
                Clock::Virtual(_) if next <= self.clock.now() => patience = Some(Duration::ZERO),
                Clock::Virtual(_) => {}
            }
        }
        let began = self.clock.now();
        // A process that was frozen in the wait is interrupted when it continues: see signal(7).
        let interrupted = match self.poll.poll(&mut self.events, patience) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => true,
            other => other.map(|()| false)?,
        };
        let mut count = 0;
        for event in &self.events {
            count += 1;
            if event.token() == ALARM {
                self.armed = None;
                continue;
            }
            let (owner, slot) = (Owner((event.token().0 >> 32) as u32), event.token().0 as u32);
            wakeups.push((owner, Wakeup::Ready { slot, flags: flags(event) }));
        }
        wakeups.append(&mut self.posted);
        let now = self.clock.now();
        if now - self.woken > PROMPT {
            self.note_stall(began, now, interrupted || patience == Some(Duration::ZERO));
        }
        (self.woken, self.looks_before, self.last_empty) = (now, self.looks, self.looked_at);
        if !interrupted && count < EVENTS_PER_TURN {
            if patience != Some(Duration::ZERO) && now > began + SLEEP {
                // Waking later than a deadline means that the thread was kept from running.
                self.last_empty = self.next_deadline().map_or(now, |next| next.clamp(began, now));
            }
            (self.looks, self.looked_at) = (self.looks + 1, self.last_empty.max(began));
        }
        while let Some(&(_, owner)) = self.deadlines.first().filter(|(time, _)| *time <= now) {
            self.deadlines.pop_first();
            self.scheduled[owner.0 as usize] = None;
            wakeups.push((owner, Wakeup::Deadline));
        }
        Ok(now)
    }

    /// The last turn ended at `began`, and the wait after it at `now`.
    fn note_stall(&mut self, began: Time, now: Time, was_no_sleep: bool) {
        let due = if was_no_sleep { Some(began) } else { self.next_deadline() };
        let overslept = due.map_or(Duration::ZERO, |due| now - due.max(began));
        self.stalled += (began - self.woken + overslept).saturating_sub(PROMPT);
    }

    fn arm(&mut self, time: Time) -> io::Result<()> {
        if self.armed == Some(time) {
            return Ok(());
        }
        // All zeros would disarm it. Setting it also clears its count, so it is never read.
        let nanos = time.0.max(1);
        let it_value = Timespec {
            tv_sec: (nanos / 1_000_000_000) as _,
            tv_nsec: (nanos % 1_000_000_000) as _,
        };
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.alarm, TimerfdTimerFlags::ABSTIME, &setting)?;
        self.armed = Some(time);
        Ok(())
    }
}

fn interest(flags: u32) -> Option<Interest> {
    match (flags & Descriptors::READABLE != 0, flags & Descriptors::WRITABLE != 0) {
        (true, true) => Some(Interest::READABLE | Interest::WRITABLE),
        (true, false) => Some(Interest::READABLE),
        (false, true) => Some(Interest::WRITABLE),
        (false, false) => None,
    }
}

fn flags(event: &mio::event::Event) -> u32 {
    if event.is_error() || event.is_read_closed() || event.is_write_closed() {
        return Descriptors::READABLE | Descriptors::WRITABLE | Descriptors::TROUBLE;
    }
    (u32::from(event.is_readable()) * Descriptors::READABLE)
        | (u32::from(event.is_writable()) * Descriptors::WRITABLE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_running_time_counts_sleep_and_leaves_out_a_slow_turn() {
        let clock = Clock::new_virtual();
        let mut reactor = Reactor::new(clock.clone()).unwrap();
        let start = reactor.running_time();
        reactor.sleep_until(start + Duration::from_secs(1));
        clock.advance_to(start + Duration::from_secs(60));
        reactor.wait(Some(Duration::ZERO), &mut Vec::new()).unwrap();
        assert_eq!(reactor.running_time() - start, Duration::from_secs(1) + PROMPT);
    }
}
