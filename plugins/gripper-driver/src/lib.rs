//! `gripper_driver`: position and effort commands to a gripper, and the hand's state from it.
//!
//! Nothing here ever opens the hand by itself: no timeout, failure or shutdown sends a command.
//! The robot's stop sends one only to fingers that are on their way, to keep them where they are.

#![forbid(unsafe_code)]

mod config;
mod grip;

use std::time::Duration;

pub use config::Config;
use grip::Grip;
use robot_broker_moma::{DeviceLink, GripperCommand, GripperState, GripperStatus, Presence};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::{sensor_msgs::JointState, std_msgs::Header};
use robot_broker_plugin::{
    AtStop, Context, Counter, Input, Message, Output, Plugin, Result, Saved, Setup, State, Time,
    Timer,
};
use serde::{Deserialize, Serialize};

const STATE_VERSION: u32 = 1;
const REPEAT: Duration = Duration::from_millis(100);

/// The plugin.
pub struct GripperDriver {
    config: Config,
    link: DeviceLink,
    grip: Grip,
    /// When the robot's stop was latched, while it is.
    latched: Option<Time>,
    /// The command that has halted the fingers during this stop.
    halted_at: Option<GripperCommand>,
    reported: Option<GripperStatus>,
    command: Input<GripperCommand>,
    hand_state: Output<JointState>,
    status: Output<GripperStatus>,
    repeat: Timer,
    clamped: Counter,
    refused: Counter,
    stale: Counter,
    unconfirmed: Counter,
    stalls: Counter,
    regrips: Counter,
    halts: Counter,
}

#[derive(Default, Serialize, Deserialize)]
struct Kept {
    grip: Grip,
    presence: Presence,
}

impl Plugin for GripperDriver {
    const NAME: &str = "gripper_driver";
    const EXAMPLE: &str = "(max_position: 0.08, max_effort: 40.0)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            command: setup.port("command").motion(AtStop::Hold).input(),
            hand_state: setup.output("hand_state"),
            status: setup.port("status").retained().output(),
            link: DeviceLink::new(config.link(), setup),
            config,
            grip: Grip::default(),
            latched: None,
            halted_at: None,
            reported: None,
            repeat: setup.timer("repeat"),
            clamped: setup.counter("clamped"),
            refused: setup.counter("refused"),
            stale: setup.counter("stale"),
            unconfirmed: setup.counter("unconfirmed"),
            stalls: setup.counter("stalls"),
            regrips: setup.counter("regrips"),
            halts: setup.counter("halts"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let kept: Kept = saved.read(STATE_VERSION)?;
        self.grip = kept.grip.without_pending();
        if saved.is_live() {
            (self.grip, self.link.presence) = (kept.grip, kept.presence);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.link.start(cx);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let numbers = |s: &GripperState| {
            let target = s.target.unwrap_or_default();
            [s.position, s.velocity, s.effort, target.position, target.max_effort].map(f64::from)
        };
        if let Some(command) = self.command.read(cx, message) {
            self.obey(cx, command, self.expiry(message.time()));
        } else if let Some(state) = self.link.read(cx, message, numbers) {
            self.observe(cx, &state);
            if self.latched.is_some_and(|latched| message.time() >= latched) {
                self.halt(cx, &state);
            }
        }
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        (self.latched, self.halted_at) = (latched.then(|| cx.now()), None);
        if latched {
            self.grip = self.grip.without_pending();
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if !self.link.on_timer(cx, timer) {
            if self.grip.expire(cx.now()) {
                cx.count(self.unconfirmed);
                warn!("the gripper did not confirm a command within {} ms", self.config.timeout_ms);
            }
            self.send(cx);
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &Kept { grip: self.grip, presence: self.link.presence }))
    }
}

impl GripperDriver {
    fn expiry(&self, asked: Time) -> Time {
        asked + Duration::from_millis(self.config.timeout_ms.into())
    }

    fn obey(&mut self, cx: &mut Context, command: GripperCommand, until: Time) {
        if !(command.position.is_finite() && (0.0..f32::INFINITY).contains(&command.max_effort)) {
            cx.count(self.refused);
            return warn!("refused a command with NaN, infinity or a negative effort; holding");
        }
        if cx.now() >= until {
            return cx.count(self.stale);
        }
        let limited = self.config.limit(command);
        if limited.position != command.position || limited.max_effort < command.max_effort {
            cx.count(self.clamped);
        }
        self.grip.ask(limited, until);
        self.send(cx);
    }

    fn send(&mut self, cx: &mut Context) {
        if let Some(command) = self.grip.pending() {
            self.link.send(cx, &self.config.limit(command));
            cx.after(self.repeat, REPEAT);
        }
    }

    /// Keeps moving fingers where `state` has them. It must be from after the stop: they may have
    /// closed on something since an older one, and going back there would drop it.
    fn halt(&mut self, cx: &mut Context, state: &GripperState) {
        let Some(target) = state.target else { return };
        let under_way = state.velocity != 0.0 && !state.stalled && !self.is_near(state, target);
        if under_way && self.halted_at != Some(target) && self.grip.pending().is_none() {
            let here = self.config.limit(GripperCommand { position: state.position, ..target });
            self.halted_at = Some(here);
            cx.count(self.halts);
            self.grip.ask(here, self.expiry(cx.now()));
            self.send(cx);
        }
    }

    fn is_near(&self, state: &GripperState, target: GripperCommand) -> bool {
        (target.position - state.position).abs() <= self.config.tolerance
    }

    fn observe(&mut self, cx: &mut Context, state: &GripperState) {
        let before = self.grip.without_pending();
        let rebooted = self.grip.observe(state, self.expiry(cx.now()));
        if rebooted && self.latched.is_some() {
            self.grip = self.grip.without_pending();
            warn!("the gripper has rebooted while the stop is latched; its grip is not restored");
        } else if rebooted {
            cx.count(self.regrips);
            warn!("the gripper has rebooted; restoring its grip");
            self.send(cx);
        }
        if self.grip.without_pending() != before {
            cx.checkpoint(STATE_VERSION, &Kept { grip: self.grip, ..Kept::default() });
        }
        let near = |target| self.is_near(state, target);
        let status =
            GripperStatus { stalled: state.stalled, reached: state.target.is_some_and(near) };
        let before = self.reported.replace(status);
        if before != Some(status) {
            cx.publish(self.status, &status);
            if status.stalled && before.is_some_and(|before| !before.stalled) {
                cx.count(self.stalls);
            }
        }
        let joint = JointState {
            header: Some(Header { stamp: Some(cx.unix_time().into()), frame_id: String::new() }),
            name: vec![self.config.joint.clone()],
            position: vec![state.position.into()],
            velocity: vec![state.velocity.into()],
            effort: vec![state.effort.into()],
        };
        cx.publish(self.hand_state, &joint);
    }
}
