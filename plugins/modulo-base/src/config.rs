use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `modulo_base`.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The fastest that `posicion` drives, in m/s.
    pub max_linear: f64,
    /// The fastest that `posicion` turns, in rad/s.
    pub max_angular: f64,
    /// How near the goal is near enough, in metres.
    pub tolerance: f64,
    /// The longest `duracion`.
    pub max_duration_ms: u32,
    /// `posicion` fails when the latest odometry is older than this.
    pub silence_ms: u32,
    /// `posicion` gives up after this long without getting nearer.
    pub stall_ms: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_linear: 0.3,
            max_angular: 1.0,
            tolerance: 0.05,
            max_duration_ms: 60_000,
            silence_ms: 500,
            stall_ms: 2000,
        }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        for (setting, value) in [
            ("max_linear", self.max_linear),
            ("max_angular", self.max_angular),
            ("tolerance", self.tolerance),
            ("max_duration_ms", self.max_duration_ms.into()),
            ("silence_ms", self.silence_ms.into()),
            ("stall_ms", self.stall_ms.into()),
        ] {
            if !(value > 0.0 && value <= 1e6) {
                setup.error(setting, format!("`{setting}` must be above 0, up to 1000000"), "");
            }
        }
    }
}
