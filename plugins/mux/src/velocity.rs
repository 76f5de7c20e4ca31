use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use serde::{Deserialize, Serialize};

type Vector = [f64; 3];

/// The most that the linear and the angular part may be, or may change by.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub linear: f64,
    pub angular: f64,
}

/// A twist of finite numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Velocity {
    linear: Vector,
    angular: Vector,
}

impl Velocity {
    /// `None` if the twist holds NaN or infinity.
    pub fn of(twist: Twist) -> Option<Self> {
        let [linear, angular] = [twist.linear, twist.angular]
            .map(Option::unwrap_or_default)
            .map(|Vector3 { x, y, z }| [x, y, z]);
        (length(linear).is_finite() && length(angular).is_finite())
            .then_some(Self { linear, angular })
    }

    pub fn twist(self) -> Twist {
        let vector = |[x, y, z]: Vector| Some(Vector3 { x, y, z });
        Twist { linear: vector(self.linear), angular: vector(self.angular) }
    }

    /// As close to `target` as a change of at most `limit` comes.
    pub fn toward(self, target: Self, limit: Limit) -> Self {
        Self {
            linear: approach(self.linear, target.linear, limit.linear),
            angular: approach(self.angular, target.angular, limit.angular),
        }
    }

    pub fn within(self, limit: Limit) -> Self {
        Self::default().toward(self, limit)
    }
}

fn length([x, y, z]: Vector) -> f64 {
    x.hypot(y).hypot(z)
}

fn approach(from: Vector, to: Vector, reach: f64) -> Vector {
    let gap: Vector = std::array::from_fn(|axis| to[axis] - from[axis]);
    let distance = length(gap);
    if distance <= reach {
        return to;
    }
    std::array::from_fn(|axis| from[axis] + gap[axis] / distance * reach)
}
