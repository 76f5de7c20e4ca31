use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `external`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The program and its arguments. No shell reads them. It runs in the table's folder.
    pub command: Vec<String>,
    /// What the program receives: each port's name and message type.
    #[serde(default)]
    pub inputs: BTreeMap<String, String>,
    /// What the program publishes: each port's name and message type.
    #[serde(default)]
    pub outputs: BTreeMap<String, String>,
    /// Inputs that take requests, each with the output that carries its replies.
    #[serde(default)]
    pub replies: BTreeMap<String, String>,
    /// Outputs whose last message goes at once to a late subscriber.
    #[serde(default)]
    pub retained: Vec<String>,
    /// Inputs that move something, each with what it gets at the robot's stop.
    #[serde(default)]
    pub motion: BTreeMap<String, Motion>,
    /// Variables to add to the program's environment.
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    /// How long the program has to exit once its input has ended, before it is killed.
    #[serde(default = "a_second")]
    pub stop_ms: u32,
}

/// What a motion input gets when the robot's stop is latched. Nothing follows until the release.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub enum Motion {
    /// The empty message of its type. Right for a speed.
    Zero,
    /// No message. Right for a position.
    Hold,
    /// This message.
    Json(String),
}

fn a_second() -> u32 {
    1000
}

fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

impl Config {
    /// Checks the settings, and finds the program.
    pub(crate) fn check(&self, setup: &mut Setup) -> PathBuf {
        let replies = self.replies.keys().map(|input| ("replies", input));
        let named = replies.chain(self.motion.keys().map(|input| ("motion", input)));
        for (list, input) in named.filter(|(_, input)| !self.inputs.contains_key(*input)) {
            setup.error(&format!("{list}.{input}"), format!("`{input}` is not in `inputs`"), "");
        }
        for output in self.retained.iter().filter(|output| !self.outputs.contains_key(*output)) {
            setup.error("retained", format!("`{output}` is not in `outputs`"), "");
        }
        let name = self.command.first().map_or("", String::as_str);
        let found = if name.contains('/') {
            Some(setup.path(name)).filter(|path| is_program(path))
        } else {
            let search = self.env.get("PATH").map(Into::into).or_else(|| std::env::var_os("PATH"));
            let mut folders = search.iter().flat_map(std::env::split_paths);
            folders.find_map(|folder| Some(setup.path(folder.join(name))).filter(|p| is_program(p)))
        };
        found.unwrap_or_else(|| {
            let help = match name.contains(' ') {
                true => "no shell reads this; list each argument, as in [\"python3\", \"node.py\"]",
                false => "name one on PATH, or an executable file as in \"./node\"",
            };
            setup.error("command.0", format!("there is no program {name:?}"), help);
            PathBuf::new()
        })
    }
}
