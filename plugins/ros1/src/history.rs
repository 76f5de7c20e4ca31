//! What a published topic has carried, for subscribers that come late. No I/O.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Beyond either, the source that has been quiet for longest is forgotten.
const MAX_SOURCES: usize = 64;
const MAX_EARLIER_BYTES: usize = 1 << 20;

/// In ROS, each publisher latches a message of its own. So does each output that is routed here.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct History {
    pub count: u32,
    /// The last message, with its length.
    #[serde(with = "serde_bytes")]
    pub last: Vec<u8>,
    /// The output that it came from.
    #[serde(default)]
    source: String,
    /// The last message of each other output, oldest first.
    #[serde(default)]
    earlier: Vec<(String, ByteBuf)>,
}

impl History {
    /// Takes `message`, and leaves a spare buffer in its place. Returns how many were forgotten.
    pub fn latch(&mut self, source: &str, message: &mut Vec<u8>) -> u64 {
        std::mem::swap(&mut self.last, message);
        let mut forgotten = 0;
        if self.source != source {
            let before = std::mem::replace(&mut self.source, source.into());
            self.earlier.retain(|(other, _)| other != source);
            // With no name there was none, or it is from a build that did not say whose it was.
            if !before.is_empty() {
                self.earlier.push((before, std::mem::take(message).into()));
            }
            while self.earlier.len() >= MAX_SOURCES
                || self.earlier.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()
                    > MAX_EARLIER_BYTES
            {
                self.earlier.remove(0);
                forgotten += 1;
            }
        }
        forgotten
    }

    /// In the order in which they were published.
    pub fn latched(&self) -> impl Iterator<Item = &[u8]> {
        self.earlier.iter().map(|(_, bytes)| bytes.as_slice()).chain([self.last.as_slice()])
    }
}
