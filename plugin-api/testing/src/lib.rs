//! Tests one plugin through the real ABI and the broker's own host, on a virtual clock.
//!
//! Time moves only in [`TestHost::advance`]. Sockets and threads are real: wait for them with
//! [`TestHost::run_until`]. A method panics if the instance fails, or on a wrong port or type.

mod builder;
mod world;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use builder::Builder;
use robot_broker_host::{
    self as host, Cell, Clock, Command, Delivery, Descriptor, Env, Handover, Owner, Peers, Reactor,
    Report, Snapshot, Source,
};
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{CallId, Health, MessageType, Plugin, Result, Time};
pub use world::Published;
use world::World;

/// How long, in real time, a test waits before it gives up.
const PATIENCE: Duration = Duration::from_secs(20);

/// A running instance, and the broker as the instance sees it.
pub struct TestHost {
    builder: Builder,
    reactor: Reactor,
    /// The running instance is the last. Each has its index as its [`Owner`].
    cells: Vec<Option<Cell>>,
    world: World,
    inbox: VecDeque<Waiting>,
    peers: BTreeMap<String, Peers>,
    sources: Vec<Source>,
    sent: u64,
}

struct Waiting {
    port: String,
    source: usize,
    time: host::Time,
    sequence: u64,
    call: Option<CallId>,
    payload: Vec<u8>,
}

/// The life cycle.
impl TestHost {
    /// Creates and starts an instance of `P` with `config`, as RON.
    pub fn start<P: Plugin>(config: &str) -> Result<Self> {
        Self::builder::<P>(config).start()
    }

    /// Prepares an instance that needs a folder, types or a checkpoint, or only checks a config.
    pub fn builder<P: Plugin>(config: &str) -> Builder {
        Builder::new::<P>(config)
    }

    fn launch(builder: Builder) -> Result<Self> {
        let mut host = Self {
            world: World { checkpoint: builder.checkpoint.clone(), ..World::default() },
            builder,
            reactor: Reactor::new(Clock::new_virtual())?,
            cells: Vec::new(),
            inbox: VecDeque::new(),
            peers: BTreeMap::new(),
            sources: Vec::new(),
            sent: 0,
        };
        host.restart()?;
        Ok(host)
    }

    /// Swaps the instance for a new one of the same build. After an error the old one runs on.
    pub fn swap(&mut self) -> Result {
        self.replace(self.builder.clone())
    }

    /// Swaps the instance for one of another plugin or version.
    pub fn swap_to<P: Plugin>(&mut self) -> Result {
        let mut builder = self.builder.clone();
        builder.code = builder::code::<P>();
        self.replace(builder)
    }

    /// Replaces the instance as a reload with a changed config does.
    pub fn reload(&mut self, config: &str) -> Result {
        let mut builder = self.builder.clone();
        config.clone_into(&mut builder.config);
        self.replace(builder)
    }

    /// Destroys the instance without warning, as a crash would, and starts another from the
    /// latest checkpoint.
    pub fn restart(&mut self) -> Result {
        (0..self.cells.len()).for_each(|index| self.destroy(index));
        self.world.reports.clear();
        let builder = self.builder.clone();
        let cell = self.create(&builder)?;
        let snapshot = Snapshot { state: self.world.checkpoint.clone(), ..Snapshot::default() };
        self.take_over(cell, snapshot, false)
    }

    /// Shuts the instance down as the broker does. What it published can still be taken.
    pub fn stop(&mut self) {
        self.command(Command::Stop);
        self.settle();
        self.hold(false).expect("the instance quiesces");
        self.destroy(self.cells.len() - 1);
    }

    fn create(&self, builder: &Builder) -> Result<Cell> {
        builder.create(self.cells.len() as u32 + 1).map_err(|problems| {
            let messages: Vec<String> =
                problems.into_iter().map(|problem| problem.message).collect();
            messages.join("; ").into()
        })
    }

    fn replace(&mut self, builder: Builder) -> Result {
        let cell = self.create(&builder)?;
        let snapshot = self.hold(true)?;
        let (old, state) = (self.cells.len() - 1, snapshot.state.clone());
        let older = std::mem::replace(&mut self.world.checkpoint, state);
        let result = self.take_over(cell, snapshot, true);
        if result.is_ok() {
            self.destroy(old);
            self.builder = builder;
        } else {
            self.world.checkpoint = older;
            self.command(Command::Resume);
            self.settle();
        }
        result
    }

    fn hold(&mut self, save: bool) -> Result<Snapshot> {
        self.world.reports.clear();
        self.command(Command::Hold { ticket: 0, save });
        match self.await_report() {
            Report::Held(_, snapshot) => Ok(snapshot?),
            other => Err(format!("the instance did not quiesce: {other:?}").into()),
        }
    }

