//! A runner is one life of an instance, in any placement. During a swap an instance has two.

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use robot_broker_host::{
    Command, Env, Outside, Owner, PluginHost, Reactor, Report, Snapshot, Source, State, Time,
};

use super::instance::Instance;
use super::remote::Remote;
use super::{Agenda, Broker, FIRST_RUNNER, Unstarted};
use crate::link::{Link, Stream};
use crate::router::{End, Loan, NodeId, Router};
use crate::wiring::Spec;

/// How many messages a new runner is given at once, until its pace is known.
const FIRST_BURST: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RunnerId(pub usize);

impl RunnerId {
    #[inline]
    pub fn of(owner: Owner) -> Self {
        Self((owner.0 - FIRST_RUNNER) as usize)
    }

    #[inline]
    pub fn owner(self) -> Owner {
        Owner(self.0 as u32 + FIRST_RUNNER)
    }
}

pub(super) struct Runner {
    pub body: Body,
    pub ledger: Ledger,
}

pub(super) enum Body {
    /// The loan is empty between callbacks.
    Local(Box<PluginHost>, Loan),
    Remote(Box<Remote>),
}

/// What the loop knows of a runner.
pub(super) struct Ledger {
    pub id: RunnerId,
    pub node: NodeId,
    pub spec: Arc<Spec>,
    pub counters: Vec<u64>,
    /// Its answer to the latest command that has one, or its fault.
    pub answer: Option<Answer>,
    /// Whether it is to get messages.
    pub serving: bool,
    /// Whether it has been asked for its last words.
    pub dismissed: bool,
    /// How many at once.
    pub burst: usize,
    /// The latest turn in which it got any.
    pub served_in: u64,
}

pub(super) enum Answer {
    Started,
    Refused { reason: String, state: bool },
    Held(u64, Result<Snapshot, String>),
    Stopped,
    Faulted(String),
}

/// All that a runner's callbacks reach.
pub(super) struct Surroundings<'a> {
    pub router: &'a mut Router,
    pub instance: &'a mut Instance,
    pub ledger: &'a mut Ledger,
    pub agenda: &'a mut Agenda,
}

impl Surroundings<'_> {
    #[inline]
    pub fn end(&self, port: u32) -> End {
        End { node: self.ledger.node, port }
    }

    #[inline]
    pub fn env<'a>(&'a mut self, reactor: &'a mut Reactor, now: Time) -> Env<'a> {
        Env { reactor, owner: self.ledger.id.owner(), outside: self, now }
    }

    /// Has the link to its worker written at the end of the turn.
    pub fn send_later(&mut self) {
        if self.agenda.unsent.last() != Some(&self.ledger.id) {
            self.agenda.unsent.push(self.ledger.id);
        }
    }
}

impl Outside for Surroundings<'_> {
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
        if let Some(total) = self.ledger.counters.get_mut(counter as usize) {
            *total = total.saturating_add(amount);
        }
    }

    fn checkpoint(&mut self, version: u32, bytes: &[u8]) {
        let state = self.instance.checkpoint.get_or_insert_with(State::default);
        state.version = version;
        bytes.clone_into(&mut state.bytes);
    }

    fn source(&self, source: u32) -> Option<&Source> {
        self.router.source(source).map(Arc::as_ref)
    }

    fn report(&mut self, report: Report) {
        let answer = match report {
            Report::Kept(named) => {
                self.instance.kept.retain(|kept| kept.name != named.name);
                return self.instance.kept.push(named);
            }
            Report::Latch(_) => Answer::Faulted("this broker has no stop to latch".into()),
            Report::Closed(name) => return self.instance.kept.retain(|kept| kept.name != name),
            Report::Health(health) => {
                self.agenda.reports_due = true;
                return self.instance.set_health(health);
            }
            // The first fault is the cause; the end of the link only follows from it.
            _ if matches!(
                self.ledger.answer,
                Some(Answer::Faulted(_) | Answer::Refused { .. })
            ) =>
            {
                return;
            }
            Report::Started => Answer::Started,
            Report::Refused { reason, state } => Answer::Refused { reason, state },
            Report::Held(ticket, snapshot) => Answer::Held(ticket, snapshot),
            Report::ShutDown => Answer::Stopped,
            Report::Faulted(reason) => {
                self.ledger.serving = false;
                self.agenda.faulted.push(self.ledger.id);
                Answer::Faulted(reason)
            }
        };
        self.ledger.answer = Some(answer);
    }
}

