//! Takes a link's events: cuts its bytes into frames, and tells the outputs and the presence.

use std::time::Duration;

use robot_broker_plugin::{Context, Setup, Time, Timer};

use crate::Config;
use crate::config::Framing;
use crate::deframer::Deframer;
use crate::link::Event;
use crate::outputs::Outputs;
use crate::presence::Presence;
use crate::wire::{Cut, Fault, Wire};

pub(crate) struct Receiver {
    pub wire: Wire,
    pub deframer: Deframer,
    pub presence: Presence,
    /// The link has come up, and the device has yet to be greeted.
    pub greeting_due: bool,
    pub gap: Timer,
    /// Only a framing with no delimiter needs the time to find its way back.
    max_gap: Option<Duration>,
    outputs: Outputs,
}

impl Receiver {
    pub fn new(
        config: &Config,
        wire: Wire,
        outputs: Outputs,
        presence: Presence,
        setup: &mut Setup,
    ) -> Self {
        let counts_bytes = matches!(config.framing, Framing::Fixed { .. } | Framing::Length { .. });
        Self {
            wire,
            deframer: Deframer::default(),
            presence,
            greeting_due: false,
            gap: setup.timer("gap"),
            max_gap: counts_bytes.then(|| Duration::from_millis(config.gap_ms.get().into())),
            outputs,
        }
    }

    /// Returns whether it brought a good frame.
    #[inline]
    pub fn on_event(&mut self, cx: &mut Context, event: Event) -> bool {
        let (bytes, time) = match event {
            Event::Bytes(bytes, time) | Event::Datagram(bytes, time) => (bytes, time),
            Event::Truncated => {
                return self.outputs.take(cx, Cut::Fault(Fault::TooLong), Time::default());
            }
            Event::Opened => {
                self.give_up(cx);
                self.presence.on_opened(cx);
                self.greeting_due = true;
                return false;
            }
        };
        let mut latest = None;
        self.deframer.push(&self.wire, bytes, time, |cut, time| {
            latest = self.outputs.take(cx, cut, time).then_some(time).or(latest);
        });
        match latest {
            Some(arrival) => self.presence.on_good_frame(cx, arrival),
            None => self.presence.on_other_bytes(cx, bytes),
        }
        match (event, self.max_gap) {
            _ if self.deframer.is_empty() => {}
            (Event::Datagram(..), _) => return self.give_up(cx) || latest.is_some(),
            (_, Some(gap)) => cx.after(self.gap, gap),
            _ => {}
        }
        latest.is_some()
    }

    /// Ends the half frame, if there is one. Returns whether that freed a good frame.
    pub fn give_up(&mut self, cx: &mut Context) -> bool {
        let mut latest = None;
        self.deframer.finish(&self.wire, |cut, time| {
            latest = self.outputs.take(cx, cut, time).then_some(time).or(latest);
        });
        latest.inspect(|arrival| self.presence.on_good_frame(cx, *arrival)).is_some()
    }
}
