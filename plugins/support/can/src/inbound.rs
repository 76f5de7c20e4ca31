//! From the bus's frames to each device's packages.

use std::time::Duration;

use robot_broker_plugin::{Context, Counter, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use crate::{BusConfig, Crc, Event, Fault, Format, Frame, Id, Reassembler, StationConfig};

/// What a [`Station`](crate::Station) has received.
#[derive(Clone, Copy, Debug)]
pub enum Arrival<'a> {
    /// Any frame, whether or not it belongs to a channel, and when it reached the machine.
    Frame(&'a Frame, Time),
    /// A whole package with a right checksum.
    Package {
        /// The index of its channel.
        channel: usize,
        /// The device's number for the kind of content.
        message_type: u16,
        /// The content.
        content: &'a [u8],
        /// When its last frame reached the machine.
        time: Time,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stream {
    id: Id,
    format: Format,
    reassembler: Reassembler,
    /// When its latest frame was read, and when that had reached the machine.
    last_frame: Time,
    #[serde(default)]
    arrival: Time,
}

pub(crate) struct Inbound {
    pub streams: Vec<Stream>,
    pub timer: Timer,
    timer_set: bool,
    timeout: Duration,
    raw_ids: Vec<Id>,
    /// Whether frames with IDs that are not listed are only the traffic of a shared bus.
    expects_others: bool,
    counters: Counters,
}

struct Counters {
    frames: Counter,
    packages: Counter,
    unknown_id: Counter,
    other_frames: Counter,
    lost: Counter,
    reboots: Counter,
    noise: Counter,
    bad_crc: Counter,
    incomplete: Counter,
    timed_out: Counter,
    stray_pieces: Counter,
    duplicates: Counter,
}

impl Inbound {
    pub fn new(config: &StationConfig, setup: &mut Setup) -> Self {
        let streams = config.channels.iter().map(|channel| Stream {
            id: channel.rx_id,
            format: channel.format,
            reassembler: Reassembler::new(channel.format),
            last_frame: Time::default(),
            arrival: Time::default(),
        });
        Self {
            streams: streams.collect(),
            timer: setup.timer("package_timeout"),
            timer_set: false,
            timeout: config.package_timeout,
            raw_ids: config.raw_ids.clone(),
            // A serial adapter hands over what the kernel's filter would have held back.
            expects_others: (config.kernel_filter && config.bus != BusConfig::Routed)
                || (config.channels.is_empty() && config.raw_ids.is_empty()),
            counters: Counters {
                frames: setup.counter("rx_frames"),
                packages: setup.counter("rx_packages"),
                unknown_id: setup.counter("unknown_id"),
                other_frames: setup.counter("other_frames"),
                lost: setup.counter("lost"),
                reboots: setup.counter("reboots"),
                noise: setup.counter("noise"),
                bad_crc: setup.counter("bad_crc"),
                incomplete: setup.counter("incomplete"),
                timed_out: setup.counter("timed_out"),
                stray_pieces: setup.counter("stray_pieces"),
                duplicates: setup.counter("duplicates"),
            },
        }
    }

    /// Takes over the streams whose settings are unchanged.
    pub fn restore(&mut self, saved: Vec<Stream>) {
        for old in saved {
            let same = |new: &&mut Stream| (new.id, new.format) == (old.id, old.format);
            if let Some(stream) = self.streams.iter_mut().find(same) {
                *stream = old;
            }
        }
    }

    pub fn push(
        &mut self,
        cx: &mut Context,
        frame: &Frame,
        time: Time,
        arrive: &mut impl FnMut(&mut Context, Arrival),
    ) {
        cx.count(self.counters.frames);
        arrive(cx, Arrival::Frame(frame, time));
        let Some(channel) = self.streams.iter().position(|stream| stream.id == frame.id) else {
            let Counters { other_frames, unknown_id, .. } = self.counters;
            if !self.raw_ids.contains(&frame.id) {
                cx.count(if self.expects_others { other_frames } else { unknown_id });
            }
            return;
        };
        let stream = &mut self.streams[channel];
        (stream.last_frame, stream.arrival) = (cx.now(), time);
        let report = |event: Event| self.counters.report(cx, channel, time, event, arrive);
        stream.reassembler.push(frame, report);
        if stream.reassembler.is_waiting() && !std::mem::replace(&mut self.timer_set, true) {
            cx.after(self.timer, self.timeout);
        }
    }

    pub fn expire(&mut self, cx: &mut Context, arrive: &mut impl FnMut(&mut Context, Arrival)) {
        for (channel, stream) in self.streams.iter_mut().enumerate() {
            if cx.now() - stream.last_frame >= self.timeout {
                let time = stream.arrival;
                let report = |event: Event| self.counters.report(cx, channel, time, event, arrive);
                stream.reassembler.expire(report);
            }
        }
        let waiting = self.streams.iter().filter(|stream| stream.reassembler.is_waiting());
        let next = waiting.map(|stream| stream.last_frame + self.timeout).min();
        self.timer_set = next.is_some();
        if let Some(next) = next {
            cx.at(self.timer, next);
        }
    }

    /// A channel whose packages would pass another CRC, and that CRC.
    pub fn likely_crc(&self) -> Option<(usize, Crc)> {
        let mut streams = self.streams.iter().enumerate();
        streams.find_map(|(channel, stream)| Some((channel, stream.reassembler.likely_crc()?)))
    }
}

impl Counters {
    fn report(
        &self,
        cx: &mut Context,
        channel: usize,
        time: Time,
        event: Event,
        arrive: &mut impl FnMut(&mut Context, Arrival),
    ) {
        let counter = match event {
            Event::Package(message_type, content) => {
                arrive(cx, Arrival::Package { channel, message_type, content, time });
                self.packages
            }
            Event::Lost(count) => return cx.add(self.lost, count.into()),
            Event::Rebooted => self.reboots,
            Event::Fault(Fault::Noise) => self.noise,
            Event::Fault(Fault::Crc) => self.bad_crc,
            Event::Fault(Fault::Incomplete) => self.incomplete,
            Event::Fault(Fault::TimedOut) => self.timed_out,
            Event::Fault(Fault::StrayPiece) => self.stray_pieces,
            Event::Fault(Fault::Duplicate) => self.duplicates,
        };
        cx.count(counter);
    }
}
