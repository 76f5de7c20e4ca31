//! What the drivers of a differential base share: the command in force, and odometry.

#![forbid(unsafe_code)]

mod commands;
mod pose;
mod velocity;

pub use commands::{Commands, Limits};
pub use pose::Pose;
pub use velocity::Velocity;
