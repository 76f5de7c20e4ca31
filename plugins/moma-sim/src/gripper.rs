//! The gripper: its firmware, and fingers that stay where they are without power. No I/O.

use robot_broker_moma::{GripperCommand, GripperState};
use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

/// The widest gap, in metres.
const STROKE: f32 = 0.08;
/// In metres a second.
const SPEED: f32 = 0.1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Gripper {
    position: f32,
    velocity: f32,
    stalled: bool,
    /// The position and effort in force.
    target: Option<(f32, f32)>,
    now: Time,
}

impl Default for Gripper {
    fn default() -> Self {
        Self { position: STROKE, velocity: 0.0, stalled: false, target: None, now: Time::default() }
    }
}

impl Gripper {
    pub fn boot(&mut self, now: Time) {
        *self = Self { position: self.position, now, ..Self::default() };
    }

    pub fn run(&mut self, now: Time, object_width: f32) {
        let reach = SPEED * (now - std::mem::replace(&mut self.now, now)).as_secs_f32();
        let Some((wanted, _)) = self.target else { return };
        let possible = wanted.clamp(object_width.min(self.position), STROKE);
        let gap = possible - self.position;
        if gap.abs() <= reach {
            (self.position, self.velocity, self.stalled) = (possible, 0.0, possible != wanted);
        } else {
            self.position += reach.copysign(gap);
            (self.velocity, self.stalled) = (SPEED.copysign(gap), false);
        }
    }

    /// Returns false if `command` is not finite.
    pub fn obey(&mut self, command: &GripperCommand) -> bool {
        let valid = command.position.is_finite() && command.max_effort.is_finite();
        if valid {
            self.target = Some((command.position, command.max_effort));
        }
        valid
    }

    pub fn state(&self, boot_id: u32) -> GripperState {
        let Self { position, velocity, stalled, .. } = *self;
        let target =
            self.target.map(|(position, max_effort)| GripperCommand { position, max_effort });
        let effort = target.filter(|_| stalled).map_or(0.0, |target| target.max_effort);
        GripperState { boot_id, position, velocity, effort, stalled, target }
    }
}
