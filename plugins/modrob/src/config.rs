use std::collections::BTreeMap;
use std::time::Duration;

use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Subnet;
use crate::wire::MAX_PACKET;

/// The settings of `modrob`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The /24 that the modules are on. Discovery broadcasts to it, so there is no default.
    pub subnet: Subnet,
    /// The UDP port that the modules listen on.
    #[serde(default = "stock_port")]
    pub port: u16,
    /// The time from one discovery to the next.
    #[serde(default = "number::<1000>")]
    pub discover_every_ms: u32,
    /// How long a module has to answer.
    #[serde(default = "number::<500>")]
    pub timeout_ms: u32,
    /// How often an unanswered read is sent again before it fails.
    #[serde(default = "number::<2>")]
    pub retries: u32,
    /// How many discoveries in a row a module must miss to have left.
    #[serde(default = "number::<3>")]
    pub misses: u32,
    /// Reads attributes as the example robot writes them, to give each module's pose and outline.
    #[serde(default)]
    pub geometry: bool,
    /// The module in whose frame poses are given. By default, the lowest ID at first discovery.
    #[serde(default)]
    pub root: Option<u8>,
    /// Devices to poll, each onto an output of this name.
    #[serde(default)]
    pub sensors: BTreeMap<String, Sensor>,
    /// Devices to write, each from an input of this name.
    #[serde(default)]
    pub actuators: BTreeMap<String, Actuator>,
}

/// A device that is polled.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sensor {
    /// The module's ID.
    pub module: u8,
    /// The device's ID, from 1.
    pub device: u8,
    /// Reads in a second.
    pub rate_hz: f64,
}

/// A device that has an input of its own.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Actuator {
    /// The module's ID.
    pub module: u8,
    /// The device's ID, from 1.
    pub device: u8,
    /// The command that it gets at the robot's stop. Without one it gets nothing, and so holds.
    #[serde(default)]
    pub at_stop: Option<Vec<u8>>,
}

fn stock_port() -> u16 {
    9999
}

fn number<const N: u32>() -> u32 {
    N
}

impl Config {
    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms.into())
    }

    pub(crate) fn check(&self, setup: &mut Setup) {
        let mut require = |ok: bool, setting: &str, rule: &str, help: &str| {
            if !ok {
                setup.error(setting, format!("`{setting}` must be {rule}"), help);
            }
        };
        let id_help = "a module's ID is the last octet of its address";
        require(self.port != 0, "port", "from 1 to 65535", "the stock firmware uses 9999");
        require((1..=60_000).contains(&self.timeout_ms), "timeout_ms", "from 1 to 60000", "");
        let fits = self.discover_every_ms >= self.timeout_ms;
        let help = "a discovery collects answers for `timeout_ms`";
        require(fits, "discover_every_ms", "at least `timeout_ms`", help);
        require(self.retries <= 9, "retries", "from 0 to 9", "");
        require(self.misses >= 2, "misses", "at least 2", "one lost datagram is not a departure");
        require(self.root.is_none_or(Subnet::is_module), "root", "from 1 to 254", id_help);
        let sensors = self.sensors.iter().map(|(name, s)| ("sensors", name, s.module, s.device));
        let actuators = self.actuators.iter().map(|(n, a)| ("actuators", n, a.module, a.device));
        for (list, name, module, device) in sensors.chain(actuators) {
            let setting = format!("{list}.{name}.module");
            require(Subnet::is_module(module), &setting, "from 1 to 254", id_help);
            let (setting, help) = (format!("{list}.{name}.device"), "`topology` lists the IDs");
            require((1..=127).contains(&device), &setting, "from 1 to 127", help);
        }
        for (name, actuator) in &self.actuators {
            let fits = actuator.at_stop.as_ref().is_none_or(|c| (1..MAX_PACKET).contains(&c.len()));
            let help = "give a command of the device's size, or leave the setting out";
            require(fits, &format!("actuators.{name}.at_stop"), "1 to 254 bytes", help);
        }
        for (name, sensor) in &self.sensors {
            let setting = format!("sensors.{name}.rate_hz");
            require((0.001..=1000.0).contains(&sensor.rate_hz), &setting, "from 0.001 to 1000", "");
        }
    }
}
