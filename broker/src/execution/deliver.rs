//! The fast path: messages go from the router to executions, fairly. The loop's turn calls it.

use std::sync::atomic::{AtomicBool, Ordering};

use robot_broker_host::{PluginHost, Reactor, Time};

use super::{ExecutionId, Executions, Placed, RouterSink};
use crate::core::Core;
use crate::router::{Batch, NodeId};

/// The most messages that a `Loop` instance gets at once.
const MAX_BURST: usize = 256;
/// Bursts are sized to take about this long, so a slow instance gets one message at a time.
const BURST_NS: u64 = 400_000;
/// Every instance with messages is served once a turn, unless that takes this long.
const TURN_NS: u64 = 1_000_000;
/// Instances are served again, as in a cycle, only for this long and this often.
const REPEAT_NS: u64 = 10_000;
const MAX_REPEATS: u32 = 64;

impl Executions {
    /// Serves executions in turn, until nothing waits, the descriptors are due another look, or the
    /// stop is asked for, by a message or by `interrupt`. Nodes that have messages and no execution
    /// go to `other`.
    #[inline]
    pub fn deliver(
        &mut self,
        core: &mut Core,
        interrupt: &AtomicBool,
        mut other: impl FnMut(&mut Core, NodeId),
    ) {
        self.round += 1;
        let (began, mut repeats) = (core.now, 0);
        while !core.router.has_signals()
            && !interrupt.load(Ordering::Relaxed)
            && let Some(node) = core.router.next_ready()
        {
            let Some(id) = self.at(node) else {
                other(core, node);
                continue;
            };
            let served_in = &mut self.all[id.0].record.served_in;
            let repeat = std::mem::replace(served_in, self.round) == self.round;
            repeats += u32::from(repeat);
            if repeat && (core.now.0 - began.0 > REPEAT_NS || repeats > MAX_REPEATS) {
                return core.router.set_open(node, true);
            }
            self.serve(core, id);
            if core.now.0 - began.0 > TURN_NS {
                return;
            }
        }
    }

    /// Gives an attached execution some of the messages that wait for it.
    #[inline]
    pub fn serve(&mut self, core: &mut Core, id: ExecutionId) {
        let before = core.now;
        let handled = self.enter(core, id, |placed, reactor, sink, now| match placed {
            Placed::Local(host, batch) => burst(host, batch, reactor, sink, now),
            Placed::Remote(remote) => {
                remote.feed(reactor, sink, now);
                0
            }
        });
        let (record, took) = (&mut self.all[id.0].record, core.now.0 - before.0);
        match handled.unwrap_or(0) {
            0 => {}
            handled if took > BURST_NS => {
                record.burst = (handled * BURST_NS as usize / took as usize).max(1);
            }
            handled if took < BURST_NS / 2 => {
                record.burst = record.burst.max(2 * handled).min(MAX_BURST);
            }
            _ => {}
        }
    }
}

/// Returns how many messages the plugin was given.
#[inline]
fn burst(
    host: &mut PluginHost,
    batch: &mut Batch,
    reactor: &mut Reactor,
    sink: &mut RouterSink,
    mut now: Time,
) -> usize {
    let (node, limit, mut handled) = (sink.record.node, sink.record.burst, 0);
    let mut stride = limit;
    while handled < limit && host.is_active() && !sink.router.has_signals() {
        let Some(run) = sink.router.take_run(node, now, stride.min(limit - handled), batch) else {
            break;
        };
        if handled > 0 && run.max_age.is_some() {
            now = reactor.clock().now();
            if run.has_expired(now) {
                sink.router.requeue_all(batch);
                continue;
            }
        }
        let given = host.deliver_run(&mut sink.env(reactor, now), run.source, run.deliveries());
        if given < batch.len() {
            // What ended this run early is likely to end the next.
            stride = given;
        }
        let lost = usize::from(!host.is_active());
        sink.router.settle_batch(batch, given - lost, lost);
        handled += given;
    }
    if handled > 0 {
        host.flush(&mut sink.env(reactor, now));
    }
    sink.router.set_open(node, host.is_active());
    handled
}
