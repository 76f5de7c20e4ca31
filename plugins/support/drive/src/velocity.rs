use robot_broker_plugin::messages::geometry_msgs::Twist;
use serde::{Deserialize, Serialize};

use crate::Limits;

/// What a differential base can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Velocity {
    /// Forward, in m/s.
    pub linear: f64,
    /// To the left, in rad/s.
    pub angular: f64,
}

impl Velocity {
    /// Standing still.
    pub const ZERO: Self = Self { linear: 0.0, angular: 0.0 };

    /// `None` if any of the six numbers is NaN or infinite: its sender is not to be trusted.
    pub(crate) fn of(twist: &Twist) -> Option<Self> {
        let (linear, angular) =
            (twist.linear.unwrap_or_default(), twist.angular.unwrap_or_default());
        let finite = [linear, angular].iter().flat_map(|v| [v.x, v.y, v.z]).all(f64::is_finite);
        finite.then_some(Self { linear: linear.x, angular: angular.z })
    }

    pub(crate) fn clamped(self, limits: &Limits) -> Self {
        let clamp = |value: f64, limit: f64| value.clamp(-limit, limit);
        Self {
            linear: clamp(self.linear, limits.max_linear),
            angular: clamp(self.angular, limits.max_angular),
        }
    }
}
