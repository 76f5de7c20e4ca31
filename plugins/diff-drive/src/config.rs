use std::time::Duration;

use robot_broker_drive::Limits;
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `diff_drive`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// In metres. It must be given.
    pub wheel_radius: f64,
    /// Between the wheels' centres, in metres. It must be given.
    pub wheel_separation: f64,
    /// What an encoder counts in one turn of its wheel. Without it there is no odometry.
    pub ticks_per_turn: Option<f64>,
    /// The width of the encoders' counters, at which they wrap.
    pub counter_bits: u32,
    /// What the controller takes for a wheel speed of 1 rad/s.
    pub speed_scale: f64,
    /// Whether the left wheel's speeds and ticks are negative when the robot goes forward.
    pub invert_left: bool,
    /// Likewise for the right wheel.
    pub invert_right: bool,
    /// The top speed, in m/s.
    pub max_linear: f64,
    /// The top rate of turn, in rad/s.
    pub max_angular: f64,
    /// The top speed of a wheel, in rad/s. Both are slowed alike, which keeps the curve.
    pub max_wheel_speed: Option<f64>,
    /// How long a command holds.
    pub timeout_ms: u32,
    /// How often the command in force is repeated, for the controller's watchdog.
    pub repeat_ms: u32,
    /// How long the encoders may say nothing before they count as silent.
    pub silence_ms: u32,
    /// With `ticks_per_turn`: whether to command zero unless ticks are arriving.
    pub require_feedback: bool,
    /// The frame of the odometry's pose.
    pub frame_id: String,
    /// The frame of its twist.
    pub child_frame_id: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            wheel_radius: 0.0,
            wheel_separation: 0.0,
            ticks_per_turn: None,
            counter_bits: 32,
            speed_scale: 1.0,
            invert_left: false,
            invert_right: false,
            max_linear: 1.0,
            max_angular: 2.0,
            max_wheel_speed: None,
            timeout_ms: 500,
            repeat_ms: 50,
            silence_ms: 500,
            require_feedback: true,
            frame_id: "odom".into(),
            child_frame_id: "base_link".into(),
        }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        for (setting, value) in [
            ("wheel_radius", self.wheel_radius),
            ("wheel_separation", self.wheel_separation),
            ("ticks_per_turn", self.ticks_per_turn.unwrap_or(1.0)),
            ("speed_scale", self.speed_scale),
            ("max_linear", self.max_linear),
            ("max_angular", self.max_angular),
            ("max_wheel_speed", self.max_wheel_speed.unwrap_or(1.0)),
            ("timeout_ms", self.timeout_ms.into()),
            ("repeat_ms", self.repeat_ms.into()),
            ("silence_ms", self.silence_ms.into()),
        ] {
            setup.require_positive(setting, value);
        }
        if !(8..=64).contains(&self.counter_bits) {
            let help = "give the width of the firmware's variable, such as 16 for an `int16_t`";
            setup.error("counter_bits", "a counter has 8 to 64 bits", help);
        }
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits {
            max_linear: self.max_linear,
            max_angular: self.max_angular,
            timeout: Duration::from_millis(self.timeout_ms.into()),
            repeat: Duration::from_millis(self.repeat_ms.into()),
        }
    }

    pub(crate) fn silence(&self) -> Duration {
        Duration::from_millis(self.silence_ms.into())
    }

    /// For the left wheel and the right: 1, or -1 if it is inverted.
    pub(crate) fn signs(&self) -> [f64; 2] {
        [self.invert_left, self.invert_right].map(|inverted| if inverted { -1.0 } else { 1.0 })
    }
}
