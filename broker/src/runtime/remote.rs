//! The main loop's side of a `Thread` or `Process` instance.
//!
//! Messages go in batches, one at a time, and count as queued until the worker has answered. So
//! the routes' policies hold, and what a crash takes with it is known.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use robot_broker_abi::host_ext::Descriptors;
use robot_broker_host::{Command, Outside, Owner, Reactor, Report, Time, Wakeup};

use super::runner::Surroundings;
use crate::link::{Allowance, Down, Frame, Link, Up, Volume};
use crate::router::{Loan, Router};
use crate::wiring::Spec;
use crate::worker::{Place, Worker};

const MAX_BATCH: usize = 4096;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// The most that is taken from a worker in one turn, so that its consumers keep up.
const RECORDS_PER_TURN: usize = 256;
const BYTES_PER_TURN: usize = 1 << 20;
/// A child's link closes a moment before its exit status can be had.
const EXIT_POLL: Duration = Duration::from_millis(1);
const EXIT_PATIENCE: Duration = Duration::from_millis(200);

pub(super) struct Remote {
    worker: Worker,
    interest: u32,
    out: Frame,
    input: Frame,
    /// How far `input` has been read.
    at: usize,
    in_flight: Loan,
    known_sources: BTreeSet<u32>,
    /// For each port: what it has published, and what it was last allowed.
    volumes: Vec<(Volume, Allowance)>,
    /// How long a ping may go unanswered. Zero for no pings.
    pub hang: Duration,
    vigil: Vigil,
}

/// What the next deadline is for.
#[derive(Clone, Copy)]
enum Vigil {
    Off,
    PingAt(Time),
    AnswerBy(Time),
    ExitBy(Time),
}

impl Remote {
    pub fn new(worker: Worker, spec: &Spec) -> Self {
        let (out, input, in_flight, known_sources, hang) = Default::default();
        let volumes = vec![Default::default(); spec.description.ports.len()];
        let vigil = Vigil::Off;
        Self {
            worker,
            interest: 0,
            out,
            input,
            at: 0,
            in_flight,
            known_sources,
            volumes,
            hang,
            vigil,
        }
    }

    pub fn pid(&self) -> Option<u32> {
        match &self.worker.place {
            Place::Process(process) => Some(process.id()),
            Place::Thread(_) => None,
        }
    }

    /// Sets the time within which a child must answer, and begins to ask.
    pub fn mind(&mut self, reactor: &mut Reactor, owner: Owner, now: Time, hang: Duration) {
        if self.pid().is_some() && !matches!(self.vigil, Vigil::ExitBy(_)) {
            self.hang = hang;
            self.vigil = if hang.is_zero() { Vigil::Off } else { Vigil::PingAt(now + hang / 2) };
            self.schedule(reactor, owner, now);
        }
    }

    pub fn watch(&mut self, reactor: &mut Reactor, around: &mut Surroundings, writing: bool) {
        let wanted = Descriptors::READABLE | if writing { Descriptors::WRITABLE } else { 0 };
        match reactor.watch(&self.worker.link, around.ledger.id.owner(), 0, self.interest, wanted) {
            Ok(()) => self.interest = wanted,
            Err(error) => around.report(Report::Faulted(format!("cannot watch its link: {error}"))),
        }
    }

    pub fn splice(&mut self, reactor: &mut Reactor, around: &mut Surroundings, link: Link) {
        let old = std::mem::replace(&mut self.worker.link, link);
        let _ = reactor.watch(&old, around.ledger.id.owner(), 0, self.interest, 0);
        self.interest = 0;
        self.watch(reactor, around, false);
    }

    /// Whatever is still with the worker is lost.
    pub fn retire(mut self, reactor: &Reactor, owner: Owner, router: &mut Router) -> Worker {
        // This fails only if it was not being watched.
        let _ = reactor.watch(&self.worker.link, owner, 0, self.interest, 0);
        router.settle_loan(&mut self.in_flight, 0, usize::MAX);
        self.worker
    }

