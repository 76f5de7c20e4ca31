//! Whether the device is there and is understood, for the health and the `connected` output.

use std::time::Duration;

use robot_broker_plugin::messages::std_msgs::Bool;
use robot_broker_plugin::{Context, Health, Output, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use crate::Config;
use crate::link::Link;

/// How long a device may say only what matches nothing, as it does while it boots.
const BOOT: Duration = Duration::from_secs(1);
/// How many of the last bytes the health shows.
const SHOWN: usize = 48;

/// What crosses a swap.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// When the link last came up.
    pub opened: Time,
    /// The arrival of the latest good frame since then.
    heard: Option<Time>,
    /// The last bytes, and the length of the last read, for as long as no frame has been good.
    strange: Vec<u8>,
    strange_length: usize,
    complaint: Option<String>,
    connected: Option<bool>,
}

pub(crate) struct Presence {
    pub memory: Memory,
    pub silence: Timer,
    pub puzzle: Timer,
    limit: Option<Duration>,
    /// The sizes of the structs, for the health.
    sizes: String,
    connected: Output<Bool>,
    /// Whether the health that was last reported is `Ok`.
    well: bool,
}

impl Presence {
    pub fn new(config: &Config, sizes: String, setup: &mut Setup) -> Self {
        Self {
            memory: Memory::default(),
            silence: setup.timer("silence"),
            puzzle: setup.timer("puzzle"),
            limit: config.silence_ms.map(|ms| Duration::from_millis(ms.get().into())),
            sizes,
            connected: setup.port("connected").retained().output(),
            well: true,
        }
    }

    /// A reload may have changed the limit or the layouts, so both are judged anew.
    pub fn start(&mut self, cx: &mut Context) {
        if self.memory.complaint.is_some() && self.limit.is_none() && self.memory.strange.is_empty()
        {
            self.memory.complaint = None;
        }
        self.expect_frames(cx);
    }

    pub fn on_opened(&mut self, cx: &mut Context) {
        self.memory =
            Memory { opened: cx.now(), connected: self.memory.connected, ..Memory::default() };
        cx.cancel(self.puzzle);
        self.expect_frames(cx);
    }

    #[inline]
    pub fn on_good_frame(&mut self, cx: &mut Context, arrival: Time) {
        (self.memory.heard, self.memory.complaint) = (Some(arrival), None);
        self.memory.strange.clear();
        self.expect_frames(cx);
    }

    /// For bytes that have completed no good frame.
    pub fn on_other_bytes(&mut self, cx: &mut Context, bytes: &[u8]) {
        let Memory { heard: None, strange, strange_length, .. } = &mut self.memory else { return };
        *strange_length = bytes.len();
        strange.extend_from_slice(&bytes[bytes.len().saturating_sub(SHOWN)..]);
        strange.drain(..strange.len().saturating_sub(SHOWN));
        // Once said, it stands: each change of the health is logged.
        if cx.deadline(self.puzzle).is_none() && self.memory.complaint.is_none() {
            cx.after(self.puzzle, BOOT);
        }
    }

    pub fn on_timer(&mut self, cx: &Context, timer: Timer) {
        let Memory { opened, heard, strange, strange_length, complaint, .. } = &mut self.memory;
        let overdue = self.limit.filter(|limit| cx.now() >= heard.unwrap_or(*opened) + *limit);
        if !strange.is_empty() && (timer == self.puzzle || overdue.is_some()) {
            *complaint = Some(format!(
                "nothing from the device matches; check the baud rate, the framing and the layouts{}. \
                 It last sent {strange_length} bytes, and all ends with \"{}\"",
                self.sizes,
                strange.escape_ascii(),
            ));
        } else if let Some(limit) = overdue {
            *complaint = Some(format!("the device has sent no good frame for {limit:?}"));
        }
    }

    #[inline]
    pub fn report(&mut self, cx: &mut Context, link: &Link) {
        let trouble = link.why_down().or(self.memory.complaint.as_deref());
        let connected = trouble.is_none() && (self.limit.is_none() || self.memory.heard.is_some());
        if self.memory.connected.replace(connected) != Some(connected) {
            cx.publish(self.connected, &Bool { data: connected });
        }
        let health = trouble.map(Health::Unhealthy).or(link.warning().map(Health::Warning));
        if !(std::mem::replace(&mut self.well, health.is_none()) && health.is_none()) {
            cx.set_health(health.unwrap_or(Health::Ok));
        }
    }

    #[inline]
    fn expect_frames(&self, cx: &mut Context) {
        if let Some(limit) = self.limit {
            cx.at(self.silence, self.memory.heard.unwrap_or(self.memory.opened) + limit);
        }
    }
}
