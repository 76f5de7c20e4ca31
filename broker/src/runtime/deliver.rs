//! The fast path: wake-ups and messages go to runners, fairly.

use robot_broker_host::{Command, PluginHost, Reactor, Time, Wakeup};

use super::runner::{Body, Surroundings};
use super::{Broker, RunnerId};
use crate::router::{Loan, Notice};

/// The most messages that a `Loop` instance gets at once.
const MAX_BURST: usize = 256;
/// Bursts are sized to take about this long, so a slow instance gets one message at a time.
const BURST_NS: u64 = 400_000;
/// Every instance with messages is served once a turn, unless that takes this long.
const TURN_NS: u64 = 1_000_000;
/// Instances are served again, as in a cycle, only for this long and this often.
const REPEAT_NS: u64 = 10_000;
const MAX_REPEATS: u32 = 64;

impl Broker {
    #[inline]
    pub(super) fn wake(&mut self, id: RunnerId, wakeup: Wakeup) {
        self.with_runner(id, |body, reactor, around, now| match body {
            Body::Local(cell, _) => cell.wake(&mut around.env(reactor, now), wakeup),
            Body::Remote(remote) => remote.wake(reactor, around, now, wakeup),
        });
    }

    /// Serves instances in turn, until nothing waits or the descriptors are due another look.
    #[inline]
    pub(super) fn deliver(&mut self) {
        let (began, turn, mut repeats) = (self.now, self.turns, 0);
        while let Some(node) = self.router.next_ready() {
            let Some(id) = self.runner_of(node) else {
                self.tap_is_ready(node);
                continue;
            };
            let (before, ledger) = (self.now, &mut self.runners[id.0].ledger);
            let spent = before.0 - began.0;
            let repeat = std::mem::replace(&mut ledger.served_in, turn) == turn;
            repeats += u32::from(repeat);
            if repeat && (spent > REPEAT_NS || repeats > MAX_REPEATS) {
                return self.router.set_open(node, true);
            }
            let handled = self.with_runner(id, |body, reactor, around, now| match body {
                Body::Local(cell, loan) => burst(cell, loan, reactor, around, now),
                Body::Remote(remote) => {
                    remote.feed(reactor, around, now);
                    0
                }
            });
            let (ledger, took) = (&mut self.runners[id.0].ledger, self.now.0 - before.0);
            match handled.unwrap_or(0) {
                0 => {}
                handled if took > BURST_NS => {
                    ledger.burst = (handled * BURST_NS as usize / took as usize).max(1);
                }
                handled if took < BURST_NS / 2 => {
                    ledger.burst = ledger.burst.max(2 * handled).min(MAX_BURST);
                }
                _ => {}
            }
            if spent + took > TURN_NS {
                return;
            }
        }
    }

    /// Tells instances of room on their outputs and of changes among their peers.
    pub(super) fn pass_notices(&mut self) {
        let mut notices = std::mem::take(&mut self.notices);
        self.router.take_notices(&mut notices);
        notices.sort_unstable();
        notices.dedup();
        for notice in notices.drain(..) {
            let (Notice::Room(end) | Notice::Peers(end)) = notice;
            match (self.runner_of(end.node), notice) {
                (Some(id), Notice::Room(_)) => self.command(id, Command::Room(end.port)),
                (Some(id), _) => self.command(id, Command::Peers(end.port, self.router.peers(end))),
                (None, _) => self.agenda.reports_due |= end.node == self.reports.node,
            }
        }
        self.notices = notices;
    }
}

/// Returns how many messages the instance was given.
#[inline]
fn burst(
    cell: &mut PluginHost,
    loan: &mut Loan,
    reactor: &mut Reactor,
    around: &mut Surroundings,
    mut now: Time,
) -> usize {
    let (node, limit, mut handled) = (around.ledger.node, around.ledger.burst, 0);
    let mut stride = limit;
    while handled < limit && cell.is_active() {
        let Some(run) = around.router.lend(node, now, stride.min(limit - handled), loan) else {
            break;
        };
        if handled > 0 && run.max_age.is_some() {
            now = reactor.clock().now();
            if run.has_expired(now) {
                around.router.settle_loan(loan, 0, 0);
                continue;
            }
        }
        let given = cell.deliver_run(&mut around.env(reactor, now), run.source, run.deliveries());
        if given < loan.len() {
            // What ended this run early is likely to end the next.
            stride = given;
        }
        let lost = usize::from(!cell.is_active());
        around.router.settle_loan(loan, given - lost, lost);
        handled += given;
    }
    if handled > 0 {
        cell.flush(&mut around.env(reactor, now));
    }
    around.router.set_open(node, cell.is_active());
    handled
}
