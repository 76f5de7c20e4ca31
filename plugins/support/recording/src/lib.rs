//! Recordings: MCAP files in LZ4 chunks, with indexes, and with each type's protobuf schema. A
//! channel's topic is the output's `INSTANCE.PORT`. Both halves block, so keep them off the loop.

#![forbid(unsafe_code)]

mod reader;
mod writer;

use std::time::Duration;

pub use reader::{Entry, Reader};
pub use writer::Writer;

/// The version of these conventions, stored under `format` in the metadata record `robot-broker`.
pub const FORMAT: u32 = 1;

/// Flush at least this often, and a crash costs no more.
pub const FLUSH_PERIOD: Duration = Duration::from_millis(500);

const METADATA: &str = "robot-broker";
const ENCODING: &str = "protobuf";

/// An output, and the type that it had.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Channel {
    /// `INSTANCE.PORT`.
    pub port: String,
    /// The message's full name.
    pub message: String,
    /// An encoded `FileDescriptorSet` that holds it.
    pub descriptor: Vec<u8>,
}

/// Why a recording cannot be written or read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The system refused.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// It is no MCAP, or damaged.
    #[error(transparent)]
    Mcap(#[from] mcap::McapError),
    /// A later release wrote it.
    #[error("it has format {0}, and this build reads format {FORMAT}; upgrade the broker")]
    Newer(String),
}
