//! From frames to the outputs.

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, MessageType, Output, Setup, Time};

use crate::layout::{Layout, Record};
use crate::wire::{Cut, Fault};
use crate::{Config, Frame, view};

pub(crate) struct Outputs {
    pub layouts: Vec<(String, Layout, Output)>,
    rx: Output<Frame>,
    record: Record,
    encoded: Vec<u8>,
    received: Counter,
    unmatched: Counter,
    bad_value: Counter,
    noise: Counter,
    bad_checksum: Counter,
    too_long: Counter,
    broken: Counter,
}

impl Outputs {
    pub fn new(config: &Config, types: &mut Vec<MessageType>, setup: &mut Setup) -> Self {
        let mut layouts = Vec::new();
        for (port, own) in &config.receive {
            let setting = format!("receive.{port}");
            if own.at_stop.is_some() {
                setup.error(&format!("{setting}.at_stop"), "`at_stop` is only for `send`", "");
            }
            if let Some(layout) = Layout::new(setup, &setting, port, own, types) {
                let output = setup.port(port).raw_output(&layout.message_type);
                layouts.push((port.clone(), layout, output));
            }
        }
        Self {
            layouts,
            rx: setup.output("rx"),
            record: Record::default(),
            encoded: Vec::new(),
            received: setup.counter("received"),
            unmatched: setup.counter("unmatched"),
            bad_value: setup.counter("bad_value"),
            noise: setup.counter("noise_bytes"),
            bad_checksum: setup.counter("bad_checksum"),
            too_long: setup.counter("too_long"),
            broken: setup.counter("broken"),
        }
    }

    /// Returns whether it was a good frame: one of a layout, or any where there are no layouts.
    #[inline]
    pub fn take(&mut self, cx: &mut Context, cut: Cut, time: Time) -> bool {
        match cut {
            Cut::Frame(frame) => return self.publish(cx, frame, time),
            Cut::Fault(Fault::Noise(bytes)) => cx.add(self.noise, bytes as u64),
            Cut::Fault(Fault::Checksum) => cx.count(self.bad_checksum),
            Cut::Fault(Fault::TooLong) => cx.count(self.too_long),
            Cut::Fault(Fault::Broken) => cx.count(self.broken),
            Cut::Empty => {}
        }
        false
    }

    #[inline]
    fn publish(&mut self, cx: &mut Context, frame: &[u8], time: Time) -> bool {
        cx.count(self.received);
        view::encode(frame, &mut self.encoded);
        cx.publish_bytes_at(self.rx, None, time, &self.encoded);
        let (mut matched, mut good) = (self.layouts.is_empty(), self.layouts.is_empty());
        for (port, layout, output) in &self.layouts {
            match layout.decode(frame, &mut self.record, &mut self.encoded) {
                None => continue,
                Some(Ok(())) => {
                    cx.publish_bytes_at(*output, None, time, &self.encoded);
                    good = true;
                }
                Some(Err(misfit)) => {
                    cx.count(self.bad_value);
                    warn!("published nothing on `{port}`: {}", layout.explain(misfit));
                }
            }
            matched = true;
        }
        if !matched {
            cx.count(self.unmatched);
        }
        good
    }
}
