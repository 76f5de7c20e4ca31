//! Takes and settles messages in runs, so that what they have in common is done once.

use std::cmp::Reverse;
use std::time::Duration;

use robot_broker_host::{Delivery, Time};

use super::{Fate, NodeId, ORDINARY, Packet, RouteId, Router, Taken};

/// Messages that a consumer has, in their order. They count as queued until they are
/// [settled](Router::settle_loan).
#[derive(Default)]
pub struct Loan {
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

impl Loan {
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

    /// Each message, as an instance gets it.
    #[inline]
    pub fn deliveries(&self) -> impl ExactSizeIterator<Item = Delivery<'a>> + use<'a> {
        let Self { port, source, packets, .. } = *self;
        packets.iter().map(move |packet| packet.delivery(port, source))
    }
}

impl Router {
    /// Adds to `loan` what [`Router::take`] would give, up to `limit` times and for as long as that
    /// comes by one route. A message that can expire comes alone, so that its age can be checked
    /// again when its turn has come.
    #[inline]
    pub fn lend<'a>(
        &mut self,
        node: NodeId,
        now: Time,
        limit: usize,
        loan: &'a mut Loan,
    ) -> Option<Run<'a>> {
        let Taken { route: id, port, source, packet } = self.take(node, now)?;
        let (start, route, inbox) = (loan.len(), &mut self.routes[id.0], &mut self.inboxes[node.0]);
        let max_age = route.max_age();
        loan.packets.push(packet);
        // A callback may send its own instance something urgent, which no run may hold up.
        if !inbox.has_urgent
            && max_age.is_none()
            && inbox.heads.peek().is_some_and(|Reverse((_, next))| *next == id)
        {
            inbox.heads.pop();
            route.listed = false;
            let rival = inbox.heads.peek().map_or(u64::MAX, |Reverse((key, _))| key & !ORDINARY);
            route.take_before(rival, limit - 1, &mut loan.packets);
            self.list(id);
        }
        loan.runs.push((id, loan.len() - start));
        Some(Run { source, max_age, port, packets: &loan.packets[start..] })
    }

    /// Empties `loan`. Its first messages were `delivered`, the next ones `lost`, and the rest go
    /// back to their routes.
    #[inline]
    pub fn settle_loan(&mut self, loan: &mut Loan, delivered: usize, lost: usize) {
        while let Some((id, length)) = loan.runs.pop() {
            let start = loan.len() - length;
            for at in (start.max(delivered)..loan.len()).rev() {
                let fate = if at < delivered + lost { Fate::Lost } else { Fate::Returned };
                self.routes[id.0].settle(loan.packets.remove(at), fate, &mut self.pool);
                if fate == Fate::Returned {
                    self.relist(id);
                }
            }
            self.routes[id.0].settle_delivered(loan.packets.drain(start..), &mut self.pool);
            self.settled(id);
        }
    }
}
