use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `modulo_base`.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The fastest that `posicion` drives, in m/s.
    pub speed: f64,
    /// The fastest that `posicion` turns, in rad/s.
    pub turn_rate: f64,
    /// How near the goal is near enough, in metres.
    pub tolerance: f64,
    /// The longest `duracion`, in seconds.
    pub max_duration: f64,
    /// `posicion` fails when the latest odometry is older than this.
    pub odom_timeout_ms: u32,
    /// `posicion` gives up after this long without getting nearer.
    pub stall_ms: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            speed: 0.3,
            turn_rate: 1.0,
            tolerance: 0.05,
            max_duration: 60.0,
            odom_timeout_ms: 500,
            stall_ms: 2000,
        }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        for (setting, value) in [
            ("speed", self.speed),
            ("turn_rate", self.turn_rate),
            ("tolerance", self.tolerance),
            ("max_duration", self.max_duration),
            ("odom_timeout_ms", self.odom_timeout_ms.into()),
            ("stall_ms", self.stall_ms.into()),
        ] {
            if !(value > 0.0 && value <= 1e6) {
                setup.error(setting, format!("`{setting}` must be above 0, up to 1000000"), "");
            }
        }
    }
}
