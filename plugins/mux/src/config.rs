use std::collections::BTreeMap;

use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `mux`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The velocity sources, by name; at least one. Each has the inputs `NAME` and `NAME_connected`.
    pub sources: BTreeMap<String, Source>,
    /// The locks, by name. Each has the input `NAME`.
    pub locks: BTreeMap<String, Lock>,
    /// The top speed, in m/s. Above the base's own, slowing down would begin late.
    pub max_linear: f64,
    /// The top rate of turn, in rad/s.
    pub max_angular: f64,
    /// In m/s².
    pub linear_acceleration: f64,
    /// In rad/s².
    pub angular_acceleration: f64,
    /// How often the output is updated while a source is in control or the stop is latched.
    pub period_ms: u32,
    /// Makes `stop`, `release` and `stopped` the broker's. Otherwise they are of this mux alone.
    pub robot_stop: bool,
}

/// Something that wants to move the robot.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// The highest that has a command is in control.
    pub priority: u32,
    /// How long a command holds.
    #[serde(default = "two_phone_periods")]
    pub timeout_ms: u32,
    /// After a release it must send zero before it drives again, so that a held stick moves nothing.
    #[serde(default)]
    pub centre_first: bool,
}

/// Something that can keep sources from moving the robot, for as long as it says `true`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Lock {
    /// It blocks the sources of this priority and below. Without it, it blocks all.
    #[serde(default)]
    pub priority: Option<u32>,
    /// If set, the lock is also engaged unless it has said `false` this recently.
    #[serde(default)]
    pub timeout_ms: Option<u32>,
}

/// The phone sends every 200 ms, so one lost or late command does not stop the robot.
fn two_phone_periods() -> u32 {
    450
}

impl Default for Config {
    fn default() -> Self {
        Self {
            sources: BTreeMap::new(),
            locks: BTreeMap::new(),
            max_linear: 1.0,
            max_angular: 2.0,
            linear_acceleration: 1.0,
            angular_acceleration: 3.0,
            period_ms: 20,
            robot_stop: false,
        }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        setup.require_positive("max_linear", self.max_linear);
        setup.require_positive("max_angular", self.max_angular);
        setup.require_positive("linear_acceleration", self.linear_acceleration);
        setup.require_positive("angular_acceleration", self.angular_acceleration);
        setup.require_positive("period_ms", self.period_ms);
        if self.sources.is_empty() {
            let help = r#"add `sources: {"phone": (priority: 10)}`"#;
            setup.error("sources", "a mux needs at least one source", help);
        }
        let mut priorities = BTreeMap::new();
        for (name, source) in &self.sources {
            setup.require_positive(&format!("sources.{name}.timeout_ms"), source.timeout_ms);
            if let Some(other) = priorities.insert(source.priority, name) {
                let message = format!("`{name}` and `{other}` have the same priority");
                setup.error(&format!("sources.{name}.priority"), message, "decide which one wins");
            }
        }
        for (name, lock) in &self.locks {
            if let Some(timeout_ms) = lock.timeout_ms {
                setup.require_positive(&format!("locks.{name}.timeout_ms"), timeout_ms);
            }
        }
    }
}
