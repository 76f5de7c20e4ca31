//! Who is in control, and what the base is told. No I/O: it is handed the time.

use std::time::Duration;

use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

use crate::velocity::{Limit, Velocity};
use crate::{Config, Status};

/// A release that has waited longer than this no longer says what its sender wants.
const RELEASE_AGE: Duration = Duration::from_secs(1);

/// Why a command was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Stale,
    Blocked,
    NotCentred,
}

/// What the base is to be told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Decision {
    Nothing,
    Send(Velocity),
    /// The source in control has lost its command: zero, at once.
    Halt,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Source {
    name: String,
    priority: u32,
    timeout: Duration,
    connected: bool,
    command: Option<(Velocity, Time)>,
    #[serde(skip)]
    centre_first: bool,
    /// It has `centre_first`, and has sent no zero since the latest stop.
    #[serde(default)]
    must_centre: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Lock {
    name: String,
    priority: u32,
    timeout: Option<Duration>,
    held: bool,
    heard: Option<Time>,
}

impl Lock {
    fn expiry(&self) -> Option<Time> {
        let timeout = self.timeout?;
        Some(self.heard.map_or(Time::default(), |heard| heard + timeout))
    }

    fn is_engaged(&self, now: Time) -> bool {
        self.held || self.expiry().is_some_and(|expiry| now >= expiry)
    }
}

/// All that changes. It crosses a swap and serves as the checkpoint.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// When the latest stop of this mux alone came, while that is latched.
    stopped: Option<Time>,
    sources: Vec<Source>,
    locks: Vec<Lock>,
    active: Option<usize>,
    output: Velocity,
    stepped: Time,
}

/// What is known of the instances that feed a source. A successor is told anew.
#[derive(Clone, Copy, Default)]
struct Feed {
    /// Commands from before this time are from before a release, or of an instance that has failed.
    trusted_from: Time,
    /// The instance that would tell of a disconnect is down.
    unwatched: bool,
}

pub(crate) struct Arbiter {
    pub memory: Memory,
    /// The broker's latch, of which every successor is told.
    robot_stopped: bool,
    feeds: Vec<Feed>,
    top_speed: Limit,
    acceleration: Limit,
    period: Duration,
}

impl Arbiter {
    pub fn new(config: &Config) -> Self {
        let duration = |ms: u32| Duration::from_millis(ms.into());
        let sources = config.sources.iter().map(|(name, source)| Source {
            name: name.clone(),
            priority: source.priority,
            timeout: duration(source.timeout_ms),
            connected: true,
            command: None,
            centre_first: source.centre_first,
            must_centre: false,
        });
        let locks = config.locks.iter().map(|(name, lock)| Lock {
            name: name.clone(),
            priority: lock.priority.unwrap_or(u32::MAX),
            timeout: lock.timeout_ms.map(duration),
            held: false,
            heard: None,
        });
        Self {
            memory: Memory {
                sources: sources.collect(),
                locks: locks.collect(),
                ..Memory::default()
            },
            robot_stopped: false,
            feeds: vec![Feed::default(); config.sources.len()],
            top_speed: Limit { linear: config.max_linear, angular: config.max_angular },
            acceleration: Limit {
                linear: config.linear_acceleration,
                angular: config.angular_acceleration,
            },
            period: duration(config.period_ms),
        }
    }

    /// Matches sources and locks by name. Motion is taken only from `live` state. Returns whether
    /// the base may have been left moving with no source in control.
    pub fn restore(&mut self, old: &Memory, live: bool) -> bool {
        let new = &mut self.memory;
        new.stopped = old.stopped;
        for lock in &mut new.locks {
            if let Some(before) = old.locks.iter().find(|before| before.name == lock.name) {
                (lock.held, lock.heard) = (before.held, before.heard);
            }
        }
        for (index, source) in new.sources.iter_mut().enumerate() {
            let at = old.sources.iter().position(|before| before.name == source.name);
            source.must_centre = source.centre_first
                && (old.stopped.is_some() || at.is_some_and(|at| old.sources[at].must_centre));
            let Some(at) = at else { continue };
            if live {
                (source.connected, source.command) =
                    (old.sources[at].connected, old.sources[at].command);
                if old.active == Some(at) {
                    (new.active, new.output, new.stepped) = (Some(index), old.output, old.stepped);
                }
            }
        }
        !live || (old.active.is_some() && new.active.is_none())
    }

    pub fn command(
        &mut self,
        source: usize,
        velocity: Velocity,
        sent: Time,
        now: Time,
    ) -> Result<(), Refusal> {
        let (blocked, feed) = (self.blocked_up_to(now), self.feeds[source]);
        let source = &mut self.memory.sources[source];
        if !source.connected || feed.unwatched || Some(source.priority) <= blocked {
            return Err(Refusal::Blocked);
        }
        if now >= sent + source.timeout || sent < feed.trusted_from {
            return Err(Refusal::Stale);
        }
        if source.must_centre && velocity != Velocity::default() {
            return Err(Refusal::NotCentred);
        }
        (source.command, source.must_centre) = (Some((velocity, sent)), false);
        Ok(())
    }

    pub fn withdraw(&mut self, source: usize) {
        self.memory.sources[source].command = None;
    }

    /// Also refuses the commands that are still on their way.
    pub fn cut_off(&mut self, source: usize, now: Time) {
        self.withdraw(source);
        self.feeds[source].trusted_from = just_after(now);
    }

    pub fn set_unwatched(&mut self, source: usize, unwatched: bool) {
        self.feeds[source].unwatched = unwatched;
    }

