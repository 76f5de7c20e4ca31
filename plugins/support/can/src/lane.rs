//! What waits to be sent under one CAN ID. No I/O.

use std::collections::VecDeque;

use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

use crate::{Format, Frame, Id};

/// With this many packages waiting, the lane asks for no more.
const MAX_WAITING: usize = 32;

/// A package to send.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing<'a> {
    /// The device's number for the kind of content.
    pub message_type: u16,
    /// At most [`MAX_CONTENT`](crate::MAX_CONTENT) bytes.
    pub content: &'a [u8],
    /// It is not begun after this.
    pub deadline: Time,
    /// A setpoint is worse late than never. It is not finished after its deadline either, and it
    /// takes the place of a waiting one of its type.
    pub setpoint: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Waiting {
    message_type: u16,
    content: Vec<u8>,
    deadline: Time,
    setpoint: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lane {
    pub id: Id,
    pub format: Format,
    /// Numbers are given out when a package begins, so that dropped ones leave no gap.
    number: u16,
    /// The rest of the package in hand.
    frames: VecDeque<Frame>,
    begun: bool,
    deadline: Time,
    setpoint: bool,
    waiting: VecDeque<Waiting>,
}

impl Lane {
    pub fn new(id: Id, format: Format) -> Self {
        Self {
            id,
            format,
            number: 0,
            frames: VecDeque::new(),
            begun: false,
            deadline: Time::default(),
            setpoint: false,
            waiting: VecDeque::new(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_WAITING
    }

    /// Adds a package, and returns how many it supersedes.
    pub fn push(&mut self, package: Outgoing) -> u64 {
        if self.frames.is_empty() {
            self.take_in_hand(package);
            return 0;
        }
        let Outgoing { message_type, content, deadline, setpoint } = package;
        let before = self.waiting.len();
        self.waiting.retain(|old| !(setpoint && old.setpoint && old.message_type == message_type));
        let superseded = before - self.waiting.len();
        self.waiting.push_back(Waiting {
            message_type,
            content: content.into(),
            deadline,
            setpoint,
        });
        superseded as u64
    }

    /// Drops what is too old to send next, and returns how many packages that was.
    pub fn expire(&mut self, now: Time) -> u64 {
        let mut dropped = 0;
        while !self.frames.is_empty() && now > self.deadline && (self.setpoint || !self.begun) {
            self.frames.clear();
            self.refill();
            dropped += 1;
        }
        dropped
    }

    /// Drops everything, and returns how many packages that was.
    pub fn clear(&mut self) -> u64 {
        let dropped = self.waiting.len() + usize::from(!self.frames.is_empty());
        self.frames.clear();
        self.waiting.clear();
        dropped as u64
    }

    pub fn next_frame(&self) -> Option<&Frame> {
        self.frames.front()
    }

    /// The bus has taken the next frame. Returns whether that finished a package.
    pub fn advance(&mut self) -> bool {
        if !std::mem::replace(&mut self.begun, true) {
            self.number = self.number.wrapping_add(1);
        }
        self.frames.pop_front();
        let finished = self.frames.is_empty();
        if finished {
            self.refill();
        }
        finished
    }

    fn refill(&mut self) {
        if let Some(Waiting { message_type, content, deadline, setpoint }) =
            self.waiting.pop_front()
        {
            self.take_in_hand(Outgoing { message_type, content: &content, deadline, setpoint });
        }
    }

    fn take_in_hand(&mut self, package: Outgoing) {
        (self.begun, self.deadline, self.setpoint) = (false, package.deadline, package.setpoint);
        let keep = |frame| self.frames.push_back(frame);
        self.format.emit(self.id, self.number, package.message_type, package.content, keep);
    }
}
