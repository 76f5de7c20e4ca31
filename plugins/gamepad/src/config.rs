use std::path::PathBuf;
use std::str::FromStr;

use evdev::{AbsoluteAxisCode, KeyCode};
use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `gamepad`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// An event device, such as a link in `/dev/input/by-id`. Without it, the first gamepad.
    pub path: Option<PathBuf>,
    /// Without `path`: text that the gamepad's name must hold.
    pub name: String,
    /// The kernel's names for the entries of `Joy.axes`.
    pub axes: Vec<String>,
    /// The kernel's names for the entries of `Joy.buttons`.
    pub buttons: Vec<String>,
    /// A button without which every axis is 0 and `connected` is false.
    pub deadman: Option<String>,
    /// The part of an axis's travel, around its centre, that counts as 0.
    pub deadzone: f32,
    /// How often the state is published again.
    pub repeat_ms: u32,
}

impl Default for Config {
    fn default() -> Self {
        let names = |names: &[&str]| names.iter().map(|name| (*name).into()).collect();
        Self {
            path: None,
            name: String::new(),
            axes: names(&["ABS_X", "ABS_Y"]),
            buttons: names(&["BTN_SOUTH", "BTN_EAST", "BTN_NORTH", "BTN_WEST"]),
            deadman: None,
            deadzone: 0.1,
            repeat_ms: 50,
        }
    }
}

/// The kernel's codes for what the config names.
#[derive(Clone, Debug)]
pub(crate) struct Mapping {
    pub axes: Vec<AbsoluteAxisCode>,
    pub buttons: Vec<KeyCode>,
    pub deadman: Option<KeyCode>,
    pub deadzone: f32,
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) -> Mapping {
        setup.require_positive("repeat_ms", self.repeat_ms);
        if !(0.0..1.0).contains(&self.deadzone) {
            setup.error(
                "deadzone",
                "it must be at least 0 and below 1",
                "0.1 is a tenth of the travel",
            );
        }
        if self.path.is_some() && !self.name.is_empty() {
            setup.error("name", "`path` has chosen the gamepad already", "leave one of them out");
        }
        Mapping {
            axes: codes(setup, "axes", &self.axes, "ABS_RX"),
            buttons: codes(setup, "buttons", &self.buttons, "BTN_START"),
            deadman: self.deadman.as_ref().and_then(|name| code(setup, "deadman", name, "BTN_TL")),
            deadzone: self.deadzone,
        }
    }
}

fn codes<T: FromStr>(setup: &mut Setup, setting: &str, names: &[String], example: &str) -> Vec<T> {
    let names = names.iter().enumerate();
    names.filter_map(|(at, name)| code(setup, &format!("{setting}.{at}"), name, example)).collect()
}

fn code<T: FromStr>(setup: &mut Setup, setting: &str, name: &str, example: &str) -> Option<T> {
    let code = name.parse().ok();
    if code.is_none() {
        let help =
            format!("write a name such as `{example}`; `evtest` shows those of your gamepad");
        setup.error(setting, format!("`{name}` is not among the kernel's names for this"), help);
    }
    code
}
