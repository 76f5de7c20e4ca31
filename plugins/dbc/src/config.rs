use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `dbc`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The DBC file, in UTF-8 or Windows-1252.
    pub file: Option<PathBuf>,
    /// The same as text, in place of a file.
    pub text: Option<String>,
    /// Outputs, and the name of each one's message in the file.
    pub receive: BTreeMap<String, String>,
    /// Inputs, likewise.
    pub send: BTreeMap<String, String>,
    /// Those of the inputs whose latest message is repeated.
    pub cyclic: BTreeMap<String, Cycle>,
    /// Sends values beyond a signal's minimum and maximum, for a file in which those are wrong.
    pub ignore_ranges: bool,
}

/// How an input's latest message is repeated.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cycle {
    /// The period. Without it, the file's `GenMsgCycleTime`.
    #[serde(default)]
    pub every_ms: Option<NonZeroU32>,
    /// A message that is this old is no longer sent.
    #[serde(default = "half_a_second")]
    pub stale_ms: NonZeroU32,
}

fn half_a_second() -> NonZeroU32 {
    const { NonZeroU32::new(500).unwrap() }
}
