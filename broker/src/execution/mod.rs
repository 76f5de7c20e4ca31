//! Owns every *execution*: one life of a plugin, on the loop, on a thread or in a child. Nothing
//! else in the running broker calls a plugin.
//!
//! An execution is made off the loop by the [`Factory`], and joins the loop with
//! [`Executions::add`]. It publishes at its own node of the router, and has its own [`Record`]. It
//! gets that node's messages only once it is [attached](Executions::attach), so during a swap an
//! instance has two. The loop's turn wakes and serves executions, a change and the stop command
//! them, and their [`Answer`]s wait in a queue for the end of the turn.

mod credit;
mod deliver;
mod factory;
mod inside;
mod record;
mod remote;
#[cfg(all(test, feature = "built-in"))]
mod remote_tests;
mod sink;

use std::collections::VecDeque;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

pub(crate) use factory::{Detached, Factory};
pub(crate) use inside::Inside;
pub(crate) use record::{Record, Times, slow_advice};
use robot_broker_host::{
    AbandonedCalls, Command, Owner, PluginHost, Reactor, Snapshot, Time, Wakeup,
};
use slab::Slab;

use self::factory::Body;
use self::remote::Remote;
use self::sink::RouterSink;
use crate::core::{Core, FIRST_EXECUTION};
use crate::link::{Link, Stream};
use crate::router::{Batch, End, NodeId};
use crate::supervision::HangLimit;

/// An execution. Its number is used again after it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ExecutionId(usize);

/// What an execution says to a command, or its fault. Each comes at most once, and only when due.
pub(crate) enum Answer {
    Started,
    /// With `state`, the state that it was given was at fault.
    Refused {
        reason: String,
        state: bool,
    },
    Held(Result<Snapshot, String>),
    ShutDown,
    Faulted(String),
}

pub(crate) struct Executions {
    all: Slab<Execution>,
    /// By node: the execution that gets its messages.
    attached: Vec<Option<ExecutionId>>,
    news: News,
    /// The latest calls whose callers are gone, and those of them that nobody has been told of.
    abandoned: AbandonedCalls,
    newly_abandoned: AbandonedCalls,
    inside: Arc<Inside>,
    /// Counts the calls of [`Executions::deliver`].
    round: u64,
}

struct Execution {
    placed: Placed,
    record: Record,
}

enum Placed {
    /// The batch is empty between callbacks.
    Local(Box<PluginHost>, Batch),
    Remote(Box<Remote>),
}

/// What callbacks have left for the end of the turn.
#[derive(Default)]
struct News {
    answers: VecDeque<(ExecutionId, Answer)>,
    /// The executions whose links have something to send.
    unsent: Vec<ExecutionId>,
    health_changed: bool,
}

impl ExecutionId {
    #[inline]
    fn owner(self) -> Owner {
        Owner(self.0 as u32 + FIRST_EXECUTION)
    }
}

impl Executions {
    pub fn new(inside: Arc<Inside>) -> Self {
        let (all, attached, news, abandoned, newly_abandoned) = Default::default();
        Self { all, attached, news, abandoned, newly_abandoned, inside, round: 0 }
    }

    /// Gives `detached` a place in the loop, with its outputs at `node`.
    pub fn add(
        &mut self,
        core: &mut Core,
        node: NodeId,
        detached: Detached,
        limit: HangLimit,
    ) -> ExecutionId {
        let Detached { spec, serial, body } = detached;
        let id = ExecutionId(self.all.vacant_key());
        let placed = match body {
            Body::Local(host) => Placed::Local(host, Batch::default()),
            Body::Remote(worker) => Placed::Remote(Box::new(Remote::new(*worker, &spec, core.now))),
        };
        self.inside.describe(id.0, &spec.request.instance, limit);
        self.all.insert(Execution { placed, record: Record::new(id, node, spec, serial) });
        self.with_remote(core, id, |remote, reactor, sink| remote.watch(reactor, sink, false));
        id
    }

    /// Makes it the one that gets its node's messages, once it is activated.
    pub fn attach(&mut self, id: ExecutionId) {
        let record = &mut self.all[id.0].record;
        record.attached = true;
        self.attached.resize(self.attached.len().max(record.node.0 + 1), None);
        self.attached[record.node.0] = Some(id);
    }

    /// Takes an execution out of the loop. Dropping what is returned may block.
    pub fn remove(&mut self, core: &mut Core, id: ExecutionId) -> (Detached, Record) {
        let Execution { placed, record } = self.all.remove(id.0);
        self.news.answers.retain(|(from, _)| *from != id);
        if record.attached {
            self.attached[record.node.0] = None;
            core.router.set_open(record.node, false);
        }
        let body = match placed {
            Placed::Local(mut host, _) => {
                host.detach(&mut core.reactor, id.owner());
                Body::Local(host)
            }
            Placed::Remote(remote) => Body::Remote(Box::new(remote.detach(core, id.owner()))),
        };
        (Detached { spec: record.spec.clone(), serial: record.serial, body }, record)
    }

    /// The execution that is attached to `node`.
    #[inline]
    pub fn at(&self, node: NodeId) -> Option<ExecutionId> {
        *self.attached.get(node.0)?
    }

    /// Every execution, attached or not.
    pub fn ids(&self) -> Vec<ExecutionId> {
        self.all.iter().map(|(id, _)| ExecutionId(id)).collect()
    }

    pub fn record(&self, id: ExecutionId) -> &Record {
        &self.all[id.0].record
    }

    /// The record of the execution that is attached to `node`.
    pub fn record_at(&self, node: NodeId) -> Option<&Record> {
        self.at(node).map(|id| self.record(id))
    }

