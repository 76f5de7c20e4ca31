use robot_broker_moma::{GripperCommand, LinkConfig, type_number};
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `gripper_driver`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The narrowest gap, in metres.
    pub min_position: f32,
    /// The widest gap, in metres.
    pub max_position: f32,
    /// The most force, in newtons.
    pub max_effort: f32,
    /// The force for a command that names none.
    pub default_effort: f32,
    /// How close to its target counts as reached, in metres.
    pub tolerance: f32,
    /// How long a new command is repeated while the gripper does not confirm it.
    pub timeout_ms: u32,
    /// How long the gripper may say nothing before it counts as silent.
    pub silence_ms: u32,
    /// The type number of `moma.GripperCommand`.
    pub command_type: u16,
    /// The type number of `moma.GripperState`.
    pub state_type: u16,
    /// The joint's name in `hand_state`.
    pub joint: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            min_position: 0.0,
            max_position: 0.08,
            max_effort: 40.0,
            default_effort: 20.0,
            tolerance: 0.001,
            timeout_ms: 500,
            silence_ms: 500,
            command_type: type_number::GRIPPER_COMMAND,
            state_type: type_number::GRIPPER_STATE,
            joint: "gripper".into(),
        }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        let range = self.max_position - self.min_position;
        if !(range > 0.0 && range.is_finite()) {
            let message = "`max_position` must be finite and above `min_position`";
            setup.error("max_position", message, "both are the gap between the fingers, in metres");
        }
        setup.require_positive("max_effort", self.max_effort);
        setup.require_positive("default_effort", self.default_effort);
        setup.require_positive("tolerance", self.tolerance);
        setup.require_positive("timeout_ms", self.timeout_ms);
    }

    pub(crate) fn link(&self) -> LinkConfig {
        let Self { command_type, state_type, silence_ms, .. } = *self;
        LinkConfig { device: "gripper", command_type, state_type, silence_ms }
    }

    /// `command` within the limits. Its effort is never 0, which would let go.
    pub(crate) fn limit(&self, command: GripperCommand) -> GripperCommand {
        let effort =
            if command.max_effort > 0.0 { command.max_effort } else { self.default_effort };
        GripperCommand {
            position: command.position.clamp(self.min_position, self.max_position),
            max_effort: effort.min(self.max_effort),
        }
    }
}
