use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use robot_broker_can::{BusConfig, Channel, Crc, Format, Id, StationConfig};
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The kernel takes no more filters than this.
const MAX_IDS: usize = 512;

/// The settings of `can_distributor`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Where frames come from and go to.
    pub bus: BusConfig,
    /// The devices, by name. Each has the ports `NAME_rx` and `NAME_tx`.
    #[serde(default)]
    pub devices: BTreeMap<String, Device>,
    /// The firmware's CRC-32.
    #[serde(default)]
    pub crc: Crc,
    /// Cuts content into pieces of this many bytes, each with a header.
    #[serde(default)]
    pub max_chunk: Option<NonZeroU16>,
    /// Sends CAN FD frames of up to 64 bytes.
    #[serde(default)]
    pub fd: bool,
    /// Further IDs to receive on `raw_rx`.
    #[serde(default)]
    pub raw_ids: Vec<u32>,
    /// Whether the kernel holds back IDs that are not listed.
    #[serde(default = "yes")]
    pub kernel_filter: bool,
    /// How long a half package waits for its next frame.
    #[serde(default = "milliseconds::<100>")]
    pub package_timeout_ms: NonZeroU32,
    /// How long a package or raw frame with no limit of its own may wait for the bus.
    #[serde(default = "milliseconds::<1000>")]
    pub max_wait_ms: NonZeroU32,
}

/// One device on the bus.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Device {
    /// The ID of frames to the device.
    pub tx_id: u32,
    /// The ID of frames from it.
    pub rx_id: u32,
    /// Makes the IDs 29 bits long. One above 0x7ff always is.
    #[serde(default)]
    pub extended: bool,
    /// Its CRC-32, if it differs from the others'.
    #[serde(default)]
    pub crc: Option<Crc>,
    /// Typed outputs, called `DEVICE_NAME`.
    #[serde(default)]
    pub receive: BTreeMap<String, Mapping>,
    /// Typed inputs, called `DEVICE_NAME`.
    #[serde(default)]
    pub send: BTreeMap<String, Mapping>,
}

/// Gives one of a device's type numbers a port of its own.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mapping {
    /// The number in the package's header.
    pub message_type: u16,
    /// The full name of the protobuf message.
    pub message: String,
    /// For `send`: makes it a setpoint, which is dropped when it is this old or superseded.
    #[serde(default)]
    pub max_age_ms: u32,
}

fn yes() -> bool {
    true
}

fn milliseconds<const N: u32>() -> NonZeroU32 {
    const { NonZeroU32::new(N).unwrap() }
}

impl Config {
    /// Checks the IDs. The channels are in the order of `devices`.
    pub(crate) fn station(&self, setup: &mut Setup) -> StationConfig {
        let mut taken: Vec<(Id, String)> = Vec::new();
        let mut claim = |setting: String, number: u32, extended: bool| {
            let id = Id::checked(setup, &setting, number, extended);
            if let Some((_, other)) = taken.iter().find(|(used, _)| *used == id) {
                let message = format!("the CAN ID {id} is also `{other}`");
                setup.error(&setting, message, "each device needs its own ID for each direction");
            }
            taken.push((id, setting));
            id
        };
        let channels = self.devices.iter().map(|(name, device)| Channel {
            name: name.clone(),
            tx_id: claim(format!("devices.{name}.tx_id"), device.tx_id, device.extended),
            rx_id: claim(format!("devices.{name}.rx_id"), device.rx_id, device.extended),
            format: Format {
                crc: device.crc.unwrap_or(self.crc),
                max_chunk: self.max_chunk,
                fd: self.fd,
            },
        });
        let channels: Vec<Channel> = channels.collect();
        let raw_ids = self.raw_ids.iter().enumerate();
        let raw_ids = raw_ids.map(|(at, id)| claim(format!("raw_ids.{at}"), *id, false)).collect();
        if self.kernel_filter && channels.len() + self.raw_ids.len() > MAX_IDS {
            let message = format!("the kernel filters at most {MAX_IDS} IDs");
            setup.error("raw_ids", message, "set `kernel_filter: false`");
        }
        StationConfig {
            bus: self.bus.clone(),
            fd: self.fd,
            // With nothing listed, the only use is to watch the whole bus.
            kernel_filter: self.kernel_filter && !(channels.is_empty() && self.raw_ids.is_empty()),
            channels,
            raw_ids,
            package_timeout: Duration::from_millis(self.package_timeout_ms.get().into()),
        }
    }
}
