//! `mux`: several velocity sources in, one smoothed command out, and an emergency stop.

#![forbid(unsafe_code)]

mod arbiter;
mod config;
mod ports;
mod velocity;

use arbiter::{Arbiter, Decision, Refusal};
pub use config::{Config, Lock, Source};
pub use mux::Status;
use ports::{Inputs, Role};
use robot_broker_plugin::log::warn;

use robot_broker_plugin::messages::geometry_msgs::Twist;
use robot_broker_plugin::messages::std_msgs::Bool;
use robot_broker_plugin::{
    Context, Counter, Health, Message, Output, Peers, Plugin, Port, Result, Saved, Sent, Setup,
    State, Timer,
};
use velocity::Velocity;

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct Mux {
    arbiter: Arbiter,
    inputs: Inputs,
    cmd_vel: Output<Twist>,
    status: Output<Status>,
    /// `None` if the stop's ports are the broker's.
    stopped: Option<Output<Bool>>,
    reported: Option<Status>,
    wake: Timer,
    /// The state to start from could not be read, so it may have held a stop.
    in_doubt: bool,
    /// It starts from a checkpoint, so what waits for it may be from before a crash.
    restarted: bool,
    /// A zero has yet to get into the routes.
    owes_zero: bool,
    stopping: bool,
    stops: Counter,
    halts: Counter,
    refused: Counter,
    stale: Counter,
    blocked: Counter,
    not_centred: Counter,
}

impl Plugin for Mux {
    const NAME: &str = "mux";
    const EXAMPLE: &str = r#"(sources: {"phone": (priority: 20), "skills": (priority: 10)})"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            arbiter: Arbiter::new(&config),
            inputs: Inputs::new(&config, setup),
            cmd_vel: setup.output("cmd_vel"),
            status: setup.port("status").retained().output(),
            stopped: ports::stopped(&config, setup),
            reported: None,
            wake: setup.timer("wake"),
            in_doubt: false,
            restarted: false,
            owes_zero: false,
            stopping: false,
            stops: setup.counter("stops"),
            halts: setup.counter("halts"),
            refused: setup.counter("refused"),
            stale: setup.counter("stale"),
            blocked: setup.counter("blocked"),
            not_centred: setup.counter("not_centred"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.restarted = !saved.is_live();
        match saved.read(STATE_VERSION) {
            Ok(memory) => self.owes_zero = self.arbiter.restore(&memory, saved.is_live()),
            // The old instance runs on, and it knows.
            Err(error) if saved.is_live() => return Err(error),
            Err(error) => {
                warn!("starting with the emergency stop latched: {error}");
                (self.in_doubt, self.owes_zero) = (true, true);
            }
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        if self.in_doubt {
            self.arbiter.stop(cx.now());
        }
        if self.restarted {
            self.arbiter.distrust_commands_before(cx.now());
        }
        let handed_over = self.stopped.is_none() && self.arbiter.take_own_stop();
        if handed_over {
            cx.latch("the mux was latched, or may have been, before it took up `robot_stop`");
        }
        if handed_over || cx.is_latched() {
            self.arbiter.set_robot_stopped(true, cx.now());
        }
        self.remember(cx);
        self.update(cx, None);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let (sent, mut news) = (message.time(), None);
        match self.inputs.role(message.port()) {
            Some(Role::Command(source)) => news = self.take_command(cx, source, message),
            Some(Role::Connected(source)) => {
                let connected = message.decode(cx).is_some_and(|flag: Bool| flag.data);
                self.arbiter.set_connected(source, connected);
            }
            Some(Role::Lock(lock)) => {
                let held = message.decode(cx).is_none_or(|flag: Bool| flag.data);
                if self.arbiter.set_lock(lock, held, sent) {
                    self.remember(cx);
                }
            }
            Some(Role::Stop) => {
                self.arbiter.stop(cx.now());
                self.remember(cx);
                self.owes_zero = true;
                cx.count(self.stops);
            }
            Some(Role::Release) if self.arbiter.release(sent, cx.now()) => self.remember(cx),
            Some(Role::Release) => {
                cx.count(self.stale);
                warn!("ignored a release that may be older than the latest stop, or than a second");
            }
            None => {}
        }
        self.update(cx, news);
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        self.arbiter.set_robot_stopped(latched, cx.now());
        if latched {
            self.remember(cx);
            self.owes_zero = true;
            cx.count(self.stops);
        }
        self.update(cx, None);
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        self.update(cx, None);
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.update(cx, None);
        Ok(())
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        let (role, failed) = (self.inputs.role(port), peers.failed > 0);
        if let Some(Role::Connected(source)) = role {
            self.arbiter.set_unwatched(source, failed);
        }
        match role.filter(|_| failed || peers.routed == 0) {
            Some(Role::Command(source) | Role::Connected(source)) => {
                self.arbiter.cut_off(source, cx.now());
            }
            Some(Role::Lock(lock)) if failed => {
                self.arbiter.distrust_lock(lock, cx.now());
                self.remember(cx);
            }
            _ => return Ok(()),
        }
        self.update(cx, None);
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.arbiter.memory))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        (self.stopping, self.owes_zero) = (true, true);
        self.update(cx, None);
        Ok(())
    }
}

