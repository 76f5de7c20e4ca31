//! The sockets and devices of one [`PluginHost`](super::PluginHost), and how long data may have
//! waited in each.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

use robot_broker_abi::host_ext::Descriptors;
use rustix::event::{EventfdFlags, eventfd};

use super::Env;
use crate::{Descriptor, Outside, Owner, Reactor, Report, Time};

/// The waker's number in the reactor.
pub(super) const WAKER: u32 = u32::MAX - 1;
/// The most that one instance may keep.
pub const MAX_DESCRIPTORS: usize = 1024;

/// An instance's descriptors, by index. They are in the reactor only while it runs, so that its
/// successor can share them.
#[derive(Default)]
pub(super) struct Slots {
    slots: Vec<Option<Slot>>,
    waker: Option<OwnedFd>,
    live: bool,
    listeners_muted: bool,
    /// The descriptor whose readiness is being handled, if any.
    pub ready: Option<u32>,
}

struct Slot {
    name: String,
    listener: bool,
    fd: Arc<OwnedFd>,
    claimed: bool,
    /// What the plugin asked for, and what the reactor has been told.
    interest: u32,
    watched: u32,
    again: bool,
    /// When it was last seen empty, as of the last time that it was left unread.
    empty_at: Time,
    /// [`Reactor::looks`] at that time. The next look reports what was left.
    left_in: u64,
}

impl Slot {
    fn new(name: String, listener: bool, fd: Arc<OwnedFd>, claimed: bool, empty_at: Time) -> Self {
        Self {
            name,
            listener,
            fd,
            claimed,
            interest: 0,
            watched: 0,
            again: false,
            empty_at,
            left_in: 0,
        }
    }

    #[inline]
    fn last_empty(&self, reactor: &Reactor) -> Time {
        let unread = self.watched & Descriptors::READABLE == 0 || reactor.may_report(self.left_in);
        if unread { self.empty_at } else { reactor.last_empty() }
    }

    /// Notes that data may stay in it beyond this turn.
    fn leave_unread(&mut self, reactor: &Reactor) {
        (self.empty_at, self.left_in) = (self.last_empty(reactor), reactor.looks());
    }
}

impl Slots {
    /// Descriptors that `last_empty` does not name were last seen empty at `otherwise`.
    pub fn inherit(
        descriptors: Vec<Descriptor>,
        last_empty: &[(String, Time)],
        otherwise: Time,
    ) -> Self {
        let slot = |old: Descriptor| {
            let known = last_empty.iter().find(|(name, _)| *name == old.name);
            let empty_at = known.map_or(otherwise, |(_, time)| *time);
            Some(Slot::new(old.name, old.listener, old.fd?, old.listener, empty_at))
        };
        Self { slots: descriptors.into_iter().map(slot).collect(), ..Self::default() }
    }

    pub fn keep(&mut self, env: &mut Env<'_>, name: &str, fd: BorrowedFd<'_>) -> io::Result<u32> {
        let fd = Arc::new(fd.try_clone_to_owned()?);
        // A connection may have waited, with its data, for as long as the listener that gave it.
        let empty_at =
            self.ready.and_then(|id| self.last_empty(env.reactor, id)).unwrap_or(env.now);
        if let Some((old, _)) = self.find(name) {
            self.close(env, old).transpose()?;
        }
        let free = self.slots.iter().position(Option::is_none).unwrap_or(self.slots.len());
        if free == MAX_DESCRIPTORS {
            return Err(rustix::io::Errno::MFILE.into());
        }
        if free == self.slots.len() {
            self.slots.push(None);
        }
        self.slots[free] = Some(Slot::new(name.to_owned(), false, fd.clone(), true, empty_at));
        env.outside.report(Report::Kept(Descriptor {
            name: name.to_owned(),
            listener: false,
            fd: Some(fd),
        }));
        Ok(free as u32)
    }

    pub fn find(&mut self, name: &str) -> Option<(u32, RawFd)> {
        let mut open =
            (0..).zip(&mut self.slots).filter_map(|(id, slot)| Some((id, slot.as_mut()?)));
        let (id, slot) = open.find(|(_, slot)| slot.name == name)?;
        slot.claimed = true;
        Some((id, slot.fd.as_raw_fd()))
    }

