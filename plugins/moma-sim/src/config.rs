use std::num::NonZeroU16;
use std::time::Duration;

use robot_broker_can::{BusConfig, Channel, Crc, Format, Id, StationConfig};
use robot_broker_moma::type_number;
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `moma_sim`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Where frames come from and go to.
    pub bus: BusConfig,
    /// The base. Without it, `(tx_id: 0x10, rx_id: 0x11)`.
    pub base: Device,
    /// The gripper. Without it, `(tx_id: 0x20, rx_id: 0x21)`.
    pub gripper: Device,
    /// The firmware's CRC-32.
    pub crc: Crc,
    /// Cuts content into pieces of this many bytes, each with a header.
    pub max_chunk: Option<NonZeroU16>,
    /// Sends CAN FD frames.
    pub fd: bool,
    /// How often each device sends its state.
    pub period_ms: u32,
    /// How long the base goes on without a command.
    pub watchdog_ms: u32,
    /// Chooses which frames the faults hit.
    pub seed: u64,
}

/// A simulated device. The IDs are written as for `can_distributor`, from the broker's side.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Device {
    /// The ID of frames to the device.
    pub tx_id: u32,
    /// The ID of frames from it.
    pub rx_id: u32,
    /// Makes the IDs 29 bits long. One above 0x7ff always is.
    #[serde(default)]
    pub extended: bool,
    /// The type number of its commands, if not the usual one.
    #[serde(default)]
    pub command_type: Option<u16>,
    /// The type number of its state, if not the usual one.
    #[serde(default)]
    pub state_type: Option<u16>,
}

impl Default for Config {
    fn default() -> Self {
        let device = |tx_id, rx_id| Device {
            tx_id,
            rx_id,
            extended: false,
            command_type: None,
            state_type: None,
        };
        Self {
            bus: BusConfig::Routed,
            base: device(0x10, 0x11),
            gripper: device(0x20, 0x21),
            crc: Crc::default(),
            max_chunk: None,
            fd: false,
            period_ms: 20,
            watchdog_ms: 500,
            seed: 1,
        }
    }
}

impl Config {
    /// Checks the settings. The base's channel comes first.
    pub(crate) fn station(&self, setup: &mut Setup) -> StationConfig {
        setup.require_positive("period_ms", self.period_ms);
        setup.require_positive("watchdog_ms", self.watchdog_ms);
        let format = Format { crc: self.crc, max_chunk: self.max_chunk, fd: self.fd };
        let channels =
            [("base", self.base), ("gripper", self.gripper)].map(|(name, device)| Channel {
                name: name.into(),
                tx_id: Id::checked(setup, &format!("{name}.rx_id"), device.rx_id, device.extended),
                rx_id: Id::checked(setup, &format!("{name}.tx_id"), device.tx_id, device.extended),
                format,
            });
        let ids: Vec<Id> =
            channels.iter().flat_map(|channel| [channel.tx_id, channel.rx_id]).collect();
        if (1..ids.len()).any(|at| ids[..at].contains(&ids[at])) {
            setup.error("gripper", "a CAN ID is used twice", "all four must differ");
        }
        StationConfig {
            bus: self.bus.clone(),
            fd: self.fd,
            channels: channels.into(),
            raw_ids: Vec::new(),
            kernel_filter: true,
            package_timeout: Duration::from_millis(100),
        }
    }

    /// For the base and then the gripper.
    pub(crate) fn command_types(&self) -> [u16; 2] {
        [
            self.base.command_type.unwrap_or(type_number::BASE_VELOCITY),
            self.gripper.command_type.unwrap_or(type_number::GRIPPER_COMMAND),
        ]
    }

    /// For the base and then the gripper.
    pub(crate) fn state_types(&self) -> [u16; 2] {
        [
            self.base.state_type.unwrap_or(type_number::BASE_STATE),
            self.gripper.state_type.unwrap_or(type_number::GRIPPER_STATE),
        ]
    }
}
