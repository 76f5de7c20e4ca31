use robot_broker_plugin::Setup;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `nmea`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The antenna's frame.
    pub frame_id: String,
    /// The receiver's standard error, in metres, at an HDOP of 1. Without it the covariance is unknown.
    pub error_m: Option<f64>,
    /// Without a GGA sentence for this long, the instance is unhealthy.
    pub silence_ms: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self { frame_id: "gps".into(), error_m: None, silence_ms: 3000 }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        setup.require_positive("error_m", self.error_m.unwrap_or(1.0));
        setup.require_positive("silence_ms", self.silence_ms);
    }
}