    pub fn set_connected(&mut self, source: usize, connected: bool) {
        self.memory.sources[source].connected = connected;
        if !connected {
            self.withdraw(source);
        }
    }

    /// Returns whether that is a change. News that is older than the latest opens no lock.
    pub fn set_lock(&mut self, lock: usize, held: bool, sent: Time) -> bool {
        let lock = &mut self.memory.locks[lock];
        if !held && Some(sent) < lock.heard {
            return false;
        }
        lock.heard = lock.heard.max(Some(sent));
        std::mem::replace(&mut lock.held, held) != held
    }

    /// Engages a lock, whatever its feeder has said so far.
    pub fn distrust_lock(&mut self, lock: usize, now: Time) {
        self.set_lock(lock, true, just_after(now));
    }

    /// Latches this mux alone. A message's time is only the earliest at which it can have come, so
    /// a stop counts from `now`.
    pub fn stop(&mut self, now: Time) {
        self.memory.stopped = self.memory.stopped.max(Some(now));
        self.require_centring();
    }

    /// Returns false for a release that has waited too long, or that a stop may have overtaken.
    pub fn release(&mut self, sent: Time, now: Time) -> bool {
        let counts = |stopped: &mut Time| sent > *stopped && now - sent <= RELEASE_AGE;
        if self.memory.stopped.take_if(counts).is_some() {
            self.distrust_commands_before(sent);
        }
        self.memory.stopped.is_none()
    }

    /// Forgets this mux's own latch, and returns whether it was set.
    pub fn take_own_stop(&mut self) -> bool {
        self.memory.stopped.take().is_some()
    }

    pub fn set_robot_stopped(&mut self, stopped: bool, now: Time) {
        self.robot_stopped = stopped;
        match stopped {
            true => self.require_centring(),
            false => self.distrust_commands_before(now),
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.memory.stopped.is_some() || self.robot_stopped
    }

    pub fn must_centre(&self, source: usize) -> bool {
        self.memory.sources[source].must_centre
    }

    pub fn name(&self, source: usize) -> &str {
        &self.memory.sources[source].name
    }

    fn require_centring(&mut self) {
        self.memory.sources.iter_mut().for_each(|source| source.must_centre = source.centre_first);
    }

    pub fn distrust_commands_before(&mut self, time: Time) {
        self.feeds.iter_mut().for_each(|feed| feed.trusted_from = feed.trusted_from.max(time));
    }

    /// Decides anew. `news` is the source that has just sent a command, if one has.
    pub fn poll(&mut self, now: Time, news: Option<usize>) -> Decision {
        let (blocked, stopped) = (self.blocked_up_to(now), self.is_stopped());
        let Memory { sources, active, output, stepped, .. } = &mut self.memory;
        for Source { command, priority, timeout, .. } in sources.iter_mut() {
            // A blocked command is forgotten, so that a release has nothing to replay.
            command.take_if(|(_, sent)| now >= *sent + *timeout || Some(*priority) <= blocked);
        }
        if active.take_if(|active| sources[*active].command.is_none()).is_some() {
            (*output, *stepped) = (Velocity::default(), now);
            return Decision::Halt;
        }
        let elapsed = now - *stepped;
        let wanting = sources.iter().enumerate();
        let wanting =
            wanting.filter_map(|(at, source)| Some((source.priority, at, source.command?.0)));
        let Some((_, best, target)) = wanting.max_by_key(|(priority, ..)| *priority) else {
            if stopped && elapsed >= self.period {
                *stepped = now;
                return Decision::Send(Velocity::default());
            }
            return Decision::Nothing;
        };
        if news != Some(best) && elapsed < self.period {
            return Decision::Nothing;
        }
        let seconds = elapsed.min(self.period).as_secs_f64();
        let Limit { linear, angular } = self.acceleration;
        let change = Limit { linear: linear * seconds, angular: angular * seconds };
        *output = output.toward(target.within(self.top_speed), change);
        (*active, *stepped) = (Some(best), now);
        Decision::Send(*output)
    }

    /// When [`Self::poll`] or [`Self::status`] can next change by itself.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        let Memory { sources, locks, stepped, .. } = &self.memory;
        let commands = sources.iter().filter_map(|source| Some(source.command?.1 + source.timeout));
        let command = commands.min();
        let tick = (command.is_some() || self.is_stopped()).then(|| *stepped + self.period);
        let locks = locks.iter().filter_map(Lock::expiry).filter(|expiry| *expiry > now);
        locks.chain(command).chain(tick).min()
    }

    /// Brings `status` up to date, and returns whether that changed it.
    pub fn status(&self, now: Time, status: &mut Status) -> bool {
        let active = self.memory.active.map_or("", |active| &self.memory.sources[active].name);
        let locks = self.memory.locks.iter().filter(|lock| lock.is_engaged(now));
        let locks = locks.map(|lock| &lock.name);
        let same = status.active == active
            && status.stopped == self.is_stopped()
            && locks.clone().eq(&status.locks);
        if !same {
            *status = Status {
                active: active.into(),
                stopped: self.is_stopped(),
                locks: locks.cloned().collect(),
            };
        }
        !same
    }

    /// The highest priority that may not move the robot.
    fn blocked_up_to(&self, now: Time) -> Option<u32> {
        let locks = self.memory.locks.iter().filter(|lock| lock.is_engaged(now));
        locks.map(|lock| lock.priority).chain(self.is_stopped().then_some(u32::MAX)).max()
    }
}

fn just_after(time: Time) -> Time {
    time + Duration::from_nanos(1)
}
