//! The input `cmd_vel`, and every reason for which a command on it ends.

use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::geometry_msgs::Twist;
use robot_broker_plugin::{
    AtStop, Context, Counter, Input, Message, Peers, Port, Setup, Time, Timer,
};

use crate::Velocity;

/// How far, and for how long, a command is obeyed.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// In m/s.
    pub max_linear: f64,
    /// In rad/s.
    pub max_angular: f64,
    /// How long a command holds.
    pub timeout: Duration,
    /// How often the command in force is sent again.
    pub repeat: Duration,
}

/// Keeps the command in force. A driver passes its callbacks on, and whenever one returns `true`
/// it sends [`Commands::velocity`] to its base.
pub struct Commands {
    /// The motion in force, and when it was asked for. It crosses a swap, but not a restart.
    pub in_force: Option<(Velocity, Time)>,
    limits: Limits,
    /// Whether the instance's `stop` has run, after which only zero is sent.
    stopping: bool,
    failed_senders: u32,
    /// When a sender was last lost. Commands up to then may be its own, still on their way.
    cut_off: Option<Time>,
    cmd_vel: Input<Twist>,
    repeat: Timer,
    timeout: Timer,
    clamped: Counter,
    refused: Counter,
    stale: Counter,
    no_feedback: Counter,
    timeouts: Counter,
}

impl Commands {
    /// Declares `cmd_vel` as a motion input.
    pub fn new(limits: Limits, setup: &mut Setup) -> Self {
        Self {
            in_force: None,
            limits,
            stopping: false,
            failed_senders: 0,
            cut_off: None,
            cmd_vel: setup.port("cmd_vel").motion(AtStop::Zero).input(),
            repeat: setup.timer("repeat"),
            timeout: setup.timer("timeout"),
            clamped: setup.counter("clamped"),
            refused: setup.counter("refused"),
            stale: setup.counter("stale"),
            no_feedback: setup.counter("no_feedback"),
            timeouts: setup.counter("timeouts"),
        }
    }

    /// What to send, within the limits. `None` means zero.
    pub fn velocity(&self) -> Option<Velocity> {
        self.in_force.map(|(velocity, _)| velocity.clamped(&self.limits))
    }

    /// Sets the timers.
    pub fn start(&mut self, cx: &mut Context) -> bool {
        cx.every(self.repeat, self.limits.repeat);
        match self.in_force {
            Some((_, asked)) => cx.at(self.timeout, asked + self.limits.timeout),
            None => self.halt(cx),
        }
        self.in_force.is_none()
    }

    /// Takes a message if it is for `cmd_vel`. Without `feedback`, only zero is obeyed.
    pub fn on_message(&mut self, cx: &mut Context, message: &Message, feedback: bool) -> bool {
        if message.port() != self.cmd_vel {
            return false;
        }
        let expiry = message.time() + self.limits.timeout;
        match self.cmd_vel.read(cx, message).as_ref().and_then(Velocity::of) {
            None => {
                cx.count(self.refused);
                warn!("stopping the base: a command is malformed, or holds NaN or infinity");
            }
            Some(wanted) if wanted == Velocity::ZERO || self.stopping => {}
            Some(_) if cx.now() >= expiry || Some(message.time()) <= self.cut_off => {
                cx.count(self.stale);
                return false;
            }
            Some(_) if !feedback => {
                cx.count(self.no_feedback);
                warn!(
                    "refused to move a base that does not report its state; see `require_feedback`"
                );
            }
            Some(wanted) => {
                if wanted.clamped(&self.limits) != wanted {
                    cx.count(self.clamped);
                }
                self.in_force = Some((wanted, message.time()));
                cx.at(self.timeout, expiry);
                return true;
            }
        }
        self.halt(cx);
        true
    }

    /// Ends a command that has expired, and repeats one that has not.
    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> bool {
        let expired = self.in_force.is_some_and(|(_, at)| cx.now() >= at + self.limits.timeout);
        if expired {
            cx.count(self.timeouts);
            self.halt(cx);
        }
        expired || timer == self.repeat
    }

    /// Ends the command when an instance that is routed to `cmd_vel` has failed or is gone.
    pub fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> bool {
        if port != self.cmd_vel {
            return false;
        }
        let before = std::mem::replace(&mut self.failed_senders, peers.failed);
        let lost = peers.failed > before || peers.routed == 0;
        if lost {
            warn!("stopping the base: an instance that commands it has failed or is gone");
            self.cut_off = Some(cx.now());
            self.halt(cx);
        }
        lost
    }

    /// Ends the command.
    pub fn halt(&mut self, cx: &mut Context) {
        self.in_force = None;
        cx.cancel(self.timeout);
    }

    /// Ends the command, and obeys no other.
    pub fn stop(&mut self, cx: &mut Context) {
        self.stopping = true;
        self.halt(cx);
    }
}
