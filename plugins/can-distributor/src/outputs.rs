//! From what the bus brings to the outputs.

use robot_broker_can::view::{self, PackageView};
use robot_broker_can::{Arrival, can};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, Output, Peers, Port, Setup};

use crate::Config;

pub(crate) struct Outputs {
    devices: Vec<DeviceOutputs>,
    raw: Output<can::Frame>,
    encoded: Vec<u8>,
    unknown_type: Counter,
}

struct DeviceOutputs {
    name: String,
    /// For every type number that has no port of its own.
    rx: Output<can::Package>,
    rx_routed: bool,
    typed: Vec<(u16, Output)>,
}

impl Outputs {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let mut devices = Vec::new();
        for (name, device) in &config.devices {
            let rx = setup.output(&format!("{name}_rx"));
            let mut typed: Vec<(u16, Output)> = Vec::new();
            for (port, mapping) in &device.receive {
                let setting = format!("devices.{name}.receive.{port}");
                if typed.iter().any(|(number, _)| *number == mapping.message_type) {
                    let message = format!("the type number {} has two ports", mapping.message_type);
                    setup.error(&setting, message, "route one port to several inputs instead");
                }
                if mapping.max_age_ms != 0 {
                    let setting = format!("{setting}.max_age_ms");
                    setup.error(&setting, "`max_age_ms` is only for `send`", "put it on the route");
                }
                if let Some(found) =
                    setup.require_type(&format!("{setting}.message"), &mapping.message)
                {
                    let output = setup.port(&format!("{name}_{port}")).raw_output(&found);
                    typed.push((mapping.message_type, output));
                }
            }
            devices.push(DeviceOutputs { name: name.clone(), rx, rx_routed: false, typed });
        }
        Self {
            devices,
            raw: setup.output("raw_rx"),
            encoded: Vec::new(),
            unknown_type: setup.counter("unknown_type"),
        }
    }

    pub fn on_peers(&mut self, port: Port, peers: Peers) {
        if let Some(device) = self.devices.iter_mut().find(|device| port == device.rx) {
            device.rx_routed = peers.routed > 0;
        }
    }

    pub fn publish(&mut self, cx: &mut Context, arrival: Arrival) {
        match arrival {
            Arrival::Frame(frame, time) => {
                view::encode_frame(frame, &mut self.encoded);
                cx.publish_bytes_at(self.raw, None, time, &self.encoded);
            }
            Arrival::Package { channel, message_type, content, time } => {
                let device = &self.devices[channel];
                if let Some((_, output)) = device.typed.iter().find(|(own, _)| *own == message_type)
                {
                    cx.publish_bytes_at(*output, None, time, content);
                    return;
                }
                if !device.rx_routed && !device.typed.is_empty() {
                    cx.count(self.unknown_type);
                    warn!(
                        "`{}` sent the type number {message_type}, which `receive` lacks",
                        device.name
                    );
                }
                PackageView { message_type: message_type.into(), content, max_age_ms: 0 }
                    .encode(&mut self.encoded);
                cx.publish_bytes_at(device.rx, None, time, &self.encoded);
            }
        }
    }
}
