//! The router's part in the stop: what waits for a motion input is dropped while it is latched, and
//! what is sent to a stop or release input becomes a [`Signals`] entry and never waits at all.

use robot_broker_host::Time;

use super::{End, Fate, NodeId, Notice, RouteId, Router};

/// What happens to the messages for an input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    /// They are delivered.
    #[default]
    Open,
    /// They are delivered, unless the stop is latched or they are from before its release.
    Motion,
    /// They ask for the stop.
    Stop,
    /// They ask for its release.
    Release,
}

/// What has been asked of the stop since [`Router::take_signals`].
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Signals {
    /// Who asked for it first, and why.
    pub stop: Option<(String, String)>,
    /// Who asked for its release last, and the time of that message.
    pub release: Option<(String, Time)>,
}

impl Router {
    /// Sets the gate of an input. [`Router::set_ports`] opens it again.
    pub fn set_gate(&mut self, input: End, gate: Gate) {
        let (latched, released) = (self.latched, self.released);
        let port = self.port_mut(input);
        port.gate = gate;
        port.not_before = if gate == Gate::Motion { released } else { Time(0) };
        port.diverted = gate != Gate::Open && (gate != Gate::Motion || latched);
        for index in 0..port.routes.len() {
            let id = self.port(input).routes[index];
            self.unlist(input.node, id);
            self.list(id);
        }
    }

    /// Opens every input of `node`, and lets its outputs wait for room again.
    pub fn clear_gates(&mut self, node: NodeId) {
        for port in 0..self.port_count(node) {
            let end = End { node, port };
            if self.port(end).gate != Gate::Open {
                self.set_gate(end, Gate::Open);
            }
            self.set_yielding(end, false);
        }
    }

    /// Closes or opens the gates of the motion inputs of `nodes`, and of any that are set later.
    pub fn set_latched(&mut self, latched: bool, now: Time, nodes: &[NodeId]) {
        self.latched = latched;
        if !latched {
            self.released = now;
        }
        for &node in nodes {
            for port in 0..self.ports[node.0].len() as u32 {
                if self.port(End { node, port }).gate == Gate::Motion {
                    self.set_gate(End { node, port }, Gate::Motion);
                }
            }
        }
    }

    /// Says whether the full routes from `output` drop their oldest message, whatever their policy,
    /// so that its next one always gets out. [`Router::set_ports`] leaves this as it is.
    pub fn set_yielding(&mut self, output: End, yields: bool) {
        if std::mem::replace(&mut self.port_mut(output).yields, yields) == yields {
            return;
        }
        for index in 0..self.port(output).routes.len() {
            let id = self.port(output).routes[index];
            self.routes[id.0].set_yielding(yields, &mut self.pool);
        }
        if self.port(output).limited != self.find_limit(output) {
            self.notices.push(Notice::Room(output));
        }
    }

    /// Publishes to those who only watch. Every other route counts the message as stopped.
    pub fn publish_to_watchers(&mut self, output: End, time: Time, payload: &[u8]) {
        let port = &mut self.ports[output.node.0][output.port as usize];
        port.sequence += 1;
        let packet = self.pool.pack(time, port.sequence, 0, payload);
        for index in 0..port.routes.len() {
            let id = self.port(output).routes[index];
            if self.routes[id.0].hidden {
                self.offer(id, packet.clone());
            } else {
                self.routes[id.0].count_stopped();
                self.blocked += 1;
            }
        }
        self.pool.release(packet);
    }

    /// Asks for the stop as a message to a stop input does.
    pub fn signal_stop(&mut self, by: &str, reason: String) {
        self.signals.stop.get_or_insert_with(|| (by.to_owned(), reason));
        self.has_signals = true;
    }

    /// Whether [`Router::take_signals`] has any.
    #[inline]
    pub fn has_signals(&self) -> bool {
        self.has_signals
    }

    /// What has been asked of the stop.
    pub fn take_signals(&mut self) -> Signals {
        self.has_signals = false;
        std::mem::take(&mut self.signals)
    }

    /// How many messages the stop has kept from their inputs.
    pub fn blocked(&self) -> u64 {
        self.blocked
    }

    /// Empties a route whose input gets no messages now.
    #[cold]
    pub(super) fn divert(&mut self, id: RouteId) {
        let (from, to) = self.ends(id);
        while let Some(packet) = self.routes[id.0].take() {
            let source = self.sources.get(&self.port(from).source);
            let by = || source.map(|source| source.port.clone()).unwrap_or_default();
            let fate = match self.port(to).gate {
                Gate::Stop => {
                    self.signal_stop(&by(), String::new());
                    Fate::Delivered
                }
                Gate::Release => {
                    (self.signals.release, self.has_signals) = (Some((by(), packet.time)), true);
                    Fate::Delivered
                }
                Gate::Open | Gate::Motion => {
                    self.blocked += 1;
                    Fate::Stopped
                }
            };
            self.routes[id.0].settle(packet, fate, &mut self.pool);
        }
        self.settled(id);
    }
}