    fn take_over(&mut self, cell: Cell, snapshot: Snapshot, live: bool) -> Result {
        let description = cell.description().clone();
        let kept = &self.world.descriptors;
        let mut descriptors: Vec<_> = kept.iter().filter(|kept| !kept.listener).cloned().collect();
        for endpoint in &description.endpoints {
            let Some(name) = endpoint.descriptor_name() else { continue };
            let fd = match kept.iter().find(|kept| kept.name == name) {
                Some(kept) => kept.fd.clone(),
                None => Some(Arc::new(host::bind(endpoint, false)?.fd)),
            };
            descriptors.push(Descriptor { name, listener: true, fd });
        }
        let index = |name: &str| Some(description.port(name)?.0);
        let room =
            self.world.room.iter().filter_map(|(name, room)| Some((index(name)?, *room))).collect();
        self.cells.push(Some(cell));
        self.command(Command::Start(Handover {
            snapshot,
            live,
            descriptors: descriptors.clone(),
            room,
        }));
        if let Report::Refused { reason, .. } = self.await_report() {
            self.destroy(self.cells.len() - 1);
            self.cells.pop();
            return Err(reason.into());
        }
        for (name, peers) in self.peers.clone() {
            if let Some(port) = index(&name) {
                self.command(Command::Peers(port, peers));
            }
        }
        self.world.paused.clear();
        self.world.health = host::Health::default();
        (self.world.description, self.world.descriptors) = (description, descriptors);
        self.command(Command::Activate);
        self.settle();
        Ok(())
    }

    fn destroy(&mut self, index: usize) {
        if let Some(mut cell) = self.cells[index].take() {
            cell.detach(&mut self.reactor, Owner(index as u32));
        }
    }

    fn await_report(&mut self) -> Report {
        let begun = Instant::now();
        while self.world.reports.is_empty() {
            assert!(begun.elapsed() < PATIENCE, "the instance never called `finish`");
            self.turn(Duration::from_millis(5));
        }
        self.world.reports.remove(0)
    }

    fn command(&mut self, command: Command) {
        self.drive(|cell, env| cell.command(env, command));
    }

    fn drive(&mut self, work: impl FnOnce(&mut Cell, &mut Env<'_>)) {
        let (owner, now) = (Owner(self.cells.len() as u32 - 1), self.reactor.clock().now());
        if let Some(Some(cell)) = self.cells.last_mut() {
            work(
                cell,
                &mut Env { reactor: &mut self.reactor, owner, outside: &mut self.world, now },
            );
        }
    }
}

impl Drop for TestHost {
    fn drop(&mut self) {
        (0..self.cells.len()).for_each(|index| self.destroy(index));
    }
}

/// Messages.
impl TestHost {
    /// Sends `message` to an input, and runs the instance until it has nothing to do. While the
    /// input is paused, the message waits.
    pub fn send<T: Typed>(&mut self, port: &str, message: &T) {
        self.queue(port, &MessageType::of::<T>(), None, &message.encode_to_vec());
        self.settle();
    }

    /// Sends a request, and returns its call id.
    pub fn call<T: Typed>(&mut self, port: &str, request: &T) -> CallId {
        let call = CallId(std::num::NonZeroU64::MIN.saturating_add(self.sent));
        self.queue(port, &MessageType::of::<T>(), Some(call), &request.encode_to_vec());
        self.settle();
        call
    }

    /// Puts any bytes in an input's queue. They are delivered when the instance next runs.
    pub fn queue(
        &mut self,
        port: &str,
        message_type: &MessageType,
        call: Option<CallId>,
        payload: &[u8],
    ) {
        self.port(port, false, Some(&message_type.name));
        let (name, descriptor) = (message_type.name.to_string(), message_type.descriptor.to_vec());
        let new = Source {
            port: format!("sender.{port}"),
            message_type: host::MessageType { name, descriptor },
        };
        let source = self.sources.iter().position(|known| *known == new).unwrap_or_else(|| {
            self.sources.push(new);
            self.sources.len() - 1
        });
        self.sent += 1;
        let (port, time) = (port.to_owned(), self.reactor.clock().now());
        self.inbox.push_back(Waiting {
            port,
            source,
            time,
            sequence: self.sent,
            call,
            payload: payload.to_vec(),
        });
    }

    /// Takes what has been published on an output.
    pub fn take<T: Typed>(&mut self, port: &str) -> Vec<T> {
        self.port(port, true, Some(T::NAME));
        let decode = |message: Published| T::decode(&*message.payload).expect("a valid message");
        self.take_raw(port).into_iter().map(decode).collect()
    }

    /// As [`TestHost::take`], with times and call ids, and not decoded.
    pub fn take_raw(&mut self, port: &str) -> Vec<Published> {
        self.port(port, true, None);
        self.world.published.remove(port).unwrap_or_default()
    }

    /// How many messages there are to take from an output.
    pub fn published(&self, port: &str) -> usize {
        self.port(port, true, None);
        self.world.published.get(port).map_or(0, Vec::len)
    }

    /// Lets an output take only `room` more messages, as a `Backpressure` route would.
    pub fn set_room(&mut self, port: &str, room: u32) {
        self.world.room.insert(port.to_owned(), room);
        self.command(Command::Room(self.port(port, true, None)));
        self.settle();
    }

