//! Where all that one execution does ends up: its node of the router, its record and the journal. A plugin host
//! on the loop calls it directly, and a `Remote` calls it for what comes over a link.

use std::sync::Arc;

use robot_broker_host::{Descriptor, Env, Outside, Reactor, Report, Source, State, Time};

use super::{News, Record};
use crate::handover::Journal;
use crate::router::{End, Router};

pub(super) struct RouterSink<'a> {
    pub router: &'a mut Router,
    pub journal: &'a mut Journal,
    pub record: &'a mut Record,
    pub news: &'a mut News,
}

impl RouterSink<'_> {
    #[inline]
    pub fn end(&self, port: u32) -> End {
        End { node: self.record.node, port }
    }

    #[inline]
    pub fn env<'a>(&'a mut self, reactor: &'a mut Reactor, now: Time) -> Env<'a> {
        Env { reactor, owner: self.record.id.owner(), outside: self, now }
    }

    /// Has the link to its worker written at the end of the turn.
    pub fn send_later(&mut self) {
        if self.news.unsent.last() != Some(&self.record.id) {
            self.news.unsent.push(self.record.id);
        }
    }

    /// Says whether its thread has left a ping unanswered for too long.
    pub fn set_hung(&mut self, hung: bool) {
        self.news.health_changed |= std::mem::replace(&mut self.record.hung, hung) != hung;
    }

    fn keep(&mut self, name: &str, descriptor: Option<Descriptor>) {
        if self.record.attached {
            self.journal.kept(self.record.name(), name, descriptor.as_ref());
        }
        self.record.kept.retain(|kept| kept.name != name);
        self.record.kept.extend(descriptor);
    }

    pub fn fail(&mut self, reason: String) {
        self.report(Report::Faulted(reason));
    }
}

impl Outside for RouterSink<'_> {
    #[inline]
    fn publish(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) -> bool {
        self.router.publish(self.end(port), time, call, payload)
    }

    #[inline]
    fn publish_promised(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) {
        self.router.publish_promised(self.end(port), time, call, payload);
    }

    fn room(&mut self, port: u32, size: usize) -> u32 {
        self.router.room(self.end(port), size)
    }

    fn pause(&mut self, port: u32, paused: bool) {
        self.router.pause(self.end(port), paused);
    }

    fn count(&mut self, counter: u32, amount: u64) {
        if let Some(total) = self.record.counters.get_mut(counter as usize) {
            *total = total.saturating_add(amount);
        }
    }

    fn checkpoint(&mut self, version: u32, bytes: &[u8]) {
        if self.record.attached {
            self.journal.checkpoint(self.record.name(), version, bytes);
        }
        self.record.checkpoint.get_or_insert_with(State::default).overwrite(version, bytes);
    }

    fn source(&self, source: u32) -> Option<&Source> {
        self.router.source(source).map(Arc::as_ref)
    }

    fn report(&mut self, report: Report) {
        match report {
            Report::Kept(named) => self.keep(&named.name.clone(), Some(named)),
            Report::Closed(name) => self.keep(&name, None),
            Report::Latch(reason) => {
                // The callback may crash before it returns.
                crate::guard::note_latched(true);
                self.router.signal_stop(self.record.name(), reason);
            }
            Report::Health(health) => {
                self.news.health_changed = true;
                self.record.set_health(health);
            }
            answer => {
                let id = self.record.id;
                self.news.answers.extend(self.record.answer(answer).map(|answer| (id, answer)));
            }
        }
    }
}
