//! The main loop's side of a `Thread` or `Process` execution. It owns the link and the worker, and
//! `Executions` calls it.
//!
//! Messages go in batches, one at a time, and count as queued until the worker has answered. So
//! the routes' policies hold, and what a crash takes with it is known.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::time::Duration;

use robot_broker_abi::host_ext::Descriptors;
use robot_broker_abi::{MAX_CHECKPOINT_BYTES, MAX_MESSAGE_BYTES};
use robot_broker_host::log::printable;
use robot_broker_host::{
    AbandonedCalls, Command, MAX_DESCRIPTORS, MAX_TEXT_CHARS, Outside, Owner, Reactor, Report,
    Time, Wakeup,
};

use super::RouterSink;
use super::credit::Credit;
use crate::core::Core;
use crate::guard;
use crate::link::{Down, Frame, Link, Up};
use crate::router::Batch;
use crate::supervision::{Alarm, HangLimit, Watchdog};
use crate::wiring::Spec;
use crate::worker::{Place, Worker};

const MAX_BATCH: usize = 4096;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// The most that is taken from a worker in one turn, so that its consumers keep up.
const RECORDS_PER_TURN: usize = 256;
const BYTES_PER_TURN: usize = 1 << 20;
/// The longest name of a descriptor that a worker may report.
const MAX_NAME_BYTES: usize = 4096;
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
    in_flight: Batch,
    known_sources: BTreeSet<u32>,
    /// For each port.
    credits: Vec<Credit>,
    watchdog: Watchdog,
    hang_limit: HangLimit,
    /// For a thread that hangs: the running time, and the clock, when it last gave a sign of life.
    silent_since: Option<(Time, Time)>,
    /// Once the link has ended: the running time until which an exit status is waited for.
    exit_by: Option<Time>,
    /// When it joined the loop.
    began: Time,
}

impl Remote {
    pub fn new(worker: Worker, spec: &Spec, began: Time) -> Self {
        Self {
            worker,
            interest: 0,
            out: Frame::default(),
            input: Frame::default(),
            at: 0,
            in_flight: Batch::default(),
            known_sources: BTreeSet::new(),
            credits: vec![Credit::default(); spec.description.ports.len()],
            watchdog: Watchdog::default(),
            hang_limit: HangLimit::default(),
            silent_since: None,
            exit_by: None,
            began,
        }
    }

    pub fn pid(&self) -> Option<u32> {
        match &self.worker.place {
            Place::Process(process) => Some(process.id()),
            Place::Thread(_) => None,
        }
    }

    pub fn set_hang_limit(
        &mut self,
        reactor: &mut Reactor,
        sink: &mut RouterSink,
        limit: HangLimit,
    ) {
        self.hang_limit = limit;
        // A thread that is known to hang goes on being waited for.
        if self.silent_since.is_none() {
            self.watchdog.set_timeout(reactor.running_time(), limit.timeout);
        }
        self.schedule(reactor, sink.record.id.owner());
    }

    pub fn watch(&mut self, reactor: &mut Reactor, sink: &mut RouterSink, writing: bool) {
        let wanted = Descriptors::READABLE | if writing { Descriptors::WRITABLE } else { 0 };
        match reactor.watch(&self.worker.link, sink.record.id.owner(), 0, self.interest, wanted) {
            Ok(()) => self.interest = wanted,
            Err(error) => sink.fail(format!("cannot watch its link: {error}")),
        }
    }

    pub fn splice(&mut self, reactor: &mut Reactor, sink: &mut RouterSink, link: Link) {
        let old = std::mem::replace(&mut self.worker.link, link);
        let _ = reactor.watch(&old, sink.record.id.owner(), 0, self.interest, 0);
        self.interest = 0;
        self.watch(reactor, sink, false);
    }

    /// Whatever is still with the worker is lost, unless it is urgent.
    pub fn detach(mut self, core: &mut Core, owner: Owner) -> Worker {
        // This fails only if it was not being watched.
        let _ = core.reactor.watch(&self.worker.link, owner, 0, self.interest, 0);
        core.router.settle_batch(&mut self.in_flight, 0, usize::MAX);
        self.worker
    }

    pub fn command(&mut self, reactor: &mut Reactor, sink: &mut RouterSink, command: Command) {
        match &command {
            Command::Room(port) => self.renew_credit(sink, *port),
            Command::Start(inheritance) => {
                for &(port, messages) in &inheritance.room {
                    self.credits[port as usize] = Credit::at_start(messages);
                }
                self.out.push_command(command);
            }
            Command::Activate => {
                self.renew_credits(sink);
                self.out.push_command(command);
            }
            Command::Latch(_) => {
                if !self.out.is_empty() {
                    self.send(reactor, sink);
                }
                self.out.push(&Down::Overtake);
                if sink.record.serving {
                    self.renew_credits(sink);
                }
                self.out.push_command(command);
                self.send(reactor, sink);
            }
            _ => self.out.push_command(command),
        }
        if !self.out.is_empty() {
            sink.send_later();
        }
    }

