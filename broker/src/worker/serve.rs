//! The loop of a `Thread` or `Process` instance.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_abi::host_ext::Descriptors;
use robot_broker_host::{
    Clock, Command, Delivery, Env, Outside, Owner, PluginHost, Reactor, Report, Source, Time,
    Wakeup,
};

use crate::link::{Allowance, Down, Frame, Link, Up, Volume};

const LINK: Owner = Owner(0);
const PLUGIN: Owner = Owner(1);
/// After this long, the rest of a batch goes back to its routes, whose policies then apply to it.
const BATCH_TIME: Duration = Duration::from_millis(1);
/// The most messages between two looks at the clock.
const MAX_STRIDE: usize = 16;
/// A frame of this size is sent without waiting for the end of the turn.
const FRAME_BYTES: usize = 128 << 10;
const SPARE_FRAMES: usize = 2;

pub(super) struct Server {
    host: PluginHost,
    reactor: Reactor,
    uplink: Uplink,
    /// Frames that have come and are not yet obeyed, and emptied ones.
    unread: VecDeque<Frame>,
    spare: Vec<Frame>,
    descriptors: VecDeque<Arc<OwnedFd>>,
}

/// The outside, as a worker's plugin host sees it.
struct Uplink {
    link: Link,
    out: Frame,
    broken: bool,
    /// Sent last in its turn, so that the main loop knows by then how far its batch has got.
    fault: Option<Report>,
    /// For each port.
    published: Vec<Volume>,
    allowed: Vec<Allowance>,
    paused: Vec<bool>,
    sources: HashMap<u32, Source>,
}

/// How far a batch has got.
#[derive(Default)]
struct Progress {
    began: Time,
    /// The latest look at the clock.
    now: Time,
    handled: usize,
    fatal: bool,
    over: bool,
}

impl Server {
    pub fn new(host: PluginHost, link: Link) -> io::Result<Self> {
        let mut reactor = Reactor::new(Clock::System)?;
        reactor.watch(&link, LINK, 0, 0, Descriptors::READABLE)?;
        reactor.again(LINK, 0);
        let ports = host.description().ports.len();
        let uplink = Uplink {
            link,
            out: Frame::default(),
            broken: false,
            fault: None,
            published: vec![Volume::default(); ports],
            allowed: vec![None; ports],
            paused: vec![false; ports],
            sources: HashMap::new(),
        };
        let (unread, spare, descriptors) = Default::default();
        Ok(Self { host, reactor, uplink, unread, spare, descriptors })
    }

    /// Serves until the link ends, which is how the main loop ends a worker.
    pub fn run(mut self) {
        let mut wakeups = Vec::new();
        while !self.uplink.broken && self.turn(&mut wakeups).is_ok() {}
        self.host.detach(&mut self.reactor, PLUGIN);
    }

    fn turn(&mut self, wakeups: &mut Vec<(Owner, Wakeup)>) -> io::Result<()> {
        let began = self.reactor.wait(None, wakeups)?;
        // The link may tell of the stop, which the plugin must know before it does anything else.
        if let Some(link) = wakeups.iter().position(|(owner, _)| *owner == LINK) {
            wakeups[..=link].rotate_right(1);
        }
        for (owner, wakeup) in wakeups.drain(..) {
            match (owner, wakeup) {
                (LINK, Wakeup::Ready { flags, .. }) => {
                    self.uplink.link.ready(flags);
                    self.read_link()?;
                }
                _ => {
                    let now = self.reactor.clock().now();
                    self.with_host(now, |host, env| host.wake(env, wakeup));
                }
            }
        }
        if let Some(fault) = self.uplink.fault.take() {
            self.uplink.out.push_report(fault);
        }
        if !self.uplink.out.is_empty() {
            self.uplink.out.push(&Up::Busy(self.reactor.clock().now().0 - began.0));
            self.uplink.send();
        }
        Ok(())
    }

    /// Reads ahead before it obeys each frame, so that the stop overtakes a batch. There is never
    /// more than one batch to read.
    fn read_link(&mut self) -> io::Result<()> {
        loop {
            let received = self.receive_all();
            let Some(mut frame) = self.unread.pop_front() else { return received };
            let overtaken = (self.unread.iter())
                .any(|later| matches!(Frame::read(&later.bytes, &mut 0), Ok(Down::Overtake)));
            self.obey(&mut frame, overtaken)?;
            if self.spare.len() < SPARE_FRAMES {
                self.spare.push(frame);
            }
        }
    }

    fn receive_all(&mut self) -> io::Result<()> {
        loop {
            let mut frame = self.spare.pop().unwrap_or_default();
            if !self.uplink.link.receive(&mut frame)? {
                self.spare.push(frame);
                return Ok(());
            }
            self.unread.push_back(frame);
        }
    }

