use std::collections::BTreeSet;

use plugin_modrob::{Subnet, wire};
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The settings of `modrob_sim`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// A /24 inside 127.0.0.0/8.
    pub subnet: Subnet,
    /// The UDP port of every module.
    #[serde(default = "stock_port")]
    pub port: u16,
    /// How long each reply takes.
    #[serde(default)]
    pub delay_ms: u32,
    /// The share of requests that are lost, from 0 to 1.
    #[serde(default)]
    pub loss: f64,
    /// The share of replies that are lost, likewise.
    #[serde(default)]
    pub reply_loss: f64,
    /// Every module that may be attached.
    pub modules: Vec<Module>,
}

/// A simulated module.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Module {
    /// The last octet of its address.
    pub id: u8,
    /// Whether it starts off the robot.
    #[serde(default)]
    pub detached: bool,
    /// Its connectors.
    #[serde(default)]
    pub ports: Vec<Port>,
    /// The corners of its outline, in mm.
    #[serde(default)]
    pub outline: Vec<(i16, i16)>,
    /// Its devices, whose IDs count from 1.
    #[serde(default)]
    pub devices: Vec<Device>,
}

/// A connector.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Port {
    /// The module on it, or 0.
    #[serde(default)]
    pub to: u8,
    /// Where it is on the module, in mm.
    #[serde(default)]
    pub at: (i16, i16),
    /// The direction from it into the module.
    #[serde(default)]
    pub inward: (i8, i8),
}

/// A sensor, an actuator or both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Device {
    /// The length of a write. A write of the same length as `data` becomes the data.
    #[serde(default)]
    pub command_size: u8,
    /// What a read gives. Its length is the data size.
    #[serde(default)]
    pub data: Vec<u8>,
    /// How long a read keeps the module busy.
    #[serde(default)]
    pub read_ms: u32,
    /// Opaque bytes.
    #[serde(default)]
    pub attributes: Vec<u8>,
}

fn stock_port() -> u16 {
    9999
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        if !self.subnet.is_loopback() {
            setup.error("subnet", "the simulator runs only on loopback", "use 127.0.0.0/24");
        }
        if self.port == 0 {
            setup.error("port", "all modules share one port, so it cannot be 0", "");
        }
        for (setting, share) in [("loss", self.loss), ("reply_loss", self.reply_loss)] {
            if !(0.0..=1.0).contains(&share) {
                setup.error(setting, format!("`{setting}` must be from 0 to 1"), "");
            }
        }
        let mut ids = BTreeSet::new();
        for (index, module) in self.modules.iter().enumerate() {
            if !Subnet::is_module(module.id) || !ids.insert(module.id) {
                let message = "each module needs an ID of its own, from 1 to 254";
                setup.error(&format!("modules.{index}.id"), message, "");
            }
            let sizes = [module.structure(|_| true).len(), module.device_list().len()];
            let mut sizes = sizes.into_iter().chain(module.devices.iter().map(|d| d.data.len()));
            if module.ports.len() > wire::MAX_PORTS || sizes.any(|size| size > wire::MAX_PACKET) {
                let message = "a module has at most 16 ports, and each reply at most 255 bytes";
                setup.error(&format!("modules.{index}"), message, "");
            }
        }
    }
}
