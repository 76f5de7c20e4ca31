//! Owns one plugin object, with its timers and descriptors, and takes it through its life cycle.
//! An execution calls it, on the main loop, on a thread or in a child; so does the test host.

pub(crate) mod calls;
mod descriptors;
pub(crate) mod json;
mod object;
mod staging;
mod stop;

use robot_broker_abi::host_ext::Descriptors;
use robot_broker_abi::{self as abi, EventKind, Status};

use self::calls::Call;
pub use self::descriptors::MAX_DESCRIPTORS;
use self::descriptors::{Slots, WAKER};
pub(crate) use self::object::PluginObject;
use self::staging::Staging;
use self::stop::StopNews;
use crate::{
    AbandonedCalls, Command, Delivery, Description, Health, Inheritance, Outside, Owner, Peers,
    Reactor, Report, Snapshot, StopMessage, Time, Timer, Wakeup,
};

/// Where and when a plugin host is being driven.
pub struct Env<'a> {
    /// The loop that it waits in.
    pub reactor: &'a mut Reactor,
    /// Its number there.
    pub owner: Owner,
    /// The rest of the world.
    pub outside: &'a mut dyn Outside,
    /// The time.
    pub now: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Created,
    Starting,
    Started,
    Active,
    Quiescing { ticket: u64, save: bool },
    Held,
    Ended,
}

/// One plugin instance, with its timers and descriptors.
///
/// Call [`PluginHost::detach`] before it leaves its loop. Dropping it destroys the instance, which may
/// block while the plugin joins its threads.
pub struct PluginHost {
    // Declared first, so that it is destroyed while its descriptors are still open.
    object: PluginObject,
    inner: Inner,
    /// Takes the place of the outside from the start until the activation.
    staging: Option<Staging>,
}

/// What the plugin's calls work on.
struct Inner {
    description: Description,
    phase: Phase,
    timers: Vec<Option<Timer>>,
    slots: Slots,
    /// For each port: whether it waits for room.
    waiting: Vec<bool>,
    /// For each port: its peers, and what the plugin was last told of them.
    peers: Vec<(Peers, Peers)>,
    health: Health,
    last_call: u64,
    stop: StopNews,
    abandoned: AbandonedCalls,
    /// Whether `abandoned` has grown since the plugin was last told.
    newly_abandoned: bool,
    finished: bool,
    explanation: Option<String>,
    /// The plugin broke the ABI's contract, so it fails whatever it returns.
    misuse: bool,
    /// The last callback did something that must be attended to before the next.
    ends_run: bool,
    /// Made when the plugin first uses `json/1`.
    converter: Option<Box<json::Converter>>,
}

impl PluginHost {
    pub(crate) fn new(object: PluginObject, description: Description, serial: u32) -> Self {
        let inner = Inner {
            phase: Phase::Created,
            timers: vec![None; description.timers.len()],
            slots: Slots::default(),
            waiting: vec![false; description.ports.len()],
            peers: vec![Default::default(); description.ports.len()],
            health: Health::default(),
            last_call: u64::from(serial) << AbandonedCalls::COUNT_BITS,
            stop: StopNews::default(),
            abandoned: AbandonedCalls::default(),
            newly_abandoned: false,
            finished: false,
            explanation: None,
            misuse: false,
            ends_run: false,
            converter: None,
            description,
        };
        Self { object, inner, staging: None }
    }

    /// What the instance declared.
    pub fn description(&self) -> &Description {
        &self.inner.description
    }

