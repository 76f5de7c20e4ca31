//! The message types that plugins share, one module for each protobuf package.
//!
//! Those known from ROS keep its names, field names and scalar types, with fields numbered from 1
//! in the ROS order. Where ROS 1 and ROS 2 differ, they follow ROS 2.

#![forbid(unsafe_code)]

pub use prost;

/// A protobuf message that can be the type of a port. `robot-broker-build` implements it.
pub trait Typed: prost::Message + Default {
    /// The full name, such as `geometry_msgs.Twist`.
    const NAME: &'static str;
    /// An encoded `FileDescriptorSet` that holds the message and its imports.
    const DESCRIPTOR: &'static [u8];
}

include!(concat!(env!("OUT_DIR"), "/messages.rs"));

impl From<std::time::Duration> for builtin_interfaces::Time {
    /// From the time since 1970.
    fn from(time: std::time::Duration) -> Self {
        Self { sec: time.as_secs().try_into().unwrap_or(i32::MAX), nanosec: time.subsec_nanos() }
    }
}
