use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The settings of `basic_modules`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The modules. A native one gets the ports `KEY_call`, `KEY_result` and `KEY_events`.
    pub modules: BTreeMap<String, Module>,
    /// Sequences of calls, by name.
    pub tasks: BTreeMap<String, Vec<Step>>,
    /// How long a call may take, unless it says otherwise.
    pub timeout_ms: u32,
    /// Whether the results of ROS modules go to `store`. Turn it off if the blackboard hears them.
    pub store_ros_results: bool,
    /// Types without a definition that values may have, as `pkg/Type` or `pkg/*`.
    pub unchecked_types: Vec<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            modules: BTreeMap::new(),
            tasks: BTreeMap::new(),
            timeout_ms: 60_000,
            store_ros_results: true,
            unchecked_types: Vec::new(),
        }
    }
}

/// A basic module.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Module {
    /// Its JSON descriptor.
    pub descriptor: PathBuf,
    /// Whether it is a ROS 1 node, reached through `ros_calls` and `ros_results`.
    #[serde(default)]
    pub ros: bool,
}

/// One call of a task.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// The module's name in its descriptor.
    pub module: String,
    /// One of its functions.
    pub function: String,
    /// The arguments, in order.
    #[serde(default)]
    pub args: Vec<Argument>,
    /// How long each attempt may take; 0 for the instance's `timeout_ms`.
    #[serde(default)]
    pub timeout_ms: u32,
    /// How often it is tried again after an error, a timeout or an unmet `success`.
    #[serde(default)]
    pub retries: u16,
    /// The pause before each retry.
    #[serde(default = "retry_pause")]
    pub retry_after_ms: u32,
    /// What the result must satisfy.
    #[serde(default)]
    pub success: Option<Condition>,
}

fn retry_pause() -> u32 {
    500
}

/// Where an argument comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Argument {
    /// A message as JSON text.
    Json(String),
    /// The blackboard's value of this name, read before each attempt.
    Blackboard(String),
}

/// A test of one field of a result, named as `OUTPUT.FIELD`, such as `bandera_exito.data`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Condition {
    /// It is true.
    IsTrue(String),
    /// It is false.
    IsFalse(String),
    /// It is this text.
    Equals(String, String),
    /// It is a number from the first to the second.
    Between(String, f64, f64),
}