    /// The child that it runs in.
    pub fn child(&self, id: ExecutionId) -> Option<u32> {
        match &self.all[id.0].placed {
            Placed::Remote(remote) => remote.pid(),
            Placed::Local(..) => None,
        }
    }

    /// Passes on a wake-up from the reactor.
    #[inline]
    pub fn wake(&mut self, core: &mut Core, owner: Owner, wakeup: Wakeup) {
        let id = ExecutionId((owner.0 - FIRST_EXECUTION) as usize);
        self.enter(core, id, |placed, reactor, sink, now| match placed {
            Placed::Local(host, _) => host.wake(&mut sink.env(reactor, now), wakeup),
            Placed::Remote(remote) => remote.wake(reactor, sink, now, wakeup),
        });
    }

    /// Gives an execution a command. Its answer, if any, joins the queue.
    pub fn command(&mut self, core: &mut Core, id: ExecutionId, command: Command) {
        // The broker's own work since the last callback is not this execution's.
        core.read_clock();
        self.enter(core, id, |placed, reactor, sink, now| {
            if !sink.record.admit(&command) {
                return;
            } else if sink.record.attached {
                sink.router.set_open(sink.record.node, sink.record.serving);
            }
            match placed {
                Placed::Local(host, _) => host.command(&mut sink.env(reactor, now), command),
                Placed::Remote(remote) => remote.command(reactor, sink, command),
            }
        });
    }

    /// Has it quiesce and, with `save`, take a snapshot.
    pub fn hold(&mut self, core: &mut Core, id: ExecutionId, save: bool) {
        let ticket = self.record(id).next_hold();
        self.command(core, id, Command::Hold { ticket, save });
    }

    /// Tells an attached execution of its peers and of abandoned calls, and lets it run.
    pub fn activate(&mut self, core: &mut Core, id: ExecutionId) {
        let node = self.record(id).node;
        for port in 0..core.router.port_count(node) {
            let peers = core.router.peers(End { node, port });
            if peers.routed > 0 {
                self.command(core, id, Command::Peers(port, peers));
            }
        }
        if self.record(id).takes_calls() && !self.abandoned.is_empty() {
            self.command(core, id, Command::Abandon(self.abandoned.clone()));
        }
        self.command(core, id, Command::Activate);
    }

    /// Sets the time within which it must answer, and begins to ask a worker.
    pub fn set_hang_limit(&mut self, core: &mut Core, id: ExecutionId, limit: HangLimit) {
        self.inside.describe(id.0, self.record(id).name(), limit);
        self.with_remote(core, id, |remote, reactor, sink| {
            remote.set_hang_limit(reactor, sink, limit);
        });
    }

    /// Notes that the callers who made `calls` are gone. Callees hear of it as the turn ends.
    pub fn abandon(&mut self, calls: AbandonedCalls) {
        self.abandoned.extend(calls.clone());
        self.newly_abandoned.extend(calls);
    }

    pub fn abandoned(&self) -> &AbandonedCalls {
        &self.abandoned
    }

    /// Whether anything waits for the end of the turn.
    #[inline]
    pub fn has_news(&self) -> bool {
        let News { answers, unsent, health_changed } = &self.news;
        *health_changed
            || !answers.is_empty()
            || !unsent.is_empty()
            || !self.newly_abandoned.is_empty()
    }

    pub fn next_answer(&mut self) -> Option<(ExecutionId, Answer)> {
        self.news.answers.pop_front()
    }

    /// Whether any execution's health has changed since the last call.
    pub fn take_health_change(&mut self) -> bool {
        std::mem::take(&mut self.news.health_changed)
    }

    /// Tells callees of abandoned calls, and writes to the links that have something to send.
    pub fn flush(&mut self, core: &mut Core) {
        if !self.newly_abandoned.is_empty() {
            let calls = std::mem::take(&mut self.newly_abandoned);
            for id in self.ids() {
                if self.record(id).attached && self.record(id).takes_calls() {
                    self.command(core, id, Command::Abandon(calls.clone()));
                }
            }
        }
        while let Some(id) = self.news.unsent.pop() {
            self.with_remote(core, id, Remote::send);
        }
    }

    /// For fuzzing: puts `socket` in the place of an execution's link.
    pub fn splice_link(&mut self, core: &mut Core, id: ExecutionId, to: UnixStream) -> Option<()> {
        let link = Link::Stream(Stream::new(to).ok()?);
        self.with_remote(core, id, |remote, reactor, sink| remote.splice(reactor, sink, link))
    }

    fn with_remote(
        &mut self,
        core: &mut Core,
        id: ExecutionId,
        work: impl FnOnce(&mut Remote, &mut Reactor, &mut RouterSink),
    ) -> Option<()> {
        let Execution { placed: Placed::Remote(remote), record } = self.all.get_mut(id.0)? else {
            return None;
        };
        let mut sink = RouterSink {
            router: &mut core.router,
            journal: &mut core.journal,
            record,
            news: &mut self.news,
        };
        work(remote, &mut core.reactor, &mut sink);
        Some(())
    }

    /// Does `work` on an execution, if it still exists, and accounts for the time.
    #[inline]
    fn enter<R>(
        &mut self,
        core: &mut Core,
        id: ExecutionId,
        work: impl FnOnce(&mut Placed, &mut Reactor, &mut RouterSink, Time) -> R,
    ) -> Option<R> {
        let Execution { placed, record } = self.all.get_mut(id.0)?;
        let mut sink = RouterSink {
            router: &mut core.router,
            journal: &mut core.journal,
            record,
            news: &mut self.news,
        };
        self.inside.enter(id.0);
        let result = work(placed, &mut core.reactor, &mut sink, core.now);
        self.inside.leave();
        let began = core.now;
        let took = core.read_clock().0 - began.0;
        if let Placed::Local(..) = placed {
            record.spend(took, true);
        }
        Some(result)
    }
}
