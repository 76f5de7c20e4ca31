use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `transform`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Each input's name, and the full name of its message type.
    #[serde(default)]
    pub inputs: BTreeMap<String, String>,
    /// Each timer's name, and its period. Outputs are made from it as from an empty message.
    #[serde(default)]
    pub timers: BTreeMap<String, Period>,
    /// Each output's name, and how its messages are made.
    pub outputs: BTreeMap<String, Recipe>,
}

/// How often a timer fires.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// In milliseconds.
    pub every_ms: u32,
}

/// How an output's messages are made.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Recipe {
    /// The input or timer that it is made from. It may be left out if there is only one.
    #[serde(default)]
    pub from: Option<String>,
    /// The output's message type, which starts with every field at its default. Without it, the
    /// output starts as a copy of the input.
    #[serde(default)]
    pub message: Option<String>,
    /// Nothing is published unless this expression is true.
    #[serde(default)]
    pub when: Option<String>,
    /// Fields of the output, and an expression over the input for each.
    #[serde(default)]
    pub set: BTreeMap<String, String>,
}

/// What is wrong with an expression or a field, and what to do about it.
#[derive(Debug)]
pub(crate) struct Mistake {
    pub message: String,
    pub help: String,
}

impl Mistake {
    pub fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: help.into() }
    }
}
