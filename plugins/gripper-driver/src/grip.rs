//! Which command the gripper should have, and whether it has it. No I/O.

use robot_broker_moma::{GripperCommand, GripperState};
use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

/// A command's position and effort.
type Target = (f32, f32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grip {
    /// What the gripper last said that it was doing, and in which boot.
    confirmed: Option<(Target, u32)>,
    /// A command that it has yet to confirm, and when to give up on that.
    pending: Option<(Target, Time)>,
}

fn target(command: GripperCommand) -> Target {
    (command.position, command.max_effort)
}

impl Grip {
    pub fn ask(&mut self, command: GripperCommand, until: Time) {
        self.pending = Some((target(command), until));
    }

    pub fn pending(&self) -> Option<GripperCommand> {
        self.pending.map(|((position, max_effort), _)| GripperCommand { position, max_effort })
    }

    /// Gives up on a command that is out of time, and returns whether there was one.
    pub fn expire(&mut self, now: Time) -> bool {
        self.pending.take_if(|(_, until)| now >= *until).is_some()
    }

    /// What is safe to start from after a crash or a stop.
    pub fn without_pending(self) -> Self {
        Self { pending: None, ..self }
    }

    /// Takes a state in. If a reboot has made the gripper forget its grip, that is asked for again
    /// until `until`, and the result is true.
    pub fn observe(&mut self, state: &GripperState, until: Time) -> bool {
        if let Some(in_force) = state.target.map(target) {
            self.pending.take_if(|(wanted, _)| *wanted == in_force);
            self.confirmed = Some((in_force, state.boot_id));
            return false;
        }
        let Some((held, boot_id)) = &mut self.confirmed else { return false };
        let rebooted = std::mem::replace(boot_id, state.boot_id) != state.boot_id;
        if rebooted {
            self.pending.get_or_insert((*held, until));
        }
        rebooted
    }
}
