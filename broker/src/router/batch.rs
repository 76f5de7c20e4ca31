//! Takes and settles messages in runs, so that what they have in common is done once.

use std::cmp::Reverse;
use std::time::Duration;

use robot_broker_host::{Delivery, Time};

use super::{Fate, NodeId, ORDINARY, Packet, RouteId, Router, Taken};

/// Messages that a consumer has, in their order. They count as queued until they are
/// [settled](Router::settle_batch).
#[derive(Default)]
pub struct Batch {
    packets: Vec<Packet>,
    /// The route of each run of `packets`, and its length.
    runs: Vec<(RouteId, usize)>,
}

/// Messages that follow each other on one route.
pub struct Run<'a> {
    /// Their output.
    pub source: u32,
    /// The age at which they are too old to deliver.
    pub max_age: Option<Duration>,
    port: u32,
    packets: &'a [Packet],
}

impl Batch {
    /// How many messages it holds.
    pub fn len(&self) -> usize {
        self.packets.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }
}

impl<'a> Run<'a> {
    /// Whether it has become too old by `now`.
    #[inline]
    pub fn has_expired(&self, now: Time) -> bool {
        self.max_age.is_some_and(|age| self.packets.iter().any(|packet| now - packet.time > age))
    }

    /// The messages in the form that is passed to a plugin.
    #[inline]
    pub fn deliveries(&self) -> impl ExactSizeIterator<Item = Delivery<'a>> + use<'a> {
        let Self { port, source, packets, .. } = *self;
        packets.iter().map(move |packet| packet.delivery(port, source))
    }
}

impl Router {
    /// Adds to `batch` what [`Router::take`] would give, up to `limit` times and for as long as that
    /// comes by one route. A message that can be too old comes alone, so that its age is checked
    /// when its turn has come.
    #[inline]
    pub fn take_run<'a>(
        &mut self,
        node: NodeId,
        now: Time,
        limit: usize,
        batch: &'a mut Batch,
    ) -> Option<Run<'a>> {
        let Taken { route: id, port, source, packet } = self.take(node, now)?;
        let (start, route, inbox) =
            (batch.len(), &mut self.routes[id.0], &mut self.inboxes[node.0]);
        let max_age = route.max_age();
        batch.packets.push(packet);
        // A callback may send its own instance something urgent, which no run may hold up.
        if !inbox.has_urgent
            && max_age.is_none()
            && self.ports[node.0][port as usize].not_before == Time(0)
            && inbox.heads.peek().is_some_and(|Reverse((_, next))| *next == id)
        {
            inbox.heads.pop();
            route.listed = false;
            let rival = inbox.heads.peek().map_or(u64::MAX, |Reverse((key, _))| key & !ORDINARY);
            route.take_before(rival, limit - 1, &mut batch.packets);
            self.list(id);
        }
        batch.runs.push((id, batch.len() - start));
        Some(Run { source, max_age, port, packets: &batch.packets[start..] })
    }

    /// Empties `batch` back into its routes.
    pub fn requeue_all(&mut self, batch: &mut Batch) {
        self.settle_batch(batch, 0, 0);
    }

    /// Empties `batch`. Its first messages were `delivered`, the next ones `lost`, and the rest go
    /// back to their routes. So does a lost one for an urgent input, a few times in a row.
    #[inline]
    pub fn settle_batch(&mut self, batch: &mut Batch, delivered: usize, lost: usize) {
        while let Some((id, length)) = batch.runs.pop() {
            let start = batch.len() - length;
            let first_lost = start.max(delivered);
            let any_lost = first_lost < batch.len() && first_lost - delivered < lost;
            let lost = if any_lost && self.delivers_again(id) { 0 } else { lost };
            for at in (first_lost..batch.len()).rev() {
                let fate = if at - delivered < lost { Fate::Lost } else { Fate::Returned };
                self.routes[id.0].settle(batch.packets.remove(at), fate, &mut self.pool);
                if fate == Fate::Returned {
                    self.relist(id);
                }
            }
            self.routes[id.0].settle_delivered(batch.packets.drain(start..), &mut self.pool);
            self.settled(id);
        }
    }

    /// Whether what a failed consumer had from a route goes to its successor.
    #[cold]
    fn delivers_again(&mut self, id: RouteId) -> bool {
        let route = &mut self.routes[id.0];
        !route.gone
            && self.ports[route.to.node.0][route.to.port as usize].rank != ORDINARY
            && route.allows_redelivery()
    }
}
