use robot_broker_plugin::messages::geometry_msgs::Twist;
use serde::{Deserialize, Serialize};

use crate::Config;

/// What a differential base can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Velocity {
    pub linear: f64,
    pub angular: f64,
}

impl Velocity {
    pub const ZERO: Self = Self { linear: 0.0, angular: 0.0 };

    /// `None` if any of the six numbers is NaN or infinite: its sender is not to be trusted.
    pub fn of(twist: &Twist) -> Option<Self> {
        let (linear, angular) =
            (twist.linear.unwrap_or_default(), twist.angular.unwrap_or_default());
        let finite = [linear, angular].iter().flat_map(|v| [v.x, v.y, v.z]).all(f64::is_finite);
        finite.then_some(Self { linear: linear.x, angular: angular.z })
    }

    pub fn clamped(self, config: &Config) -> Self {
        let clamp = |value: f64, limit: f32| value.clamp((-limit).into(), limit.into());
        Self {
            linear: clamp(self.linear, config.max_linear),
            angular: clamp(self.angular, config.max_angular),
        }
    }
}