    pub fn command(&mut self, around: &mut Surroundings, command: Command) {
        match command {
            Command::Room(port) => self.allow(around, port),
            Command::Activate => {
                (0..self.volumes.len() as u32).for_each(|port| self.allow(around, port));
                self.out.push_command(command);
            }
            _ => self.out.push_command(command),
        }
        if !self.out.is_empty() {
            around.send_later();
        }
    }

    /// Renews what an output may publish, once it has used half of what it could have.
    fn allow(&mut self, around: &mut Surroundings, port: u32) {
        let (published, allowed) = &mut self.volumes[port as usize];
        let renewed = around.router.limit(around.end(port)).map(|(messages, bytes)| Volume {
            messages: published.messages + messages as u64,
            bytes: published.bytes + bytes as u64,
        });
        let due = |used: u64, old: u64, new: u64| 2 * old.saturating_sub(used) < new - used;
        let worth_telling = match (*allowed, renewed) {
            (Some(old), Some(new)) => {
                new.messages < old.messages
                    || due(published.messages, old.messages, new.messages)
                    || due(published.bytes, old.bytes, new.bytes)
            }
            (old, new) => old != new,
        };
        if renewed.is_some() {
            around.router.await_room(around.end(port));
        }
        if worth_telling {
            *allowed = renewed;
            self.out.push(&Down::Allow(port, renewed));
        }
    }

    /// Sends the next batch, unless one is out.
    pub fn feed(&mut self, reactor: &mut Reactor, around: &mut Surroundings, now: Time) {
        let node = around.ledger.node;
        if !self.in_flight.is_empty() || !around.ledger.serving {
            return around.router.set_open(node, false);
        }
        while self.in_flight.len() < around.ledger.burst && self.out.bytes.len() < MAX_BATCH_BYTES {
            let limit = around.ledger.burst - self.in_flight.len();
            let Some(run) = around.router.lend(node, now, limit, &mut self.in_flight) else {
                break;
            };
            if self.known_sources.insert(run.source)
                && let Some(found) = around.source(run.source)
            {
                self.out.push(&Down::Source(run.source, Box::new(found.clone())));
            }
            self.out.push_messages(run.deliveries(), run.max_age);
        }
        around.router.set_open(node, self.in_flight.is_empty());
        if !self.in_flight.is_empty() {
            self.out.push(&Down::EndOfBatch);
        }
        self.send(reactor, around);
    }

    pub fn send(&mut self, reactor: &mut Reactor, around: &mut Surroundings) {
        let sent = if self.out.is_empty() { Ok(()) } else { self.worker.link.send(&mut self.out) };
        match sent.and_then(|()| self.worker.link.flush()) {
            Ok(all) => self.watch(reactor, around, !all),
            // Reading finds the end too, after the worker's last words.
            Err(error) if is_end(&error) => self.out.bytes.clear(),
            Err(error) => around.report(Report::Faulted(format!("its link failed: {error}"))),
        }
    }

    pub fn wake(
        &mut self,
        reactor: &mut Reactor,
        around: &mut Surroundings,
        now: Time,
        why: Wakeup,
    ) {
        let owner = around.ledger.id.owner();
        match why {
            Wakeup::Ready { flags, .. } => {
                self.worker.link.ready(flags);
                match self.read(around, now) {
                    Ok(true) => {}
                    Ok(false) => reactor.again(owner, 0),
                    Err(error) if !is_end(&error) => {
                        around.report(Report::Faulted(format!("its link failed: {error}")));
                    }
                    Err(_) if matches!(self.vigil, Vigil::ExitBy(_)) => {}
                    Err(_) => self.vigil = Vigil::ExitBy(now + EXIT_PATIENCE),
                }
                if flags & Descriptors::WRITABLE != 0 {
                    self.send(reactor, around);
                }
            }
            Wakeup::Deadline => self.keep_vigil(around, now),
        }
        self.schedule(reactor, owner, now);
    }

    fn schedule(&self, reactor: &mut Reactor, owner: Owner, now: Time) {
        match self.vigil {
            Vigil::Off => {}
            Vigil::PingAt(time) | Vigil::AnswerBy(time) => reactor.schedule(owner, time),
            Vigil::ExitBy(_) => reactor.schedule(owner, now + EXIT_POLL),
        }
    }

