use serde::{Deserialize, Serialize};

use crate::{MessageType, Report, Time};

/// All that a [`PluginHost`](crate::PluginHost) can reach: the router, a link to it, or a test.
///
/// The plugin host has checked every index, and that each port has the right direction.
pub trait Outside {
    /// Takes a message, or returns false because a `Backpressure` route is full. After false, the
    /// plugin host must get [`Command::Room`](crate::Command::Room) once there may be room.
    fn publish(&mut self, port: u32, time: Time, call: u64, payload: &[u8]) -> bool;
    /// Takes a message for which room was promised earlier.
    fn publish_promised(&mut self, port: u32, time: Time, call: u64, payload: &[u8]);
    /// How many messages of `size` bytes fit. An answer of 0 binds as a refused `publish` does.
    fn room(&mut self, port: u32, size: usize) -> u32;
    /// Stops or resumes delivery to an input.
    fn pause(&mut self, port: u32, paused: bool);
    /// Adds to a counter.
    fn count(&mut self, counter: u32, amount: u64);
    /// Stores the state that a restart begins from.
    fn checkpoint(&mut self, version: u32, bytes: &[u8]);
    /// What a [`Delivery::source`] stands for.
    fn source(&self, source: u32) -> Option<&Source>;
    /// Takes any other news.
    fn report(&mut self, report: Report);
}

/// A message on its way into an instance.
#[derive(Clone, Copy, Debug)]
pub struct Delivery<'a> {
    /// The input.
    pub port: u32,
    /// The output that it comes from.
    pub source: u32,
    /// When it was published.
    pub time: Time,
    /// Its number on that output.
    pub sequence: u64,
    /// Its call id, or 0.
    pub call: u64,
    /// The encoded message.
    pub payload: &'a [u8],
}

/// An output and its type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// `INSTANCE.PORT`.
    pub port: String,
    /// What it publishes.
    pub message_type: MessageType,
}
