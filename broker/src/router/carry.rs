//! Lets an upgrade take what the router holds, and put it into the next program's.

use robot_broker_host::{Source, Time};

use super::{Counts, End, Envelope, RouteId, Router};

impl Router {
    /// The messages that wait in a route.
    pub fn waiting(&self, route: RouteId) -> impl Iterator<Item = &Envelope> {
        self.routes[route.0].waiting().map(|packet| &**packet)
    }

    /// The message that a retained output holds, with its envelope.
    pub fn retained_message(&self, output: End) -> Option<&Envelope> {
        self.port(output).retained.as_deref()
    }

    /// The name and type of an output.
    pub fn source_at(&self, output: End) -> Option<&Source> {
        self.source(self.port(output).source).map(|source| &**source)
    }

    /// When the stop was last released.
    pub fn released(&self) -> Time {
        self.released
    }

    /// Sets what an output has published so far, without offering anything to its routes.
    pub fn restore_output(&mut self, output: End, sequence: u64, retained: Option<Envelope>) {
        let retained =
            retained.map(|old| self.pool.pack(old.time, old.sequence, old.call, &old.payload));
        let port = self.port_mut(output);
        (port.sequence, port.retained) = (sequence, retained.filter(|_| port.retains));
    }

    /// Empties a route and sets its counts. Those that are `queued` are to be put back.
    pub fn restore_counts(&mut self, route: RouteId, counts: Counts) {
        self.routes[route.0].reset(counts);
    }

    /// Puts messages back into their routes, in the order in which they were published.
    pub fn restore_messages(&mut self, mut messages: Vec<(RouteId, Envelope)>) {
        messages.sort_by_key(|(_, message)| message.order);
        for (route, Envelope { time, sequence, call, payload, .. }) in messages {
            let packet = self.pool.pack(time, sequence, call, &payload);
            self.offer(route, packet);
        }
    }
}
