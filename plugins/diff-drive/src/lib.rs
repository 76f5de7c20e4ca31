//! `diff_drive`: a velocity to wheel speeds, and encoder ticks to odometry.

#![forbid(unsafe_code)]

mod config;
mod odometer;
mod wheels;

pub use config::Config;
pub use diff_drive::{Ticks, Wheels};
use odometer::Odometer;
use robot_broker_drive::{Commands, Velocity};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_plugin::{
    Context, Counter, Health, Input, Message, Output, Peers, Plugin, Port, Result, Saved, Setup,
    State, Time, Timer,
};
use serde::{Deserialize, Serialize};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct DiffDrive {
    config: Config,
    commands: Commands,
    odometer: Odometer,
    wheels: Output<Wheels>,
    /// With `ticks_per_turn`, which is the last of the three.
    encoders: Option<(Input<Ticks>, Output<Odometry>, f64)>,
    silence: Timer,
    resets: Counter,
}

#[derive(Serialize, Deserialize)]
struct Kept {
    odometer: Odometer,
    command: Option<(Velocity, Time)>,
}

impl Plugin for DiffDrive {
    const NAME: &str = "diff_drive";
    const EXAMPLE: &str = "(wheel_radius: 0.05, wheel_separation: 0.3, ticks_per_turn: 1024)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            commands: Commands::new(config.limits(), setup),
            odometer: Odometer::default(),
            wheels: setup.output("wheels"),
            encoders: config
                .ticks_per_turn
                .map(|per_turn| (setup.input("ticks"), setup.output("odom"), per_turn)),
            silence: setup.timer("silence"),
            resets: setup.counter("resets"),
            config,
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let kept: Kept = saved.read(STATE_VERSION)?;
        self.odometer = kept.odometer;
        self.commands.in_force = kept.command.filter(|_| saved.is_live());
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.watch_encoders(cx);
        if self.commands.start(cx) {
            self.send(cx);
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let may_move = !(self.config.require_feedback && self.is_silent(cx));
        if self.commands.on_message(cx, message, may_move) {
            self.send(cx);
        } else if let Some((ticks, odom, per_turn)) = self.encoders
            && let Some(Ticks { left, right }) = ticks.read(cx, message)
        {
            let time = message.time();
            if self.odometer.update([left, right], time, per_turn, &self.config) {
                cx.count(self.resets);
                warn!(
                    "the encoders jumped to {left} and {right}, as at a reset; odometry goes on from \
                     where it was. If this recurs, check `counter_bits` and `ticks_per_turn`"
                );
            }
            cx.checkpoint(STATE_VERSION, &Kept { odometer: self.odometer, command: None });
            let Odometer { pose, velocity, .. } = self.odometer;
            let Config { frame_id, child_frame_id, .. } = &self.config;
            let stamp = cx.unix_time().saturating_sub(cx.now() - time);
            cx.publish_at(odom, time, &pose.odometry(velocity, stamp, frame_id, child_frame_id));
            self.watch_encoders(cx);
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.silence {
            self.watch_encoders(cx);
        }
        if self.commands.on_timer(cx, timer) || timer == self.silence {
            self.send(cx);
        }
        Ok(())
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        if self.commands.on_peers(cx, port, peers) {
            self.send(cx);
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        let kept = Kept { odometer: self.odometer, command: self.commands.in_force };
        Some(State::new(STATE_VERSION, &kept))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.commands.stop(cx);
        self.send(cx);
        Ok(())
    }
}

impl DiffDrive {
    fn is_silent(&self, cx: &Context) -> bool {
        let overdue = |heard: Time| cx.now() >= heard + self.config.silence();
        self.encoders.is_some() && self.odometer.heard().is_none_or(overdue)
    }

    fn watch_encoders(&mut self, cx: &mut Context) {
        if self.is_silent(cx) {
            cx.set_health(Health::Unhealthy("no ticks are arriving from the encoders"));
            if self.config.require_feedback {
                self.commands.halt(cx);
            }
        } else if let Some(heard) = self.odometer.heard().filter(|_| self.encoders.is_some()) {
            cx.set_health(Health::Ok);
            cx.at(self.silence, heard + self.config.silence());
        }
    }

    fn send(&self, cx: &mut Context) {
        let speeds =
            self.commands.velocity().map(|velocity| wheels::speeds(velocity, &self.config));
        cx.publish(self.wheels, &speeds.unwrap_or_default());
    }
}