    fn obey(&mut self, frame: &mut Frame, overtaken: bool) -> io::Result<()> {
        // A descriptor may come with an earlier frame than the one that names it.
        self.descriptors.append(&mut frame.fds);
        let (now, mut at) = (self.reactor.clock().now(), 0);
        let mut batch = Progress { began: now, now, over: overtaken, ..Progress::default() };
        while at < frame.bytes.len() {
            match Frame::read(&frame.bytes, &mut at)? {
                Down::Messages { count, max_age } => {
                    for _ in 0..count {
                        let message = Frame::read_message(&frame.bytes, &mut at)
                            .ok_or(io::ErrorKind::InvalidData)?;
                        if !batch.over {
                            self.deliver(&mut batch, &message, max_age);
                        }
                    }
                }
                Down::EndOfBatch => {
                    self.with_host(batch.now, PluginHost::flush);
                    self.uplink.out.push(&Up::Handled { count: batch.handled, fatal: batch.fatal });
                }
                Down::Source(key, source) => drop(self.uplink.sources.insert(key, *source)),
                Down::Allow(port, allowance) => {
                    self.uplink.allowed[port as usize] = allowance;
                    self.with_host(batch.now, |host, env| host.command(env, Command::Room(port)));
                }
                Down::Command(mut command) => {
                    if let Command::Start(inheritance) = &mut *command {
                        Frame::attach_state(&mut self.descriptors, &mut inheritance.snapshot)?;
                        let mut named = inheritance.descriptors.iter_mut();
                        named.try_for_each(|named| Frame::attach(&mut self.descriptors, named))?;
                    }
                    self.with_host(batch.now, |host, env| host.command(env, *command));
                }
                Down::Overtake => {}
                Down::Ping => self.uplink.out.push(&Up::Pong),
            }
        }
        Ok(())
    }

    #[inline]
    fn deliver(&mut self, batch: &mut Progress, message: &Delivery, max_age: Option<Duration>) {
        let due = batch.handled < MAX_STRIDE || batch.handled.is_multiple_of(MAX_STRIDE);
        if batch.handled > 0 && (due || max_age.is_some()) {
            batch.now = self.reactor.clock().now();
            batch.over = batch.now - batch.began > BATCH_TIME;
        }
        batch.over |= !self.host.is_active()
            || self.uplink.paused[message.port as usize]
            || max_age.is_some_and(|age| batch.now - message.time > age);
        if !batch.over {
            batch.fatal = !self.with_host(batch.now, |host, env| host.deliver(env, message));
            batch.handled += usize::from(!batch.fatal);
            batch.over = batch.fatal;
        }
    }

    #[inline]
    fn with_host<R>(&mut self, now: Time, call: impl FnOnce(&mut PluginHost, &mut Env) -> R) -> R {
        let Self { host, reactor, uplink, .. } = self;
        call(host, &mut Env { reactor, owner: PLUGIN, outside: uplink, now })
    }
}

impl Uplink {
    fn send(&mut self) {
        self.broken |= self.link.send_waiting(&mut self.out).is_err();
        self.out.bytes.clear();
    }

    #[inline]
    fn push(&mut self, record: &Up) {
        self.out.push(record);
        if self.out.bytes.len() >= FRAME_BYTES {
            self.send();
        }
    }
}

impl Outside for Uplink {
    fn publish(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) -> bool {
        let fits = self.room(port, payload.len()) > 0;
        if fits {
            self.publish_promised(port, time, call, payload);
        }
        fits
    }

    fn publish_promised(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) {
        self.published[port as usize].add(payload);
        self.push(&Up::Publish { port, time, call, payload });
    }

    #[inline]
    fn room(&mut self, port: u32, size: usize) -> u32 {
        let Some(allowed) = self.allowed[port as usize] else { return u32::MAX };
        let published = self.published[port as usize];
        let by_bytes = allowed.bytes.saturating_sub(published.bytes) / size.max(1) as u64;
        allowed.messages.saturating_sub(published.messages).min(by_bytes) as u32
    }

    fn pause(&mut self, port: u32, paused: bool) {
        if std::mem::replace(&mut self.paused[port as usize], paused) != paused {
            self.push(&Up::Pause(port, paused));
        }
    }

    fn count(&mut self, counter: u32, amount: u64) {
        self.push(&Up::Count(counter, amount));
    }

    fn checkpoint(&mut self, version: u32, bytes: &[u8]) {
        self.push(&Up::Checkpoint(version, bytes));
    }

    fn source(&self, source: u32) -> Option<&Source> {
        self.sources.get(&source)
    }

    fn report(&mut self, report: Report) {
        match report {
            Report::Faulted(_) => _ = self.fault.get_or_insert(report),
            // The callback may crash before it returns.
            Report::Latch(_) => {
                crate::guard::note_latched(true);
                self.out.push_report(report);
                self.send();
            }
            _ => self.out.push_report(report),
        }
    }
}