impl Mux {
    /// Returns `source` if the command was taken.
    fn take_command(
        &mut self,
        cx: &mut Context,
        source: usize,
        message: &Message,
    ) -> Option<usize> {
        let Some(velocity) = message.decode(cx).and_then(Velocity::of) else {
            cx.count(self.refused);
            warn!("a command is malformed, or holds NaN or infinity; its source loses control");
            self.arbiter.withdraw(source);
            return None;
        };
        let had_to_centre = self.arbiter.must_centre(source);
        let taken = self.arbiter.command(source, velocity, message.time(), cx.now());
        match taken {
            Ok(()) if had_to_centre => self.remember(cx),
            Ok(()) => {}
            Err(Refusal::NotCentred) => {
                cx.count(self.not_centred);
                let name = self.arbiter.name(source);
                warn!("`{name}` drives again once it has sent zero: let go of its stick");
            }
            Err(Refusal::Stale) => cx.count(self.stale),
            Err(Refusal::Blocked) => cx.count(self.blocked),
        }
        taken.ok().map(|()| source)
    }

    fn remember(&self, cx: &mut Context) {
        cx.checkpoint(STATE_VERSION, &self.arbiter.memory);
    }

    fn update(&mut self, cx: &mut Context, news: Option<usize>) {
        let decision = self.arbiter.poll(cx.now(), news);
        if decision == Decision::Halt {
            cx.count(self.halts);
            self.owes_zero = true;
        }
        if self.owes_zero {
            self.owes_zero = cx.publish(self.cmd_vel, &Velocity::default().twist()) != Sent::Ok;
        } else if let (Decision::Send(velocity), false) = (decision, self.stopping) {
            cx.publish(self.cmd_vel, &velocity.twist());
        }
        match self.arbiter.deadline(cx.now()) {
            Some(deadline) => cx.at(self.wake, deadline),
            None => cx.cancel(self.wake),
        }
        self.report(cx);
    }

    fn report(&mut self, cx: &mut Context) {
        let was_stopped = self.reported.as_ref().map(|status| status.stopped);
        let status = self.reported.get_or_insert_default();
        if !self.arbiter.status(cx.now(), status) && was_stopped.is_some() {
            return;
        }
        cx.publish(self.status, status);
        if let Some(stopped) = self.stopped.filter(|_| was_stopped != Some(status.stopped)) {
            cx.publish(stopped, &Bool { data: status.stopped });
        }
        if status.stopped {
            cx.set_health(Health::Warning(match self.stopped {
                Some(_) => "the emergency stop is latched; send `{}` to the input `release` to go on, and use `broker release` after `broker stop`",
                None => "the emergency stop is latched; `broker release` releases it",
            }));
        } else if !status.locks.is_empty() {
            cx.set_health(Health::Warning(&format!("locked by `{}`", status.locks.join("`, `"))));
        } else {
            cx.set_health(Health::Ok);
        }
    }
}
