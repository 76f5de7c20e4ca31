//! The messages of the mobile base and the gripper, and the [`DeviceLink`] that their drivers share.

#![forbid(unsafe_code)]

mod link;

pub use link::{DeviceLink, LinkConfig, Presence};
pub use moma::{BaseState, BaseVelocity, GripperCommand, GripperState, GripperStatus};

robot_broker_plugin::include_messages!();

/// The type numbers that hold unless the table gives others.
pub mod type_number {
    /// [`BaseVelocity`](crate::BaseVelocity).
    pub const BASE_VELOCITY: u16 = 1;
    /// [`BaseState`](crate::BaseState).
    pub const BASE_STATE: u16 = 2;
    /// [`GripperCommand`](crate::GripperCommand).
    pub const GRIPPER_COMMAND: u16 = 3;
    /// [`GripperState`](crate::GripperState).
    pub const GRIPPER_STATE: u16 = 4;
}

/// How long a command may wait on its way to the firmware.
pub const COMMAND_LIFE_MS: u32 = 200;
/// The furthest ahead that a valid `expires_ms` can be.
pub const EXPIRY_WINDOW_MS: u32 = 1000;