    /// `None`, here and below, if `id` is not open.
    pub fn watch(&mut self, env: &mut Env<'_>, id: u32, interest: u32) -> Option<io::Result<()>> {
        self.slot(id)?.interest = interest & (Descriptors::READABLE | Descriptors::WRITABLE);
        Some(self.sync(env.reactor, env.owner, id))
    }

    pub fn again(&mut self, env: &mut Env<'_>, id: u32) -> Option<()> {
        self.slot(id)?.leave_unread(env.reactor);
        if !std::mem::replace(&mut self.slot(id)?.again, true) {
            env.reactor.again(env.owner, id);
        }
        Some(())
    }

    #[inline]
    pub fn last_empty(&self, reactor: &Reactor, id: u32) -> Option<Time> {
        Some(self.slots.get(id as usize)?.as_ref()?.last_empty(reactor))
    }

    pub fn all_last_empty(&self, reactor: &Reactor) -> Vec<(String, Time)> {
        self.slots
            .iter()
            .flatten()
            .map(|slot| (slot.name.clone(), slot.last_empty(reactor)))
            .collect()
    }

    pub fn close(&mut self, env: &mut Env<'_>, id: u32) -> Option<io::Result<()>> {
        let result = self.watch(env, id, 0)?;
        env.outside.report(Report::Closed(self.slots[id as usize].take()?.name));
        Some(result)
    }

    pub fn close_unclaimed(&mut self, outside: &mut dyn Outside) {
        for slot in self.slots.iter_mut().filter_map(|slot| slot.take_if(|slot| !slot.claimed)) {
            outside.report(Report::Closed(slot.name));
        }
    }

    /// The part of `flags` that the plugin wants to hear of.
    #[inline]
    pub fn take_ready(&mut self, id: u32, flags: u32) -> u32 {
        let live = self.live;
        let Some(slot) = self.slot(id).filter(|_| live) else { return 0 };
        slot.again = false;
        flags & (slot.watched | Descriptors::TROUBLE)
    }

    pub fn set_live(&mut self, reactor: &mut Reactor, owner: Owner, live: bool) -> io::Result<()> {
        self.live = live;
        let mut result = Ok(());
        for id in 0..self.slots.len() as u32 {
            result = result.and(self.sync(reactor, owner, id));
            if live && self.slot(id).is_some_and(|slot| slot.again) {
                reactor.again(owner, id);
            }
        }
        // A wake that came while the instance stood still was not passed on.
        if live && self.waker.is_some() {
            reactor.again(owner, WAKER);
        }
        result
    }

    /// Stops reading listeners, which may be another instance's by now.
    pub fn mute_listeners(&mut self, reactor: &mut Reactor, owner: Owner) -> io::Result<()> {
        self.listeners_muted = true;
        (0..self.slots.len() as u32).try_for_each(|id| self.sync(reactor, owner, id))
    }

    /// Each write to an eventfd is an edge, so it is never read.
    pub fn waker(&mut self, env: &mut Env<'_>) -> io::Result<RawFd> {
        if let Some(waker) = &self.waker {
            return Ok(waker.as_raw_fd());
        }
        let waker = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        env.reactor.watch(&waker, env.owner, WAKER, 0, Descriptors::READABLE)?;
        Ok(self.waker.insert(waker).as_raw_fd())
    }

    pub fn unwatch_waker(&self, reactor: &Reactor, owner: Owner) {
        if let Some(waker) = &self.waker {
            // This fails only if it was unwatched before.
            let _ = reactor.watch(waker, owner, WAKER, Descriptors::READABLE, 0);
        }
    }

    fn slot(&mut self, id: u32) -> Option<&mut Slot> {
        self.slots.get_mut(id as usize)?.as_mut()
    }

    fn sync(&mut self, reactor: &Reactor, owner: Owner, id: u32) -> io::Result<()> {
        let (live, muted) = (self.live, self.listeners_muted);
        let Some(slot) = self.slot(id) else { return Ok(()) };
        let wanted = match (live, muted && slot.listener) {
            (false, _) => 0,
            (true, true) => slot.interest & Descriptors::WRITABLE,
            (true, false) => slot.interest,
        };
        reactor.watch(&*slot.fd, owner, id, slot.watched, wanted)?;
        if (slot.watched ^ wanted) & Descriptors::READABLE != 0 {
            slot.leave_unread(reactor);
        }
        slot.watched = wanted;
        Ok(())
    }
}
