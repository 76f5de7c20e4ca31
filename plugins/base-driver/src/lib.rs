//! `base_driver`: velocity commands to a differential base, and odometry from it.

#![forbid(unsafe_code)]

mod config;
mod odometer;

pub use config::Config;
use odometer::Odometer;
use robot_broker_drive::{Commands, Velocity};
use robot_broker_moma::{BaseState, BaseVelocity, COMMAND_LIFE_MS, DeviceLink, Presence};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_plugin::{
    Context, Counter, Message, Output, Peers, Plugin, Port, Result, Saved, Setup, State, Time,
    Timer,
};
use serde::{Deserialize, Serialize};

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct BaseDriver {
    config: Config,
    link: DeviceLink,
    odometer: Odometer,
    commands: Commands,
    odom: Output<Odometry>,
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
            commands: Commands::new(config.limits(), setup),
            odom: setup.output("odom"),
            link: DeviceLink::new(config.link(), setup),
            config,
            odometer: Odometer::default(),
            reboots: setup.counter("reboots"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let kept: Kept = saved.read(STATE_VERSION)?;
        self.odometer = kept.odometer;
        if saved.is_live() {
            (self.commands.in_force, self.link.presence) = (kept.command, kept.presence);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.link.start(cx);
        if self.commands.start(cx) {
            self.send(cx);
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let numbers = |s: &BaseState| [s.x, s.y, s.theta.into(), s.linear.into(), s.angular.into()];
        let heard = matches!(self.link.presence, Presence::Heard(_));
        if self.commands.on_message(cx, message, heard || !self.config.require_feedback) {
            self.send(cx);
        } else if let Some(state) = self.link.read(cx, message, numbers) {
            self.track(cx, &state);
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if self.link.on_timer(cx, timer) && self.config.require_feedback {
            self.commands.halt(cx);
            self.send(cx);
        } else if self.commands.on_timer(cx, timer) {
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
        let kept = Kept {
            odometer: self.odometer,
            command: self.commands.in_force,
            presence: self.link.presence,
        };
        Some(State::new(STATE_VERSION, &kept))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.commands.stop(cx);
        self.send(cx);
        Ok(())
    }
}

impl BaseDriver {
    fn send(&mut self, cx: &mut Context) {
        let command = self.commands.velocity().map_or_else(BaseVelocity::default, |velocity| {
            let Velocity { linear, angular } = velocity;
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
        let velocity = Velocity { linear: state.linear.into(), angular: state.angular.into() };
        let Config { frame_id, child_frame_id, .. } = &self.config;
        let odometry =
            self.odometer.pose.odometry(velocity, cx.unix_time(), frame_id, child_frame_id);
        cx.publish(self.odom, &odometry);
    }
}
