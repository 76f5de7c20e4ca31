//! Tests one plugin through the real ABI and the broker's own host, on a virtual clock.
//!
//! Time moves only in [`TestHost::advance`]. Sockets and threads are real: wait for them with
//! [`TestHost::run_until`]. A method panics if the instance fails, or on a wrong port or type.

mod builder;
mod messages;
mod running;
mod stop;
mod world;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use builder::Builder;
use robot_broker_host::{
    self as host, AbandonedCalls, Clock, Command, Descriptor, Env, Inheritance, Owner, Peers,
    PluginHost, Reactor, Report, Snapshot, Source,
};
use robot_broker_plugin::{CallId, Plugin, Result};
pub use world::Published;
use world::World;

/// How long, in real time, a test waits before it gives up.
const PATIENCE: Duration = Duration::from_secs(20);

/// A running instance, and the broker as the instance sees it.
pub struct TestHost {
    builder: Builder,
    reactor: Reactor,
    /// The running instance is the last. Each has its index as its [`Owner`].
    hosts: Vec<Option<PluginHost>>,
    world: World,
    inbox: VecDeque<Waiting>,
    peers: BTreeMap<String, Peers>,
    sources: Vec<Source>,
    sent: u64,
    latched: bool,
    abandoned: AbandonedCalls,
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
            hosts: Vec::new(),
            inbox: VecDeque::new(),
            peers: BTreeMap::new(),
            sources: Vec::new(),
            sent: 0,
            latched: false,
            abandoned: AbandonedCalls::default(),
        };
        let plugin = host.create(&host.builder)?;
        let snapshot = Snapshot { state: host.world.checkpoint.clone(), ..Snapshot::default() };
        host.take_over(plugin, snapshot, host.builder.live)?;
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
        (0..self.hosts.len()).for_each(|index| self.destroy(index));
        self.world.reports.clear();
        let plugin = self.create(&self.builder)?;
        let snapshot = Snapshot { state: self.world.checkpoint.clone(), ..Snapshot::default() };
        self.take_over(plugin, snapshot, false)
    }

    /// Shuts the instance down as the broker does. What it published can still be taken.
    pub fn stop(&mut self) {
        self.command(Command::ShutDown);
        self.settle();
        self.hold(false).expect("the instance quiesces");
        self.destroy(self.hosts.len() - 1);
    }

    fn create(&self, builder: &Builder) -> Result<PluginHost> {
        builder.create(self.hosts.len() as u32 + 1).map_err(|problems| {
            let messages: Vec<String> =
                problems.into_iter().map(|problem| problem.message).collect();
            messages.join("; ").into()
        })
    }

    fn replace(&mut self, builder: Builder) -> Result {
        let plugin = self.create(&builder)?;
        let snapshot = self.hold(true)?;
        let (old, state) = (self.hosts.len() - 1, snapshot.state.clone());
        let older = std::mem::replace(&mut self.world.checkpoint, state);
        let result = self.take_over(plugin, snapshot, true);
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

    fn take_over(&mut self, plugin: PluginHost, snapshot: Snapshot, live: bool) -> Result {
        let description = plugin.description().clone();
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
        self.hosts.push(Some(plugin));
        if self.latched {
            self.command(stop::latch_command(&description));
        }
        if !self.abandoned.is_empty() {
            self.command(Command::Abandon(self.abandoned.clone()));
        }
        self.command(Command::Start(Inheritance {
            snapshot,
            live,
            descriptors: descriptors.clone(),
            room,
            unread_since: None,
        }));
        if let Report::Refused { reason, .. } = self.await_report() {
            self.destroy(self.hosts.len() - 1);
            self.hosts.pop();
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
        if let Some(mut plugin) = self.hosts[index].take() {
            plugin.detach(&mut self.reactor, Owner(index as u32));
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
        self.drive(|plugin, env| plugin.command(env, command));
    }

    fn drive(&mut self, work: impl FnOnce(&mut PluginHost, &mut Env<'_>)) {
        let (owner, now) = (Owner(self.hosts.len() as u32 - 1), self.reactor.clock().now());
        if let Some(Some(plugin)) = self.hosts.last_mut() {
            work(
                plugin,
                &mut Env { reactor: &mut self.reactor, owner, outside: &mut self.world, now },
            );
        }
    }
}

impl Drop for TestHost {
    fn drop(&mut self) {
        (0..self.hosts.len()).for_each(|index| self.destroy(index));
    }
}

/// The bytes that `text` spells in hex, for captured packets. White space is ignored.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("two hex digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}
