//! From the inputs to the bus.

use std::time::Duration;

use robot_broker_can::view::{self, PackageView};
use robot_broker_can::{BusConfig, MAX_CONTENT, Outgoing, Station, can};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{Context, Counter, Input, Message, MessageType, Setup};

use crate::Config;

pub(crate) struct Inputs {
    entries: Vec<Entry>,
    max_wait: Duration,
    carries_fd: bool,
    refused: Counter,
}

struct Entry {
    input: Input,
    kind: Kind,
    /// While the bus is behind, messages wait in their routes, under the table's policy.
    paused: bool,
}

#[derive(Clone, Copy)]
enum Kind {
    Frames,
    Packages { channel: usize },
    Typed { channel: usize, message_type: u16, max_age_ms: u32 },
}

impl Inputs {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let mut entries = Vec::new();
        let mut add = |setup: &mut Setup, name: &str, message_type: &MessageType, kind| {
            entries.push(Entry {
                input: setup.port(name).raw_input(message_type),
                kind,
                paused: false,
            });
        };
        for (channel, (name, device)) in config.devices.iter().enumerate() {
            let package = MessageType::of::<can::Package>();
            add(setup, &format!("{name}_tx"), &package, Kind::Packages { channel });
            for (port, mapping) in &device.send {
                let setting = format!("devices.{name}.send.{port}.message");
                if let Some(found) = setup.require_type(&setting, &mapping.message) {
                    let (message_type, max_age_ms) = (mapping.message_type, mapping.max_age_ms);
                    let kind = Kind::Typed { channel, message_type, max_age_ms };
                    add(setup, &format!("{name}_{port}"), &found, kind);
                }
            }
        }
        add(setup, "raw_tx", &MessageType::of::<can::Frame>(), Kind::Frames);
        Self {
            entries,
            max_wait: Duration::from_millis(config.max_wait_ms.get().into()),
            carries_fd: config.fd || config.bus == BusConfig::Routed,
            refused: setup.counter("tx_refused"),
        }
    }

    pub fn send(&mut self, cx: &mut Context, message: &Message, station: &mut Station) {
        let Some(entry) = self.entries.iter().find(|entry| message.port() == entry.input) else {
            return;
        };
        let content = message.payload();
        let (channel, package) = match entry.kind {
            Kind::Frames => return self.send_frame(cx, message, station),
            Kind::Packages { channel } => match PackageView::decode(content) {
                Ok(package) => (channel, package),
                Err(why) => return cx.malformed(can::Package::NAME, why),
            },
            Kind::Typed { channel, message_type, max_age_ms } => {
                (channel, PackageView { message_type: message_type.into(), content, max_age_ms })
            }
        };
        let PackageView { message_type, content, max_age_ms } = package;
        let (Ok(message_type), ..=MAX_CONTENT) = (message_type.try_into(), content.len()) else {
            cx.count(self.refused);
            return warn!(
                "refused a package of type {message_type} with {} bytes: the limit for both is 65535",
                content.len()
            );
        };
        let setpoint = max_age_ms > 0;
        let wait = if setpoint { Duration::from_millis(max_age_ms.into()) } else { self.max_wait };
        let deadline = message.time() + wait;
        station.send(cx, channel, Outgoing { message_type, content, deadline, setpoint });
    }

    fn send_frame(&self, cx: &mut Context, message: &Message, station: &mut Station) {
        match view::decode_frame(message.payload()) {
            Ok(frame) if frame.is_fd() && !self.carries_fd => {
                cx.count(self.refused);
                warn!("refused a CAN FD frame: the instance does not have `fd: true`");
            }
            Ok(frame) => station.send_frame(cx, frame, message.time() + self.max_wait),
            Err(why) => cx.malformed(can::Frame::NAME, why),
        }
    }

    /// Pauses the inputs for which the station has no room, and opens the others.
    pub fn throttle(&mut self, cx: &mut Context, station: &Station) {
        for entry in &mut self.entries {
            let full = !station.has_room(match entry.kind {
                Kind::Frames => None,
                Kind::Packages { channel } | Kind::Typed { channel, .. } => Some(channel),
            });
            if std::mem::replace(&mut entry.paused, full) != full {
                cx.set_paused(entry.input, full);
            }
        }
    }
}
