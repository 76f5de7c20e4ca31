//! ROS messages for plugins, with no ROS installed.
//!
//! A [`Spec`] is a ROS definition, read from a `.msg` file or derived from a protobuf descriptor. A
//! [`Codec`] pairs one with a protobuf message by field names, and converts the bytes both ways.
//! A [`Library`] finds both halves from the names in a table. ROS 2 adds one step: [`ToCdr`] and
//! [`FromCdr`].

#![forbid(unsafe_code)]

mod cdr;
mod codec;
mod derive;
mod from_ros;
mod generate;
mod library;
mod parse;
mod scalar;
mod spec;
mod standard;
mod to_ros;

pub use cdr::{FromCdr, ToCdr};
pub use codec::{Codec, Malformed};
pub use library::{Bridge, Library, Service};
pub use spec::Spec;

/// Why a definition cannot be used, in words for the user.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Definitions nest no deeper, which also ends one that contains itself.
const MAX_DEPTH: usize = 32;
