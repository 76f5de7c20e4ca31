use std::path::PathBuf;

use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `recorder`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The first file, such as "run.mcap". Later ones are "run.0001.mcap" and so on.
    pub path: PathBuf,
    /// The size in MiB at which the next file is begun.
    #[serde(default = "default_file_size")]
    pub max_file_mb: u32,
    /// The size in MiB of all files together. Beyond it the oldest are deleted, earlier runs' too.
    #[serde(default)]
    pub max_total_mb: Option<u32>,
}

fn default_file_size() -> u32 {
    256
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        if self.path.file_stem().and_then(|stem| stem.to_str()).is_none() {
            setup.error("path", "`path` names no file", "write it as \"run.mcap\"");
        }
        if self.max_file_mb == 0 {
            setup.error("max_file_mb", "`max_file_mb` must be at least 1", "the default is 256");
        }
        if self.max_total_mb.is_some_and(|total| total / 2 < self.max_file_mb) {
            let message = format!("`max_total_mb` must hold two files of {} MiB", self.max_file_mb);
            setup.error("max_total_mb", message, "raise it, or lower `max_file_mb`");
        }
    }
}
