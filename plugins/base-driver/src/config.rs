use std::time::Duration;

use robot_broker_drive::Limits;
use robot_broker_moma::{LinkConfig, type_number};
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `base_driver`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The top speed, in m/s.
    pub max_linear: f32,
    /// The top rate of turn, in rad/s.
    pub max_angular: f32,
    /// How long a command holds.
    pub timeout_ms: u32,
    /// How often the command in force is repeated, for the firmware's watchdog.
    pub repeat_ms: u32,
    /// How long the base may say nothing before it counts as silent.
    pub silence_ms: u32,
    /// Whether to command zero unless the base is reporting its state.
    pub require_feedback: bool,
    /// The type number of `moma.BaseVelocity`.
    pub command_type: u16,
    /// The type number of `moma.BaseState`.
    pub state_type: u16,
    /// The frame of the odometry's pose.
    pub frame_id: String,
    /// The frame of its twist.
    pub child_frame_id: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_linear: 1.0,
            max_angular: 2.0,
            timeout_ms: 500,
            repeat_ms: 50,
            silence_ms: 500,
            require_feedback: true,
            command_type: type_number::BASE_VELOCITY,
            state_type: type_number::BASE_STATE,
            frame_id: "odom".into(),
            child_frame_id: "base_link".into(),
        }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        setup.require_positive("max_linear", self.max_linear);
        setup.require_positive("max_angular", self.max_angular);
        setup.require_positive("timeout_ms", self.timeout_ms);
        setup.require_positive("repeat_ms", self.repeat_ms);
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits {
            max_linear: self.max_linear.into(),
            max_angular: self.max_angular.into(),
            timeout: Duration::from_millis(self.timeout_ms.into()),
            repeat: Duration::from_millis(self.repeat_ms.into()),
        }
    }

    pub(crate) fn link(&self) -> LinkConfig {
        let Self { command_type, state_type, silence_ms, .. } = *self;
        LinkConfig { device: "base", command_type, state_type, silence_ms }
    }
}