impl Broker {
    /// Gives `body` a place in the loop, as a candidate for `node`.
    pub(super) fn add_runner(
        &mut self,
        node: NodeId,
        spec: Arc<Spec>,
        body: Unstarted,
    ) -> RunnerId {
        let id = RunnerId(self.runners.vacant_key());
        let body = match body {
            Unstarted::PluginHost(cell) => Body::Local(cell, Loan::default()),
            Unstarted::Worker(worker) => Body::Remote(Box::new(Remote::new(*worker, &spec))),
        };
        let counters = vec![0; spec.description.counters.len()];
        let (answer, serving, dismissed, burst) = (None, false, false, FIRST_BURST);
        let ledger =
            Ledger { id, node, spec, counters, answer, serving, dismissed, burst, served_in: 0 };
        self.runners.insert(Runner { body, ledger });
        self.with_runner(id, |body, reactor, around, _| {
            if let Body::Remote(remote) = body {
                remote.watch(reactor, around, false);
            }
        });
        id
    }

    /// Takes a runner out of the loop. Destroying what is returned may block.
    pub(super) fn retire(&mut self, id: RunnerId) -> (String, Unstarted) {
        let Runner { body, ledger } = self.runners.remove(id.0);
        self.agenda.faulted.retain(|faulted| *faulted != id);
        if let Some(instance) = self.instance_mut(ledger.node) {
            for (name, count) in ledger.spec.description.counters.iter().zip(&ledger.counters) {
                match instance.record.counters.get_mut(name) {
                    Some(total) => *total = total.saturating_add(*count),
                    None if *count > 0 => _ = instance.record.counters.insert(name.clone(), *count),
                    None => {}
                }
            }
        }
        let body = match body {
            Body::Local(mut cell, _) => {
                cell.detach(&mut self.reactor, id.owner());
                Unstarted::PluginHost(cell)
            }
            Body::Remote(remote) => Unstarted::Worker(Box::new(remote.retire(
                &self.reactor,
                id.owner(),
                &mut self.router,
            ))),
        };
        (ledger.spec.order.instance.clone(), body)
    }

    /// Lends a runner what it needs, if it still exists.
    #[inline]
    pub(super) fn with_runner<R>(
        &mut self,
        id: RunnerId,
        work: impl FnOnce(&mut Body, &mut Reactor, &mut Surroundings, Time) -> R,
    ) -> Option<R> {
        let Runner { body, ledger } = self.runners.get_mut(id.0)?;
        let instance = self.instances[ledger.node.0].as_deref_mut()?;
        let local = matches!(body, Body::Local(..));
        self.handle.mark_inside(ledger.node);
        let (router, agenda) = (&mut self.router, &mut self.agenda);
        let mut around = Surroundings { router, instance, ledger, agenda };
        let result = work(body, &mut self.reactor, &mut around, self.now);
        self.handle.mark_inside(NodeId(0));
        let began = std::mem::replace(&mut self.now, self.reactor.clock().now());
        if local {
            around.instance.spend(self.now.0 - began.0, true);
        }
        Some(result)
    }

    /// Gives a runner an order. Its answer, if any, comes to its ledger.
    pub(super) fn command(&mut self, id: RunnerId, command: Command) {
        // The broker's own work since the last callback is not this runner's.
        self.now = self.reactor.clock().now();
        self.with_runner(id, |body, reactor, around, now| {
            let serving = match command {
                Command::Activate | Command::Resume => Some(true),
                Command::Hold { .. } => Some(false),
                _ => None,
            };
            let faulted = matches!(around.ledger.answer, Some(Answer::Faulted(_)));
            if let Some(serving) = serving.filter(|_| !faulted) {
                (around.ledger.serving, around.ledger.answer) = (serving, None);
                around.router.set_open(around.ledger.node, serving);
            }
            match body {
                Body::Local(cell, _) => cell.command(&mut around.env(reactor, now), command),
                Body::Remote(remote) => remote.command(around, command),
            }
        });
    }

    /// Asks a runner for its last words, once.
    pub(super) fn dismiss(&mut self, id: RunnerId) {
        if !std::mem::replace(&mut self.runners[id.0].ledger.dismissed, true) {
            self.command(id, Command::ShutDown);
        }
    }

    /// For fuzzing: puts `socket` in the place of the link to a `Thread` or `Process` instance.
    #[doc(hidden)]
    pub fn splice_link(&mut self, instance: &str, socket: UnixStream) -> Option<()> {
        let id = self.runner_of(*self.nodes.get(instance)?)?;
        let link = Link::Stream(Stream::new(socket).ok()?);
        self.with_runner(id, |body, reactor, around, _| match body {
            Body::Remote(remote) => {
                remote.splice(reactor, around, link);
                Some(())
            }
            Body::Local(..) => None,
        })?
    }

    pub(super) fn send_to_worker(&mut self, id: RunnerId) {
        self.with_runner(id, |body, reactor, around, _| {
            if let Body::Remote(remote) = body {
                remote.send(reactor, around);
            }
        });
    }

    /// The runner of the instance at `node`.
    #[inline]
    pub(super) fn runner_of(&self, node: NodeId) -> Option<RunnerId> {
        self.instance(node)?.runner
    }
}