    fn keep_vigil(&mut self, around: &mut Surroundings, now: Time) {
        let fault = match (self.vigil, &self.worker.place) {
            (Vigil::PingAt(time), _) if time <= now => {
                self.out.push(&Down::Ping);
                self.vigil = Vigil::AnswerBy(now + self.hang);
                return around.send_later();
            }
            (Vigil::AnswerBy(time), Place::Process(process)) if time <= now => {
                process.kill();
                format!("it hung: its process gave no answer for {} ms", self.hang.as_millis())
            }
            (Vigil::ExitBy(time), Place::Process(process)) => match process.fate() {
                Some(fate) => format!("its process {fate}"),
                None if time <= now => "its process closed the link".to_owned(),
                None => return,
            },
            (Vigil::ExitBy(_), Place::Thread(_)) => "its thread has ended".to_owned(),
            _ => return,
        };
        self.vigil = Vigil::Off;
        around.report(Report::Faulted(fault));
    }

    /// Returns whether all that has come is read.
    fn read(&mut self, around: &mut Surroundings, now: Time) -> io::Result<bool> {
        let mut bytes = 0;
        for _ in 0..RECORDS_PER_TURN {
            while self.at >= self.input.bytes.len() {
                if !self.worker.link.receive(&mut self.input)? {
                    return Ok(true);
                }
                self.at = 0;
                // Any frame shows life: an answer may be far back in a flood.
                if let Vigil::AnswerBy(_) = self.vigil {
                    self.vigil = Vigil::AnswerBy(now + self.hang);
                }
            }
            let before = self.at;
            self.read_record(around, now)?;
            bytes += self.at - before;
            if bytes > BYTES_PER_TURN {
                break;
            }
        }
        Ok(false)
    }

    /// A child's memory may be corrupt, so nothing in a record is trusted.
    #[inline]
    fn read_record(&mut self, around: &mut Surroundings, now: Time) -> io::Result<()> {
        let has = |around: &Surroundings, port: u32, output: bool| {
            let port = around.ledger.spec.description.ports.get(port as usize);
            port.is_some_and(|port| port.is_output() == output)
                && around.instance.runner == Some(around.ledger.id)
        };
        match Frame::read(&self.input.bytes, &mut self.at)? {
            Up::Publish { port, time, call, payload } if has(around, port, true) => {
                self.volumes[port as usize].0.add(payload);
                around.publish_promised(port, time, call, payload);
            }
            Up::Pause(port, paused) if has(around, port, false) => around.pause(port, paused),
            Up::Count(counter, amount) => around.count(counter, amount),
            Up::Checkpoint(version, bytes) => around.checkpoint(version, bytes),
            // Only a candidate may refuse to start. From another, it would hide every later fault.
            Up::Report(mut report)
                if !matches!(*report, Report::Refused { .. })
                    || around.instance.runner != Some(around.ledger.id) =>
            {
                match &mut *report {
                    Report::Kept(named) => Frame::attach(&mut self.input.fds, named)?,
                    // A batch that it has not answered by now never reached the plugin.
                    Report::Faulted(_) => around.router.settle_loan(&mut self.in_flight, 0, 0),
                    _ => {}
                }
                around.report(*report);
            }
            Up::Handled { count, fatal } if count <= self.in_flight.len() => {
                self.settle(around, count, fatal);
            }
            Up::Busy(nanos) => around.instance.spend(nanos, false),
            Up::Pong if matches!(self.vigil, Vigil::AnswerBy(_)) => {
                self.vigil = Vigil::PingAt(now + self.hang / 2);
            }
            Up::Pong => {}
            _ => return Err(io::Error::other("it sent a record that makes no sense")),
        }
        Ok(())
    }

    fn settle(&mut self, around: &mut Surroundings, handled: usize, fatal: bool) {
        let sent = self.in_flight.len();
        around.router.settle_loan(&mut self.in_flight, handled, fatal.into());
        let least = if handled == sent { around.ledger.burst } else { 1 };
        around.ledger.burst = (2 * handled).clamp(least, MAX_BATCH);
        around.router.set_open(around.ledger.node, around.ledger.serving);
    }
}

fn is_end(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
