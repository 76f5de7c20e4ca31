use std::path::PathBuf;

use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::slcan_wire::BITRATES;

/// Where frames come from and go to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub enum BusConfig {
    /// A network interface of the kernel, such as `"can0"`.
    SocketCan(String),
    /// A serial adapter that speaks the Lawicel protocol.
    Slcan {
        /// Its device file.
        path: PathBuf,
        /// The CAN bus's bits a second.
        bitrate: u32,
        /// The serial line's speed, which most USB adapters ignore.
        #[serde(default = "usual_baud")]
        baud: u32,
    },
    /// No hardware: frames leave on the port `bus_tx` and arrive on `bus_rx`.
    Routed,
}

fn usual_baud() -> u32 {
    115_200
}

impl BusConfig {
    /// Reports what is wrong with it, and makes its path absolute.
    pub(super) fn resolve(mut self, fd: bool, setup: &mut Setup) -> Self {
        match &mut self {
            Self::SocketCan(name) => {
                let odd = |c: char| c == '/' || c == '\0' || c.is_whitespace();
                if !(1..libc::IFNAMSIZ).contains(&name.len()) || name.contains(odd) {
                    let help = "`ip link` lists the interfaces; for a serial adapter use `Slcan`";
                    setup.error("bus", format!("`{name}` cannot name a network interface"), help);
                }
            }
            Self::Slcan { path, bitrate, .. } => {
                *path = setup.path(&path);
                let rates = BITRATES.map(|(rate, _)| rate);
                if !rates.contains(bitrate) {
                    let message = format!("slcan has no bit rate of {bitrate}");
                    setup.error("bus.bitrate", message, format!("choose from {rates:?}"));
                }
                if fd {
                    setup.error("bus", "slcan has no CAN FD", "use `SocketCan`, or remove `fd`");
                }
            }
            Self::Routed => {}
        }
        self
    }
}