    fn renew_credits(&mut self, sink: &mut RouterSink) {
        (0..self.credits.len() as u32).for_each(|port| self.renew_credit(sink, port));
    }

    fn renew_credit(&mut self, sink: &mut RouterSink, port: u32) {
        let room = sink.router.limit(sink.end(port));
        if room.is_some() {
            sink.router.await_room(sink.end(port));
        }
        if let Some(allowance) = self.credits[port as usize].renew(room) {
            self.out.push(&Down::Allow(port, allowance));
        }
    }

    /// Sends the next batch, unless one is out.
    pub fn feed(&mut self, reactor: &mut Reactor, sink: &mut RouterSink, now: Time) {
        let node = sink.record.node;
        if !self.in_flight.is_empty() || !sink.record.serving {
            return sink.router.set_open(node, false);
        }
        while self.in_flight.len() < sink.record.burst && self.out.bytes.len() < MAX_BATCH_BYTES {
            let limit = sink.record.burst - self.in_flight.len();
            let Some(run) = sink.router.take_run(node, now, limit, &mut self.in_flight) else {
                break;
            };
            if self.known_sources.insert(run.source)
                && let Some(found) = sink.source(run.source)
            {
                self.out.push(&Down::Source(run.source, Box::new(found.clone())));
            }
            self.out.push_messages(run.deliveries(), run.max_age);
        }
        sink.router.set_open(node, self.in_flight.is_empty());
        if !self.in_flight.is_empty() {
            self.out.push(&Down::EndOfBatch);
        }
        self.send(reactor, sink);
    }

    pub fn send(&mut self, reactor: &mut Reactor, sink: &mut RouterSink) {
        let sent = if self.out.is_empty() { Ok(()) } else { self.worker.link.send(&mut self.out) };
        match sent.and_then(|()| self.worker.link.flush()) {
            Ok(all) => self.watch(reactor, sink, !all),
            // Reading finds the end too, after all that the worker has sent.
            Err(error) if is_end(&error) => self.out.bytes.clear(),
            Err(error) => sink.fail(format!("its link failed: {error}")),
        }
    }

    pub fn wake(&mut self, reactor: &mut Reactor, sink: &mut RouterSink, now: Time, why: Wakeup) {
        let (owner, running) = (sink.record.id.owner(), reactor.running_time());
        match why {
            Wakeup::Ready { flags, .. } => {
                self.worker.link.ready(flags);
                match self.read(reactor, sink, now) {
                    Ok(true) => {}
                    Ok(false) => reactor.again(owner, 0),
                    Err(error) if is_end(&error) => {
                        self.exit_by.get_or_insert(running + EXIT_PATIENCE);
                    }
                    Err(error) => sink.fail(format!("its link failed: {error}")),
                }
                if flags & Descriptors::WRITABLE != 0 {
                    self.send(reactor, sink);
                }
            }
            Wakeup::Deadline => self.check_life(sink, running, now),
        }
        self.schedule(reactor, owner);
    }

    fn schedule(&self, reactor: &mut Reactor, owner: Owner) {
        let poll = self.exit_by.map(|_| reactor.running_time() + EXIT_POLL);
        if let Some(time) = poll.or(self.watchdog.deadline()) {
            reactor.schedule_running(owner, time);
        }
    }

    fn check_life(&mut self, sink: &mut RouterSink, running: Time, now: Time) {
        let fault = match (self.exit_by, &self.worker.place) {
            (Some(_), Place::Thread(_)) => "its thread has ended".to_owned(),
            (Some(time), Place::Process(process)) => match process.exit_reason() {
                Some(reason) => format!("its process {reason}"),
                None if time <= running => "its process closed the link".to_owned(),
                None => return,
            },
            (None, place) => match (self.watchdog.poll(running), place) {
                (None, _) => return,
                (Some(Alarm::Ping), _) => {
                    self.out.push(&Down::Ping);
                    return sink.send_later();
                }
                (Some(Alarm::Hung(timeout)), Place::Thread(thread)) => {
                    return self.thread_hangs(sink, thread.as_pthread_t(), timeout, running, now);
                }
                (Some(Alarm::Hung(timeout)), Place::Process(process))
                    if guard::is_traced(process.id()) =>
                {
                    return self.watchdog.wait_until(running + timeout);
                }
                (Some(Alarm::Hung(timeout)), Place::Process(process)) => {
                    process.kill();
                    format!("it hung: its process gave no answer for {} ms", timeout.as_millis())
                }
            },
        };
        sink.fail(fault);
    }

    /// A thread cannot be killed. It is unhealthy at first, and then the whole broker recovers.
    fn thread_hangs(
        &mut self,
        sink: &mut RouterSink,
        thread: libc::pthread_t,
        timeout: Duration,
        running: Time,
        now: Time,
    ) {
        let before =
            |time: Time, span: Duration| Time(time.0.saturating_sub(span.as_nanos() as u64));
        // It may have hung for half a timeout before the ping.
        let first = (before(running, timeout), before(now, timeout * 3 / 2));
        let (since, began) = *self.silent_since.get_or_insert(first);
        let due = since + self.hang_limit.in_the_broker(began).unwrap_or(timeout);
        sink.set_hung(true);
        if running >= due && !guard::is_traced(std::process::id()) {
            guard::hang(Some(thread), sink.record.name(), now - began);
        }
        self.watchdog.wait_until(if running < due { due } else { running + timeout });
    }

