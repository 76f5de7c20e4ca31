//! `base_driver`: velocity commands to a differential base, and odometry from it.

#![forbid(unsafe_code)]

mod config;
mod odometer;
mod velocity;

use std::time::Duration;

pub use config::Config;
use odometer::Odometer;
use robot_broker_moma::{BaseState, BaseVelocity, COMMAND_LIFE_MS, DeviceLink, Presence};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::geometry_msgs::{
    Point, Pose, PoseWithCovariance, Quaternion, Twist, TwistWithCovariance, Vector3,
};
use robot_broker_plugin::messages::{nav_msgs::Odometry, std_msgs::Header};
use robot_broker_plugin::{
    AtStop, Context, Counter, Input, Message, Output, Peers, Plugin, Port, Result, Saved, Setup,
    State, Time, Timer,
};
use serde::{Deserialize, Serialize};
use velocity::Velocity;

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct BaseDriver {
    config: Config,
    link: DeviceLink,
    odometer: Odometer,
    /// The motion in force, and when it was asked for.
    command: Option<(Velocity, Time)>,
    /// Whether the instance has said its last word, which must stay a zero.
    stopping: bool,
    failed_senders: u32,
    /// When a sender was last lost. Commands up to then may be its own, still on their way.
    cut_off: Option<Time>,
    cmd_vel: Input<Twist>,
    odom: Output<Odometry>,
    repeat: Timer,
    timeout: Timer,
    clamped: Counter,
    refused: Counter,
    stale: Counter,
    no_feedback: Counter,
    timeouts: Counter,
    reboots: Counter,
}

#[derive(Default, Serialize, Deserialize)]
struct Kept {
    odometer: Odometer,
    command: Option<(Velocity, Time)>,
    presence: Presence,
}

impl Plugin for BaseDriver {
    const NAME: &str = "base_driver";
    const EXAMPLE: &str = "(max_linear: 0.5, max_angular: 1.0)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            cmd_vel: setup.port("cmd_vel").motion(AtStop::Zero).input(),
            odom: setup.output("odom"),
            link: DeviceLink::new(config.link(), setup),
            config,
            odometer: Odometer::default(),
            command: None,
            stopping: false,
            failed_senders: 0,
            cut_off: None,
            repeat: setup.timer("repeat"),
            timeout: setup.timer("timeout"),
            clamped: setup.counter("clamped"),
            refused: setup.counter("refused"),
            stale: setup.counter("stale"),
            no_feedback: setup.counter("no_feedback"),
            timeouts: setup.counter("timeouts"),
            reboots: setup.counter("reboots"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let kept: Kept = saved.read(STATE_VERSION)?;
        self.odometer = kept.odometer;
        if saved.is_live() {
            (self.command, self.link.presence) = (kept.command, kept.presence);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.link.start(cx);
        cx.every(self.repeat, Duration::from_millis(self.config.repeat_ms.into()));
        match self.command {
            Some((_, asked)) => cx.at(self.timeout, self.expiry(asked)),
            None => self.halt(cx),
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let numbers = |s: &BaseState| [s.x, s.y, s.theta.into(), s.linear.into(), s.angular.into()];
        if message.port() == self.cmd_vel {
            self.obey(cx, message);
        } else if let Some(state) = self.link.read(cx, message, numbers) {
            self.track(cx, &state);
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if self.link.on_timer(cx, timer) && self.config.require_feedback {
            self.halt(cx);
        } else if self.command.is_some_and(|(_, asked)| cx.now() >= self.expiry(asked)) {
            cx.count(self.timeouts);
            self.halt(cx);
        } else if timer == self.repeat {
            self.send(cx);
        }
        Ok(())
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        if port == self.cmd_vel {
            let before = std::mem::replace(&mut self.failed_senders, peers.failed);
            if peers.failed > before || peers.routed == 0 {
                warn!("stopping the base: an instance that commands it has failed or is gone");
                self.cut_off = Some(cx.now());
                self.halt(cx);
            }
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        let kept =
            Kept { odometer: self.odometer, command: self.command, presence: self.link.presence };
        Some(State::new(STATE_VERSION, &kept))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.stopping = true;
        self.halt(cx);
        Ok(())
    }
}

impl BaseDriver {
    fn obey(&mut self, cx: &mut Context, message: &Message) {
        let Some(wanted) = self.cmd_vel.read(cx, message).as_ref().and_then(Velocity::of) else {
            cx.count(self.refused);
            warn!("stopping the base: a command is malformed, or holds NaN or infinity");
            return self.halt(cx);
        };
        if wanted == Velocity::ZERO || self.stopping {
            return self.halt(cx);
        }
        if cx.now() >= self.expiry(message.time()) || Some(message.time()) <= self.cut_off {
            return cx.count(self.stale);
        }
        if self.config.require_feedback && !matches!(self.link.presence, Presence::Heard(_)) {
            cx.count(self.no_feedback);
            warn!("refused to move a base that does not report its state; see `require_feedback`");
            return self.halt(cx);
        }
        if wanted.clamped(&self.config) != wanted {
            cx.count(self.clamped);
        }
        self.command = Some((wanted, message.time()));
        cx.at(self.timeout, self.expiry(message.time()));
        self.send(cx);
    }

    fn expiry(&self, asked: Time) -> Time {
        asked + Duration::from_millis(self.config.timeout_ms.into())
    }

    fn halt(&mut self, cx: &mut Context) {
        self.command = None;
        cx.cancel(self.timeout);
        self.send(cx);
    }

    fn send(&mut self, cx: &mut Context) {
        let command = self.command.map_or_else(BaseVelocity::default, |(velocity, _)| {
            let Velocity { linear, angular } = velocity.clamped(&self.config);
            let expires_ms = match (self.link.presence, self.odometer.uptime_ms()) {
                (Presence::Heard(heard), Some(uptime_ms)) => {
                    let since = (cx.now() - heard).as_millis() as u32;
                    uptime_ms.wrapping_add(since).wrapping_add(COMMAND_LIFE_MS).max(1)
                }
                _ => 0,
            };
            BaseVelocity { linear: linear as f32, angular: angular as f32, expires_ms }
        });
        self.link.send(cx, &command);
    }

    fn track(&mut self, cx: &mut Context, state: &BaseState) {
        if self.odometer.update(state) {
            cx.count(self.reboots);
            warn!("the base has rebooted; odometry goes on from where it was");
        }
        cx.checkpoint(STATE_VERSION, &Kept { odometer: self.odometer, ..Kept::default() });
        let odometer::Pose { x, y, theta } = self.odometer.pose;
        let (z, w) = (theta / 2.0).sin_cos();
        let pose = Pose {
            position: Some(Point { x, y, z: 0.0 }),
            orientation: Some(Quaternion { x: 0.0, y: 0.0, z, w }),
        };
        let twist = Twist {
            linear: Some(Vector3 { x: state.linear.into(), y: 0.0, z: 0.0 }),
            angular: Some(Vector3 { x: 0.0, y: 0.0, z: state.angular.into() }),
        };
        let stamp = Some(cx.unix_time().into());
        let odometry = Odometry {
            header: Some(Header { stamp, frame_id: self.config.frame_id.clone() }),
            child_frame_id: self.config.child_frame_id.clone(),
            pose: Some(PoseWithCovariance { pose: Some(pose), covariance: Vec::new() }),
            twist: Some(TwistWithCovariance { twist: Some(twist), covariance: Vec::new() }),
        };
        cx.publish(self.odom, &odometry);
    }
}
