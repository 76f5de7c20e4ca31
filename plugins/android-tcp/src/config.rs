use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use ipnet::IpNet;
use robot_broker_plugin::Setup;
use robot_broker_plugin::net::Address;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::android;

/// The settings of `android_tcp`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Where the phone connects. The app uses port 1717.
    pub listen: Address,
    /// The controls that the phone shows, unless `ask_inputs` is routed and answered.
    pub inputs: Vec<Control>,
    /// The addresses and networks that may connect. Without it, any may.
    pub allow: Option<Vec<String>>,
    /// A client that sends no whole frame for this long is dropped.
    pub idle_timeout_ms: u32,
    /// Whether a last command with the analogs centred follows a client that left one off centre.
    pub centre_on_disconnect: bool,
    /// Whether a slider commands only once it has been moved, after a connect or a release.
    pub move_first: bool,
    /// Whether the analogs count as centred after a release, until the phone has centred them.
    pub centre_first: bool,
    /// How long `ask_inputs` may take. Without it, 1000 if `inputs` can serve instead, or else 60000.
    pub ask_timeout_ms: Option<NonZeroU32>,
    /// Outputs for further type bytes from the client.
    pub receive: BTreeMap<String, Mapping>,
    /// Inputs for further type bytes to the client. The stock app never reads them.
    pub send: BTreeMap<String, Mapping>,
    /// Folders of ROS packages with `.msg` files, for `receive` and `send`.
    pub definitions: Vec<String>,
}

/// A joystick or a slider.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Control {
    /// What its values are called in a command.
    pub name: String,
    /// Which of the two it is.
    pub kind: Kind,
    /// Its label. Without one, its name.
    #[serde(default)]
    pub title: Option<String>,
    /// For an analog: `X`, `Y`, `YX` or `XY`, which is the default. It gives two values either way.
    #[serde(default)]
    pub axes: Option<String>,
}

/// The kinds of control that the app has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Kind {
    /// A joystick, which springs back to its centre.
    Analog,
    /// A slider, which stays where it is left.
    Slider,
}

/// Gives a type byte a port.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mapping {
    /// The frame's first byte. 1 to 3 are taken.
    pub frame_type: u8,
    /// The message in the frame, as `pkg.Type` or `pkg/Type`.
    pub message: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: SocketAddr::from((Ipv4Addr::LOCALHOST, 1717)).into(),
            inputs: Vec::new(),
            allow: None,
            idle_timeout_ms: 2000,
            centre_on_disconnect: true,
            move_first: false,
            centre_first: false,
            ask_timeout_ms: None,
            receive: BTreeMap::new(),
            send: BTreeMap::new(),
            definitions: Vec::new(),
        }
    }
}

impl Config {
    pub(crate) fn ask_timeout(&self) -> Duration {
        let usual = if self.inputs.is_empty() { 60_000 } else { 1000 };
        Duration::from_millis(self.ask_timeout_ms.map_or(usual, NonZeroU32::get).into())
    }

    /// `inputs`, as the phone is told of them.
    pub(crate) fn controls(&self) -> android::Inputs {
        let input = |control: &Control| {
            let (kind, axes) = match control.kind {
                Kind::Analog => ("analog", "XY"),
                Kind::Slider => ("slider", ""),
            };
            android::Input {
                name: control.name.clone(),
                r#type: kind.into(),
                title: control.title.clone().unwrap_or_else(|| control.name.clone()),
                axes: control.axes.clone().unwrap_or_else(|| axes.into()),
            }
        };
        android::Inputs { inputs: self.inputs.iter().map(input).collect() }
    }

    pub(crate) fn allowed(&self, setup: &mut Setup) -> Option<Vec<IpNet>> {
        let network = |(at, text): (usize, &String)| {
            let parsed =
                text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
            let help =
                "write an address such as 192.168.12.20, or a network such as 192.168.12.0/24";
            let report =
                |_| setup.error(&format!("allow.{at}"), format!("`{text}` is no IP address"), help);
            parsed.map_err(report).ok()
        };
        Some(self.allow.as_ref()?.iter().enumerate().filter_map(network).collect())
    }
}