    /// Whether it takes messages.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.inner.phase == Phase::Active
    }

    /// Hands an active instance a message. Returns false if that failed it.
    #[inline]
    pub fn deliver(&mut self, env: &mut Env<'_>, message: &Delivery<'_>) -> bool {
        self.deliver_run(env, message.source, [*message].into_iter());
        self.is_active()
    }

    /// Hands an active instance messages from one `source`, until it pauses an input or fails.
    /// Returns how many it was given.
    #[inline]
    pub fn deliver_run<'m>(
        &mut self,
        env: &mut Env<'_>,
        source: u32,
        messages: impl Iterator<Item = Delivery<'m>>,
    ) -> usize {
        debug_assert!(self.is_active());
        let mut given = 0;
        self.inner.ends_run = false;
        self.call(env, source, |object, host| {
            object.on_messages(host, messages.inspect(|_| given += 1))
        });
        given
    }

    /// Ends a run of messages.
    pub fn flush(&mut self, env: &mut Env<'_>) {
        self.event(env, EventKind::FLUSH, 0, 0, 0);
    }

    /// Handles a wake-up from the reactor.
    pub fn wake(&mut self, env: &mut Env<'_>, wakeup: Wakeup) {
        match wakeup {
            Wakeup::Deadline => self.fire_timers(env),
            Wakeup::Ready { slot: WAKER, .. }
                if self.inner.phase == Phase::Starting || self.is_running() =>
            {
                let event = abi::Event { kind: EventKind::WAKE, id: 0, a: 0, b: 0 };
                self.call(env, abi::NONE, |object, host| object.on_event(host, &event));
                self.advance(env);
            }
            Wakeup::Ready { slot, flags } => {
                let flags = self.inner.slots.take_ready(slot, flags);
                if flags & (Descriptors::READABLE | Descriptors::WRITABLE) != 0 {
                    self.inner.slots.ready = Some(slot);
                    self.event(env, EventKind::READY, slot, flags, 0);
                    self.inner.slots.ready = None;
                }
            }
        }
    }

    /// Carries out a command. One that does not fit the moment is ignored.
    pub fn command(&mut self, env: &mut Env<'_>, command: Command) {
        match (command, self.inner.phase) {
            (Command::Start(inheritance), Phase::Created) => self.start(env, inheritance),
            (Command::Activate, Phase::Started) => {
                if let Some(staging) = self.staging.take() {
                    staging.release(env.outside);
                }
                self.run(env);
            }
            (Command::Hold { ticket, save }, Phase::Active) => {
                self.inner.phase = Phase::Quiescing { ticket, save };
                self.begin(env, |object, host| object.quiesce(host));
            }
            (Command::Resume, Phase::Quiescing { .. } | Phase::Held) => {
                self.inner.phase = Phase::Active;
                self.call(env, abi::NONE, |object, host| object.resume(host));
                self.run(env);
            }
            (Command::ShutDown, Phase::Active | Phase::Held) => {
                let result = self.inner.slots.mute_listeners(env.reactor, env.owner);
                self.inner.require(result);
                let event = abi::Event { kind: EventKind::STOP, id: 0, a: 0, b: 0 };
                if self.call(env, abi::NONE, |object, host| object.on_event(host, &event))
                    == Status::OK
                {
                    env.outside.report(Report::ShutDown);
                }
            }
            (Command::Peers(port, peers), _) => {
                self.inner.peers[port as usize].0 = peers;
                self.tell_peers(env, port);
            }
            (Command::Latch(messages), _) => {
                (self.inner.stop.latched, self.inner.stop.owed) = (true, Some(messages));
                self.inner.stop.owed_latch = true;
                self.tell_of_stop(env);
            }
            (Command::Halt(messages), _) => {
                self.inner.stop.owed = Some(messages);
                self.tell_of_stop(env);
            }
            (Command::Release, _) => {
                self.inner.stop.latched = false;
                self.tell_of_stop(env);
            }
            (Command::Abandon(calls), _) => {
                self.inner.abandoned.extend(calls);
                self.inner.newly_abandoned = true;
                self.tell_of_abandoned_calls(env);
            }
            (Command::Room(port), _) => self.offer_room(env, port),
            _ => {}
        }
    }

    /// Takes it out of the reactor for good.
    pub fn detach(&mut self, reactor: &mut Reactor, owner: Owner) {
        self.inner.phase = Phase::Ended;
        // Only a descriptor that is not being watched can refuse to be unwatched.
        let _ = self.inner.slots.set_live(reactor, owner, false);
        self.inner.slots.unwatch_waker(reactor, owner);
    }

    fn is_running(&self) -> bool {
        matches!(self.inner.phase, Phase::Active | Phase::Quiescing { .. })
    }

    fn start(&mut self, env: &mut Env<'_>, inheritance: Inheritance) {
        let Inheritance { snapshot, live, descriptors, room, unread_since } = inheritance;
        let inner = &mut self.inner;
        inner.phase = Phase::Starting;
        inner.slots =
            Slots::inherit(descriptors, &snapshot.last_empty, unread_since.unwrap_or(env.now));
        inner.last_call = snapshot.last_call.unwrap_or(inner.last_call);
        for (name, timer) in inner.description.timers.iter().zip(&mut inner.timers) {
            *timer = snapshot.timers.iter().find(|(set, _)| set == name).map(|(_, timer)| *timer);
        }
        for (port, waiting) in inner.description.ports.iter().zip(&mut inner.waiting) {
            *waiting = port.is_output() && snapshot.waiting.contains(&port.name);
        }
        self.staging = Some(Staging::new(room));
        self.begin(env, |object, host| object.start(host, snapshot.state.as_ref(), live));
    }

    /// Makes a call that may go on off the loop.
    fn begin(
        &mut self,
        env: &mut Env<'_>,
        callback: impl FnOnce(&PluginObject, &abi::Host) -> Status,
    ) {
        self.inner.finished = false;
        self.inner.finished |= self.call(env, abi::NONE, callback) == Status::OK;
        self.advance(env);
    }

    /// Completes a start or a hold that the plugin has finished.
    fn advance(&mut self, env: &mut Env<'_>) {
        if !std::mem::take(&mut self.inner.finished) {
            return;
        }
        match self.inner.phase {
            Phase::Starting => {
                self.inner.phase = Phase::Started;
                if let Some(staging) = &mut self.staging {
                    self.inner.slots.close_unclaimed(staging);
                }
                env.outside.report(Report::Started);
            }
            Phase::Quiescing { ticket, save } => {
                self.inner.phase = Phase::Held;
                let result = self.inner.slots.set_live(env.reactor, env.owner, false);
                self.inner.require(result);
                let snapshot = if save { self.snapshot(env) } else { Ok(Snapshot::default()) };
                if self.inner.phase == Phase::Held {
                    env.outside.report(Report::Held(ticket, snapshot));
                }
            }
            _ => {}
        }
    }

    fn snapshot(&mut self, env: &mut Env<'_>) -> Result<Snapshot, String> {
        let mut state = Ok(None);
        self.call(env, abi::NONE, |object, host| object.save(host, &mut state));
        let Inner { description, timers, waiting, slots, last_call, .. } = &self.inner;
        let timers = description.timers.iter().zip(timers);
        let waiting = description.ports.iter().zip(waiting).filter(|(_, waiting)| **waiting);
        let state = state?;
        Ok(Snapshot {
            // Without a state, the successor knows nothing of these calls.
            last_call: state.is_some().then_some(*last_call),
            state,
            timers: timers.filter_map(|(name, timer)| Some((name.clone(), (*timer)?))).collect(),
            waiting: waiting.map(|(port, _)| port.name.clone()).collect(),
            last_empty: slots.all_last_empty(env.reactor),
        })
    }

    /// Begins to run, and catches up with what happened while it stood still.
    fn run(&mut self, env: &mut Env<'_>) {
        if self.inner.phase == Phase::Ended {
            return;
        }
        self.inner.phase = Phase::Active;
        if let Err(error) = self.inner.slots.set_live(env.reactor, env.owner, true) {
            self.inner.require(Err(error));
            return self.fail(env, Status::FAILED);
        }
        self.tell_of_stop(env);
        self.tell_of_abandoned_calls(env);
        self.schedule(env);
        for port in 0..self.inner.description.ports.len() as u32 {
            self.tell_peers(env, port);
            self.offer_room(env, port);
        }
    }

    /// The messages go straight to the plugin, so no full queue or paused input can hold them up.
    fn tell_of_stop(&mut self, env: &mut Env<'_>) {
        if !self.is_active() {
            return;
        }
        if let Some(messages) = self.inner.stop.owed.take() {
            if std::mem::take(&mut self.inner.stop.owed_latch) {
                self.tell_of_latch(env, true);
            }
            for StopMessage { port, payload } in &messages {
                if self.is_active() {
                    let source = self.inner.stop.send_to(*port, &self.inner.description);
                    let (port, time) = (*port, env.now);
                    self.deliver(
                        env,
                        &Delivery { port, source, time, sequence: 1, call: 0, payload },
                    );
                    self.inner.stop.source = None;
                }
            }
            if !messages.is_empty() {
                self.flush(env);
            }
        }
        self.tell_of_latch(env, self.inner.stop.latched);
    }

    fn tell_of_latch(&mut self, env: &mut Env<'_>, latched: bool) {
        if std::mem::replace(&mut self.inner.stop.told, latched) != latched {
            self.event(env, EventKind::LATCH, 0, latched.into(), 0);
        }
    }

    fn tell_of_abandoned_calls(&mut self, env: &mut Env<'_>) {
        if self.is_active() && std::mem::take(&mut self.inner.newly_abandoned) {
            self.event(env, EventKind::ABANDONED, 0, 0, 0);
        }
    }

    fn tell_peers(&mut self, env: &mut Env<'_>, port: u32) {
        let (peers, told) = self.inner.peers[port as usize];
        if peers != told && self.is_running() {
            self.inner.peers[port as usize].1 = peers;
            self.event(env, EventKind::PEERS, port, peers.routed, peers.failed);
        }
    }

    fn offer_room(&mut self, env: &mut Env<'_>, port: u32) {
        if self.is_running() && self.inner.waiting[port as usize] && env.outside.room(port, 1) > 0 {
            self.inner.waiting[port as usize] = false;
            self.event(env, EventKind::ROOM, port, 0, 0);
        }
    }

    /// Fires each due timer once, the earliest first.
    fn fire_timers(&mut self, env: &mut Env<'_>) {
        let mut last = None;
        // A timer set in the past from its own callback must not hold the loop.
        for _ in 0..self.inner.timers.len() {
            let set = (0..)
                .zip(&self.inner.timers)
                .filter_map(|(id, timer)| Some((timer.as_ref()?.deadline, id)));
            let due = set
                .filter(|&(deadline, id)| deadline <= env.now && Some((deadline, id)) > last)
                .min();
            let Some((_, id)) = due.filter(|_| self.is_running()) else { break };
            last = due;
            let timer = &mut self.inner.timers[id as usize];
            *timer = timer.and_then(|Timer { deadline, period_ns }| {
                let ticks = (env.now.0 - deadline.0).checked_div(period_ns)? + 1;
                Some(Timer {
                    deadline: Time(deadline.0.saturating_add(ticks.saturating_mul(period_ns))),
                    period_ns,
                })
            });
            self.event(env, EventKind::TIMER, id, 0, 0);
        }
        self.schedule(env);
    }

    fn schedule(&self, env: &mut Env<'_>) {
        let next = self.inner.timers.iter().flatten().map(|timer| timer.deadline).min();
        if let Some(next) = next.filter(|_| self.is_running()) {
            env.reactor.schedule(env.owner, next);
        }
    }

    #[inline]
    fn event(&mut self, env: &mut Env<'_>, kind: EventKind, id: u32, a: u32, b: u32) {
        if self.is_running() {
            let event = abi::Event { kind, id, a, b };
            self.call(env, abi::NONE, |object, host| object.on_event(host, &event));
            self.advance(env);
        }
    }

    /// Makes one call into the plugin, and ends the instance if it fails.
    #[inline]
    fn call(
        &mut self,
        env: &mut Env<'_>,
        source: u32,
        callback: impl FnOnce(&PluginObject, &abi::Host) -> Status,
    ) -> Status {
        let outside: &mut dyn Outside = match &mut self.staging {
            Some(staging) => staging,
            None => env.outside,
        };
        let scope = Env { reactor: env.reactor, owner: env.owner, outside, now: env.now };
        let call = Call { inner: &mut self.inner, env: scope, source };
        let status = call.with_host(|host| callback(&self.object, host));
        if let Some(converter) = &mut self.inner.converter {
            converter.release();
        }
        let may_pend = matches!(self.inner.phase, Phase::Starting | Phase::Quiescing { .. });
        if !self.inner.misuse && (status == Status::OK || (status == Status::PENDING && may_pend)) {
            return status;
        }
        self.fail(env, status);
        Status::FAILED
    }

    #[cold]
    fn fail(&mut self, env: &mut Env<'_>, status: Status) {
        let reason = self.inner.explanation.take();
        let reason = reason.unwrap_or_else(|| "a callback failed and gave no reason".to_owned());
        env.outside.report(match self.inner.phase {
            Phase::Starting => Report::Refused { reason, state: status == Status::STATE_REFUSED },
            _ => Report::Faulted(reason),
        });
        self.detach(env.reactor, env.owner);
    }
}

impl Inner {
    /// Fails the instance when its callback returns.
    #[cold]
    fn fail_after_callback(&mut self, reason: String) {
        self.ends_run = true;
        if !std::mem::replace(&mut self.misuse, true) {
            self.explanation = Some(reason);
        }
    }

    fn require(&mut self, watched: std::io::Result<()>) {
        if let Err(error) = watched {
            self.fail_after_callback(format!("cannot watch a descriptor: {error}"));
        }
    }
}
