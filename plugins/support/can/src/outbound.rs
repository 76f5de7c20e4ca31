//! From the lanes to the bus.

use std::collections::VecDeque;
use std::time::Duration;

use robot_broker_plugin::{Context, Counter, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use crate::bus::{Bus, Refusal};
use crate::lane::Lane;
use crate::{Frame, Outgoing, StationConfig};

/// No event tells when a full transmit queue has room, so it is tried at this interval.
const RETRY: Duration = Duration::from_millis(1);
/// A queue that has been full for this long is reported, and tried less often.
const STALL: Duration = Duration::from_millis(250);
const STALLED_RETRY: Duration = Duration::from_millis(20);
const ROUNDS_PER_TURN: usize = 256;
const MAX_RAW_FRAMES: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Queues {
    lanes: Vec<Lane>,
    /// Single frames, with their deadlines.
    raw: VecDeque<(Frame, Time)>,
    /// The queue whose turn it is; the raw frames come after the lanes.
    #[serde(skip)]
    turn: usize,
}

pub(crate) struct Outbound {
    pub queues: Queues,
    pub retry: Timer,
    full_since: Option<Time>,
    frames: Counter,
    packages: Counter,
    delayed: Counter,
    stale: Counter,
    dropped: Counter,
}

impl Outbound {
    pub fn new(config: &StationConfig, setup: &mut Setup) -> Self {
        let lanes = config.channels.iter().map(|channel| Lane::new(channel.tx_id, channel.format));
        Self {
            queues: Queues { lanes: lanes.collect(), ..Queues::default() },
            retry: setup.timer("retry"),
            full_since: None,
            frames: setup.counter("tx_frames"),
            packages: setup.counter("tx_packages"),
            delayed: setup.counter("tx_delayed"),
            stale: setup.counter("tx_stale"),
            dropped: setup.counter("tx_dropped"),
        }
    }

    /// Takes over the lanes whose settings are unchanged.
    pub fn restore(&mut self, saved: Queues) {
        for old in saved.lanes {
            let same = |lane: &&mut Lane| (lane.id, lane.format) == (old.id, old.format);
            if let Some(lane) = self.queues.lanes.iter_mut().find(same) {
                *lane = old;
            }
        }
        self.queues.raw = saved.raw;
    }

    pub fn has_room(&self, channel: Option<usize>) -> bool {
        match channel {
            Some(channel) => !self.queues.lanes[channel].is_full(),
            None => self.queues.raw.len() < MAX_RAW_FRAMES,
        }
    }

    pub fn is_stalled(&self, now: Time) -> bool {
        self.full_since.is_some_and(|since| now - since >= STALL)
    }

    pub fn push(&mut self, cx: &mut Context, channel: usize, package: Outgoing) {
        if !self.has_room(Some(channel)) {
            return cx.count(self.dropped);
        }
        add(cx, self.stale, self.queues.lanes[channel].push(package));
    }

    pub fn push_frame(&mut self, cx: &mut Context, frame: Frame, deadline: Time) {
        if !self.has_room(None) {
            return cx.count(self.dropped);
        }
        self.queues.raw.push_back((frame, deadline));
    }

    /// Sends what the bus takes, a frame from each queue in turn, so that a long package to one
    /// device does not hold up another's stop.
    pub fn pump(&mut self, cx: &mut Context, bus: &mut Bus) {
        self.expire(cx);
        let queues = self.queues.lanes.len() + 1;
        let (mut idle, mut sent) = (0, 0);
        let outcome = loop {
            if idle == queues {
                break Ok(());
            }
            if sent == ROUNDS_PER_TURN * queues {
                cx.after(self.retry, Duration::ZERO);
                break Ok(());
            }
            match self.send_one(cx, bus) {
                Ok(true) => (idle, sent) = (0, sent + 1),
                Ok(false) => idle += 1,
                Err(refusal) => break Err(refusal),
            }
            self.queues.turn = (self.queues.turn + 1) % queues;
        };
        if sent > 0 {
            cx.add(self.frames, sent as u64);
            self.full_since = None;
        }
        match outcome {
            Ok(()) => {}
            Err(Refusal::Full) => {
                if self.full_since.is_none() {
                    cx.count(self.delayed);
                    self.full_since = Some(cx.now());
                }
                let stalled = self.is_stalled(cx.now());
                cx.after(self.retry, if stalled { STALLED_RETRY } else { RETRY });
            }
            Err(Refusal::Down) => {
                let packages: u64 = self.queues.lanes.iter_mut().map(Lane::clear).sum();
                cx.add(self.dropped, packages + self.queues.raw.drain(..).count() as u64);
                self.full_since = None;
            }
        }
    }

    fn expire(&mut self, cx: &mut Context) {
        let now = cx.now();
        let before = self.queues.raw.len();
        self.queues.raw.retain(|(_, deadline)| now <= *deadline);
        add(cx, self.stale, (before - self.queues.raw.len()) as u64);
    }

    /// Sends a frame from the queue whose turn it is. Returns whether there was one.
    fn send_one(&mut self, cx: &mut Context, bus: &mut Bus) -> Result<bool, Refusal> {
        let Some(lane) = self.queues.lanes.get_mut(self.queues.turn) else {
            let Some((frame, _)) = self.queues.raw.front() else { return Ok(false) };
            bus.send(cx, frame)?;
            return Ok(self.queues.raw.pop_front().is_some());
        };
        add(cx, self.stale, lane.expire(cx.now()));
        let Some(frame) = lane.next_frame() else { return Ok(false) };
        bus.send(cx, frame)?;
        if lane.advance() {
            cx.count(self.packages);
        }
        Ok(true)
    }
}

fn add(cx: &mut Context, counter: Counter, amount: u64) {
    if amount > 0 {
        cx.add(counter, amount);
    }
}
