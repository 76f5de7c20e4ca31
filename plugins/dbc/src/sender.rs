//! From the inputs to `can_tx`, once or at a cycle time.

use std::collections::BTreeMap;
use std::time::Duration;

use robot_broker_can::{Frame, can, view};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::protobuf::Broken;
use robot_broker_plugin::{
    Context, Counter, Input, Message, MessageType, Output, Setup, Time, Timer,
};

use crate::Config;
use crate::layout::{Layout, Refusal};

/// By port: the frame that is being repeated, and when it goes stale. It crosses a swap.
pub(crate) type Held = BTreeMap<String, (Frame, Time)>;

struct Port {
    name: String,
    layout: Layout,
    input: Input,
    cycle: Option<Cycle>,
}

struct Cycle {
    period: Duration,
    life: Duration,
    timer: Timer,
    held: Option<(Frame, Time)>,
}

pub(crate) struct Sender {
    ports: Vec<Port>,
    tx: Output<can::Frame>,
    encoded: Vec<u8>,
    sent: Counter,
    refused: Counter,
    stale: Counter,
}

impl Sender {
    pub fn new(
        config: &Config,
        layouts: Vec<(String, Layout, MessageType)>,
        setup: &mut Setup,
    ) -> Self {
        for name in config.cyclic.keys().filter(|name| !config.send.contains_key(*name)) {
            setup.error(&format!("cyclic.{name}"), format!("`send` has no `{name}`"), "");
        }
        let port = |(name, layout, message_type): (String, Layout, MessageType)| {
            let milliseconds = |ms: std::num::NonZeroU32| Duration::from_millis(ms.get().into());
            let cycle = config.cyclic.get(&name).and_then(|own| {
                let period = own.every_ms.map(milliseconds).or(layout.cycle);
                if period.is_none() {
                    let message = "the file gives this message no cycle time";
                    setup.error(&format!("cyclic.{name}"), message, "set `every_ms`");
                }
                let (life, timer) = (milliseconds(own.stale_ms), setup.timer(&name));
                Some(Cycle { period: period?, life, timer, held: None })
            });
            Port { input: setup.port(&name).raw_input(&message_type), name, layout, cycle }
        };
        Self {
            ports: layouts.into_iter().map(port).collect(),
            tx: setup.output("can_tx"),
            encoded: Vec::new(),
            sent: setup.counter("sent"),
            refused: setup.counter("refused"),
            stale: setup.counter("stale"),
        }
    }

    pub fn save(&self) -> Held {
        self.ports
            .iter()
            .filter_map(|port| Some((port.name.clone(), port.cycle.as_ref()?.held?)))
            .collect()
    }

    pub fn restore(&mut self, mut held: Held) {
        for Port { name, layout, cycle, .. } in &mut self.ports {
            let same = held.remove(name).filter(|(frame, _)| frame.id == layout.id);
            cycle.iter_mut().for_each(|cycle| cycle.held = same);
        }
    }

    /// Ends every repetition.
    pub fn forget(&mut self) {
        self.ports.iter_mut().flat_map(|port| &mut port.cycle).for_each(|cycle| cycle.held = None);
    }

    pub fn on_message(&mut self, cx: &mut Context, message: &Message) {
        let Some(port) = self.ports.iter_mut().find(|port| message.port() == port.input) else {
            return;
        };
        let why = match (port.layout.encode(message.payload()), &mut port.cycle) {
            (Ok(frame), None) => return self.send(cx, &frame, message.time()),
            (Ok(_), Some(cycle)) if cx.now() >= message.time() + cycle.life => {
                return cx.count(self.stale);
            }
            (Ok(frame), Some(cycle)) => {
                // The first begins the cycle, and the others wait for their turn in it.
                if cycle.held.replace((frame, message.time() + cycle.life)).is_none() {
                    cx.cancel(cycle.timer);
                    cx.every(cycle.timer, cycle.period);
                    self.send(cx, &frame, message.time());
                }
                return;
            }
            (Err(Refusal::Broken), _) => return cx.malformed(&port.name, Broken),
            (Err(Refusal::Misfit(signal)), _) => format!("the value of `{signal}` does not fit"),
            (Err(Refusal::NotChosen(signal)), _) => {
                format!("its multiplexor does not choose `{signal}`")
            }
        };
        cx.count(self.refused);
        warn!("refused a message on `{}`: {why}", port.name);
    }

    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        let mut cycles = self.ports.iter_mut().flat_map(|port| &mut port.cycle);
        let Some(cycle) = cycles.find(|cycle| cycle.timer == timer) else { return };
        if cycle.held.take_if(|(_, stale)| cx.now() >= *stale).is_some() {
            cx.count(self.stale);
        }
        let Some((frame, _)) = cycle.held else { return cx.cancel(timer) };
        // A reload may have changed the period.
        cx.every(timer, cycle.period);
        self.send(cx, &frame, cx.now());
    }

    fn send(&mut self, cx: &mut Context, frame: &Frame, time: Time) {
        view::encode_frame(frame, &mut self.encoded);
        cx.publish_bytes_at(self.tx, None, time, &self.encoded);
        cx.count(self.sent);
    }
}