    /// Returns whether all that has come is read.
    fn read(
        &mut self,
        reactor: &Reactor,
        sink: &mut RouterSink,
        mut now: Time,
    ) -> io::Result<bool> {
        let mut bytes = 0;
        for _ in 0..RECORDS_PER_TURN {
            while self.at >= self.input.bytes.len() {
                if !self.worker.link.receive(&mut self.input)? {
                    return Ok(true);
                }
                // No time in the frame can be later than this.
                (self.at, now) = (0, reactor.clock().now());
                self.watchdog.heard(reactor.running_time());
                if self.silent_since.take().is_some() {
                    sink.set_hung(false);
                }
            }
            let before = self.at;
            self.read_record(sink, now, reactor.running_time())?;
            bytes += self.at - before;
            if bytes > BYTES_PER_TURN {
                break;
            }
        }
        Ok(false)
    }

    /// A child's memory may be corrupt, so nothing in a record is trusted.
    #[inline]
    fn read_record(&mut self, sink: &mut RouterSink, now: Time, running: Time) -> io::Result<()> {
        let has = |sink: &RouterSink, port: u32, output: bool| {
            let port = sink.record.spec.description.ports.get(port as usize);
            sink.record.attached && port.is_some_and(|port| port.is_output() == output)
        };
        match Frame::read(&self.input.bytes, &mut self.at)? {
            Up::Publish { port, time, call, payload }
                if has(sink, port, true) && payload.len() <= MAX_MESSAGE_BYTES =>
            {
                if !self.credits[port as usize].spend(payload) {
                    return Err(io::Error::other("it published more than it had room for"));
                }
                sink.publish_promised(port, time.min(now), call, payload);
            }
            Up::Pause(port, paused) if has(sink, port, false) => sink.pause(port, paused),
            Up::Count(counter, amount) => sink.count(counter, amount),
            Up::Checkpoint(version, bytes) if bytes.len() <= MAX_CHECKPOINT_BYTES => {
                sink.checkpoint(version, bytes);
            }
            Up::Report(report) => self.pass_on(sink, *report, now)?,
            Up::Handled { count, fatal } if count <= self.in_flight.len() => {
                self.settle(sink, count, fatal);
            }
            Up::Busy(nanos) => {
                sink.record.spend(nanos.min(now.0.saturating_sub(self.began.0)), false)
            }
            Up::Pong => self.watchdog.answered(running),
            _ => return Err(senseless()),
        }
        Ok(())
    }

    /// Brings a report within the limits that a plugin host keeps, or refuses it.
    fn pass_on(&mut self, sink: &mut RouterSink, mut report: Report, now: Time) -> io::Result<()> {
        let limit = |text: &mut String| *text = printable(text, 2 * MAX_TEXT_CHARS);
        match &mut report {
            Report::Kept(named) => {
                let others = sink.record.kept.iter().filter(|kept| kept.name != named.name);
                if others.count() >= MAX_DESCRIPTORS || named.name.len() > MAX_NAME_BYTES {
                    return Err(senseless());
                }
                named.listener = false;
                Frame::attach(&mut self.input.fds, named)?;
            }
            Report::Held(_, Ok(snapshot)) => {
                Frame::attach_state(&mut self.input.fds, snapshot)?;
                snapshot.last_empty.iter_mut().for_each(|(_, time)| *time = now.min(*time));
                let own = u64::from(sink.record.serial);
                snapshot.last_call.take_if(|call| *call >> AbandonedCalls::COUNT_BITS != own);
            }
            Report::Faulted(text) => {
                limit(text);
                // A batch that it has not answered by now never reached the plugin.
                sink.router.requeue_all(&mut self.in_flight);
            }
            Report::Refused { reason: text, .. }
            | Report::Held(_, Err(text))
            | Report::Latch(text) => {
                limit(text);
            }
            Report::Health(health) => limit(&mut health.text),
            Report::Started | Report::ShutDown | Report::Closed(_) => {}
        }
        sink.report(report);
        Ok(())
    }

    fn settle(&mut self, sink: &mut RouterSink, handled: usize, fatal: bool) {
        let sent = self.in_flight.len();
        sink.router.settle_batch(&mut self.in_flight, handled, fatal.into());
        let least = if handled == sent { sink.record.burst } else { 1 };
        sink.record.burst = (2 * handled).clamp(least, MAX_BATCH);
        if sink.record.attached {
            sink.router.set_open(sink.record.node, sink.record.serving);
        }
    }
}

fn senseless() -> io::Error {
    io::Error::other("it sent a record that makes no sense")
}

fn is_end(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