    /// Tells the instance that a port has `routed` routes, of which `failed` end at a failed one.
    pub fn set_peers(&mut self, port: &str, routed: u32, failed: u32) {
        let (index, _) = self.world.description.port(port).expect("a port of that name");
        self.peers.insert(port.to_owned(), Peers { routed, failed });
        self.command(Command::Peers(index, Peers { routed, failed }));
        self.settle();
    }

    fn port(&self, name: &str, output: bool, type_name: Option<&str>) -> u32 {
        let found =
            self.world.description.port(name).filter(|(_, port)| port.is_output() == output);
        let (index, port) = found
            .unwrap_or_else(|| panic!("no {} `{name}`", if output { "output" } else { "input" }));
        if let (Some(declared), Some(used)) = (&port.message_type, type_name) {
            assert_eq!(declared.name, used, "the type of `{name}`");
        }
        index
    }
}

/// Running and looking.
impl TestHost {
    /// The virtual time.
    pub fn now(&self) -> Time {
        Time::from_nanos(self.reactor.clock().now().0)
    }

    /// Moves the clock on, firing each timer at its own time.
    pub fn advance(&mut self, duration: Duration) {
        let end = self.reactor.clock().now() + duration;
        self.settle();
        while self.reactor.clock().now() < end {
            self.reactor
                .clock()
                .advance_to(self.reactor.next_deadline().map_or(end, |next| next.min(end)));
            self.settle();
        }
    }

    /// Runs the instance until it has nothing to do at this moment.
    pub fn settle(&mut self) {
        let begun = Instant::now();
        while self.turn(Duration::ZERO) {
            assert!(begun.elapsed() < PATIENCE, "the instance never comes to rest");
        }
        if let Some(Report::Faulted(reason)) =
            self.world.reports.iter().find(|r| matches!(r, Report::Faulted(_)))
        {
            panic!("the instance failed: {reason}");
        }
    }

    /// Runs the instance, with the clock standing still, until sockets or threads make `done` true.
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        let begun = Instant::now();
        self.settle();
        while !done(self) {
            assert!(begun.elapsed() < PATIENCE, "the condition never came true");
            self.turn(Duration::from_millis(2));
            self.settle();
        }
    }

    /// The total of a counter.
    pub fn counter(&self, name: &str) -> u64 {
        assert!(
            self.world.description.counters.iter().any(|known| known == name),
            "no counter `{name}`"
        );
        self.world.counters.get(name).copied().unwrap_or(0)
    }

    /// What the instance says of itself.
    pub fn health(&self) -> Health<'_> {
        match &self.world.health {
            health if health.is_unhealthy() => Health::Unhealthy(&health.text),
            host::Health { level: 0, .. } => Health::Ok,
            health => Health::Warning(&health.text),
        }
    }

    /// Whether the instance has paused an input.
    pub fn is_paused(&self, port: &str) -> bool {
        self.port(port, false, None);
        self.world.paused.contains(port)
    }

    /// The version and bytes of the latest checkpoint. The state saved at a swap counts as one.
    pub fn checkpoint(&self) -> Option<(u32, &[u8])> {
        self.world.checkpoint.as_ref().map(|state| (state.version, &*state.bytes))
    }

    /// Where its first listener is bound, which is how to learn the port after asking for port 0.
    pub fn listen_address(&self) -> SocketAddr {
        let listener = self.world.descriptors.iter().find(|descriptor| descriptor.listener);
        let fd = listener
            .and_then(|listener| listener.fd.as_ref()?.try_clone().ok())
            .expect("a listener");
        std::net::UdpSocket::from(fd).local_addr().expect("a bound socket")
    }

    /// One turn of the loop. Returns whether anything happened.
    fn turn(&mut self, patience: Duration) -> bool {
        let mut wakeups = Vec::new();
        self.reactor.wait(Some(patience), &mut wakeups).expect("polling works");
        for (owner, wakeup) in &wakeups {
            if owner.0 as usize + 1 == self.cells.len() {
                self.drive(|cell, env| cell.wake(env, *wakeup));
            }
        }
        let mut delivered = false;
        while let Some((port, message)) = self.next_message() {
            let Waiting { source, time, sequence, call, payload, .. } = message;
            self.world.source = Some(self.sources[source].clone());
            let call = call.map_or(0, |call| call.0.get());
            let delivery =
                Delivery { port, source: source as u32, time, sequence, call, payload: &payload };
            self.drive(|cell, env| delivered |= cell.deliver(env, &delivery));
        }
        self.world.source = None;
        if delivered {
            self.drive(Cell::flush);
        }
        delivered || !wakeups.is_empty()
    }

    fn next_message(&mut self) -> Option<(u32, Waiting)> {
        self.cells.last()?.as_ref().filter(|cell| cell.is_active())?;
        let open = self
            .inbox
            .iter()
            .enumerate()
            .filter(|(_, message)| !self.world.paused.contains(&message.port));
        let open = open
            .filter_map(|(at, message)| Some((at, self.world.description.port(&message.port)?)));
        let (at, (port, _)) = open.min_by_key(|(at, (_, port))| (!port.is_urgent(), *at))?;
        Some((port, self.inbox.remove(at)?))
    }
}

/// The bytes that `text` spells in hex, for captured packets. White space is ignored.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("two hex digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}
