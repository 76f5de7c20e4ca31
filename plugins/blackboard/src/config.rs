use std::path::PathBuf;

use robot_broker_plugin::Setup;
use robot_broker_plugin::values::Types;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::request::MAX_REPLY_BYTES;

/// The settings of `blackboard`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The file. Without it, values last only as long as the broker runs.
    pub path: Option<PathBuf>,
    /// How many values of each name are kept, the latest included.
    pub history: u32,
    /// Inputs of any type, whose latest message is stored under the input's name.
    pub keep: Vec<String>,
    /// The least time between two writes for `keep`. A query always sees the latest message.
    pub keep_every_ms: u32,
    /// Types from the table's `schemas` that values may have, beside the shared ones.
    pub types: Vec<String>,
    /// Types without a definition that values may have, as `pkg/Type` or `pkg/*`.
    pub unchecked_types: Vec<String>,
    /// The longest value, as JSON.
    pub max_value_bytes: usize,
    /// The most names.
    pub max_names: u64,
    /// The most that all names and values hold together, history included.
    pub max_total_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            path: None,
            history: 16,
            keep: Vec::new(),
            keep_every_ms: 1000,
            types: Vec::new(),
            unchecked_types: Vec::new(),
            max_value_bytes: 1 << 20,
            max_names: 1_000_000,
            max_total_bytes: 256 << 20,
        }
    }
}

impl Config {
    /// Checks the settings, and returns the types that values may have.
    pub(crate) fn check(&self, setup: &mut Setup) -> Types {
        if !(1..=10_000).contains(&self.history) {
            setup.error("history", "`history` must be from 1 to 10000", "1 keeps only the latest");
        }
        if self.max_value_bytes > MAX_REPLY_BYTES / 2 {
            let message = format!("`max_value_bytes` must be at most {}", MAX_REPLY_BYTES / 2);
            setup.error("max_value_bytes", message, "a value has to fit in a reply");
        }
        if self.path.as_ref().is_some_and(|path| setup.path(path).is_dir()) {
            setup.error("path", "`path` is a folder", "name a file, such as \"blackboard.redb\"");
        }
        let mut types = Types::new(&self.unchecked_types);
        for (index, name) in self.types.iter().enumerate() {
            if !types.find(setup, name) {
                let help = "list its .proto file under the table's `schemas`";
                setup.error(&format!("types.{index}"), format!("unknown type `{name}`"), help);
            }
        }
        types
    }
}
