use std::collections::{BTreeMap, BTreeSet};

use robot_broker_host::{Description, Descriptor, Health, Outside, Report, Source, State, Time};
use robot_broker_plugin::CallId;

/// A message that the instance published.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Published {
    /// When.
    pub time: robot_broker_plugin::Time,
    /// Its call id.
    pub call: Option<CallId>,
    /// The encoded message.
    pub payload: Vec<u8>,
}

/// Stands in for the broker. It goes by names, because indices change in a swap.
#[derive(Default)]
pub(crate) struct World {
    pub description: Description,
    pub published: BTreeMap<String, Vec<Published>>,
    pub room: BTreeMap<String, u32>,
    pub paused: BTreeSet<String>,
    pub counters: BTreeMap<String, u64>,
    pub descriptors: Vec<Descriptor>,
    pub checkpoint: Option<State>,
    pub health: Health,
    pub source: Option<Source>,
    pub latch_reason: Option<String>,
    /// Answers to commands, and faults.
    pub reports: Vec<Report>,
}

impl World {
    fn name(&self, port: u32) -> String {
        self.description.ports[port as usize].name.clone()
    }
}

impl Outside for World {
    fn publish(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) -> bool {
        let fits = self.room(port, payload.len()) > 0;
        if fits {
            self.publish_promised(port, time, call, payload);
        }
        fits
    }

    fn publish_promised(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) {
        self.room.entry(self.name(port)).and_modify(|room| *room = room.saturating_sub(1));
        self.published.entry(self.name(port)).or_default().push(Published {
            time: robot_broker_plugin::Time::from_nanos(time.0),
            call: call.try_into().ok().map(CallId),
            payload: payload.to_vec(),
        });
    }

    fn room(&mut self, port: u32, _: usize) -> u32 {
        self.room.get(&self.name(port)).copied().unwrap_or(u32::MAX)
    }

    fn pause(&mut self, port: u32, paused: bool) {
        let name = self.name(port);
        let _changed = if paused { self.paused.insert(name) } else { self.paused.remove(&name) };
    }

    fn count(&mut self, counter: u32, amount: u64) {
        let name = self.description.counters[counter as usize].clone();
        *self.counters.entry(name).or_default() += amount;
    }

    fn checkpoint(&mut self, version: u32, bytes: &[u8]) {
        self.checkpoint = Some(State::new(version, bytes));
    }

    fn source(&self, _: u32) -> Option<&Source> {
        self.source.as_ref()
    }

    fn report(&mut self, report: Report) {
        match report {
            Report::Kept(descriptor) => self.descriptors.push(descriptor),
            Report::Closed(name) => self.descriptors.retain(|kept| kept.name != name),
            Report::Health(health) => self.health = health,
            Report::Latch(reason) => _ = self.latch_reason.get_or_insert(reason),
            other => self.reports.push(other),
        }
    }
}
