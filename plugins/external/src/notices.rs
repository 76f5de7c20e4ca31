//! A socket beside the standard streams, on which the program learns of the robot's stop and of
//! callers that are gone, and can latch the stop.
//!
//! It is apart from them so that nothing waits behind messages, and so that a program that knows
//! nothing of it sees no new kind of line. What such a program leaves unread is bounded.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use robot_broker_plugin::{CallId, Context, Time};
use serde_json::json;

use crate::pipes::{Feed, Lines};
use crate::protocol::MAX_REQUESTS;

const MAX_LINE_BYTES: usize = 4096;

/// What a program has to know of the stop. It outlives one run of the program.
#[derive(Default)]
pub(crate) struct Latch {
    pub latched: bool,
    /// When it last changed, if it has.
    pub changed: Option<Time>,
    /// For each motion input, the time of the latest stop. Older messages must not be obeyed.
    pub stale_before: BTreeMap<String, Time>,
}

pub(crate) struct Notices {
    pub from_program: Lines,
    to_program: Feed,
    pub owes_latch: bool,
    abandoned: VecDeque<CallId>,
}

impl Notices {
    /// Also returns the program's end.
    pub fn new(cx: &mut Context) -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) = UnixStream::pair()?;
        let [read, write] = [ours.try_clone()?, ours].map(OwnedFd::from);
        let notices = Self {
            from_program: Lines::over(cx, "notices in", read.into(), MAX_LINE_BYTES)?,
            to_program: Feed::over(cx, "notices out", write.into())?,
            owes_latch: true,
            abandoned: VecDeque::new(),
        };
        Ok((notices, theirs.into()))
    }

    pub fn abandon(&mut self, calls: VecDeque<CallId>) {
        self.abandoned.extend(calls);
        self.abandoned.drain(..self.abandoned.len().saturating_sub(MAX_REQUESTS));
    }

    /// Writes what is owed, as far as there is room.
    pub fn write(&mut self, cx: &mut Context, latch: &Latch) {
        self.to_program.write(cx);
        while !self.to_program.is_blocked() {
            let line = if std::mem::take(&mut self.owes_latch) {
                let Latch { latched, changed: Some(time), stale_before } = latch else { continue };
                json!({"latched": latched, "time_ns": time, "stale_before": stale_before})
            } else if let Some(call) = self.abandoned.pop_front() {
                json!({"abandoned": call.0.to_string()})
            } else {
                return;
            };
            self.to_program.push(None, &line.to_string());
            self.to_program.write(cx);
        }
    }
}
