use std::time::Duration;

use robot_broker_plugin::{Context, Health, Message, Ready, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use crate::bus::{Bus, BusState};
use crate::inbound::{Inbound, Stream};
use crate::outbound::{Outbound, Queues};
use crate::{Arrival, BusConfig, Crc, Format, Frame, Id, Outgoing};

/// The conversation with one device.
#[derive(Clone, Debug)]
pub struct Channel {
    /// The device's name, for messages to the user.
    pub name: String,
    /// The ID under which this station sends.
    pub tx_id: Id,
    /// The ID under which it receives.
    pub rx_id: Id,
    /// How packages look.
    pub format: Format,
}

/// What a [`Station`] is made from.
#[derive(Clone, Debug)]
pub struct StationConfig {
    /// The plugin's `bus` setting.
    pub bus: BusConfig,
    /// The devices.
    pub channels: Vec<Channel>,
    /// Whether the bus must carry CAN FD.
    pub fd: bool,
    /// Further IDs that are expected, and not reassembled.
    pub raw_ids: Vec<Id>,
    /// Whether the kernel holds back all other IDs.
    pub kernel_filter: bool,
    /// How long a half package waits for its next frame.
    pub package_timeout: Duration,
}

/// What crosses a swap.
#[derive(Debug, Serialize, Deserialize)]
pub struct StationState {
    bus: BusState,
    streams: Vec<Stream>,
    queues: Queues,
}

/// One end of a CAN bus inside a plugin, which passes its callbacks on. It declares its own timers
/// and counters, opens and reopens the bus, and sets the instance's health.
pub struct Station {
    channels: Vec<Channel>,
    bus: Bus,
    inbound: Inbound,
    outbound: Outbound,
    reported: Option<Condition>,
}

/// All that the health depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Condition {
    bus_changes: u64,
    stalled: bool,
    likely_crc: Option<(usize, Crc)>,
}

impl Station {
    /// Checks the setting `bus` and declares what the station needs.
    pub fn new(config: StationConfig, setup: &mut Setup) -> Self {
        Self {
            bus: Bus::new(&config, setup),
            inbound: Inbound::new(&config, setup),
            outbound: Outbound::new(&config, setup),
            channels: config.channels,
            reported: None,
        }
    }

    /// Half packages in both directions, and the packet numbers.
    pub fn save(&self) -> StationState {
        StationState {
            bus: self.bus.save(),
            streams: self.inbound.streams.clone(),
            queues: self.outbound.queues.clone(),
        }
    }

    /// Goes on from live state, unless that was for another bus.
    pub fn restore(&mut self, saved: StationState) {
        if self.bus.restore(saved.bus) {
            self.inbound.restore(saved.streams);
            self.outbound.restore(saved.queues);
        }
    }

    /// Opens the bus, or begins to wait for it. Sends no frame, since the start may yet fail.
    pub fn start(&mut self, cx: &mut Context) {
        self.bus.start(cx);
        self.report_health(cx);
    }

    /// Whether [`Self::send`] would take a package for `channel`, or [`Self::send_frame`] a frame
    /// for `None`. What comes when there is no room is dropped and counted.
    pub fn has_room(&self, channel: Option<usize>) -> bool {
        self.outbound.has_room(channel)
    }

    /// Sends a package now, or as soon as the bus takes it. While the bus is down it is dropped.
    pub fn send(&mut self, cx: &mut Context, channel: usize, package: Outgoing) {
        self.outbound.push(cx, channel, package);
        self.pump(cx);
    }

    /// Likewise for one frame, which is not sent after `deadline`.
    pub fn send_frame(&mut self, cx: &mut Context, frame: Frame, deadline: Time) {
        self.outbound.push_frame(cx, frame, deadline);
        self.pump(cx);
    }

    /// Sends what is waiting, if the bus takes it.
    pub fn pump(&mut self, cx: &mut Context) {
        self.outbound.pump(cx, &mut self.bus);
        self.report_health(cx);
    }

    /// Returns whether the message was for the station: a frame on a `Routed` bus.
    pub fn on_message(
        &mut self,
        cx: &mut Context,
        message: &Message,
        mut arrive: impl FnMut(&mut Context, Arrival),
    ) -> bool {
        let take =
            |cx: &mut Context, frame: &Frame, time| self.inbound.push(cx, frame, time, &mut arrive);
        let ours = self.bus.on_message(cx, message, take);
        if ours {
            self.report_health(cx);
        }
        ours
    }

    /// Reads a bounded number of frames.
    pub fn on_ready(
        &mut self,
        cx: &mut Context,
        ready: Ready,
        mut arrive: impl FnMut(&mut Context, Arrival),
    ) {
        self.receive(cx, Some(ready), &mut arrive);
        self.report_health(cx);
    }

    /// Ignores timers that are not the station's.
    pub fn on_timer(
        &mut self,
        cx: &mut Context,
        timer: Timer,
        mut arrive: impl FnMut(&mut Context, Arrival),
    ) {
        if timer == self.inbound.timer {
            // If the loop was late, the rest of a package may be waiting to be read.
            self.receive(cx, None, &mut arrive);
            self.inbound.expire(cx, &mut arrive);
        } else if timer == self.outbound.retry {
            self.outbound.pump(cx, &mut self.bus);
        } else {
            self.bus.on_timer(cx, timer);
        }
        self.report_health(cx);
    }

    fn receive(
        &mut self,
        cx: &mut Context,
        ready: Option<Ready>,
        arrive: &mut impl FnMut(&mut Context, Arrival),
    ) {
        self.bus.receive(cx, ready, |cx, frame, time| self.inbound.push(cx, frame, time, arrive));
    }

    fn report_health(&mut self, cx: &mut Context) {
        let condition = Condition {
            bus_changes: self.bus.changes(),
            stalled: self.outbound.is_stalled(cx.now()),
            likely_crc: self.inbound.likely_crc(),
        };
        if self.reported.replace(condition) == Some(condition) {
            return;
        }
        if let Some(why) = self.bus.why_down() {
            cx.set_health(Health::Unhealthy(why));
        } else if condition.stalled {
            cx.set_health(Health::Unhealthy(
                "the transmit queue stays full; check the cable, the termination and the bit rate",
            ));
        } else if let Some((channel, crc)) = condition.likely_crc {
            let Channel { name, format, .. } = &self.channels[channel];
            cx.set_health(Health::Unhealthy(&format!(
                "packages of `{name}` fail the {:?} CRC but pass {crc:?}; set `crc: {crc:?}`",
                format.crc
            )));
        } else {
            cx.set_health(self.bus.warning().map_or(Health::Ok, Health::Warning));
        }
    }
}
