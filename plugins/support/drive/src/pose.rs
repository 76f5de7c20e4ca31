use std::time::Duration;

use robot_broker_plugin::messages::geometry_msgs::{
    self, Point, PoseWithCovariance, Quaternion, Twist, TwistWithCovariance, Vector3,
};
use robot_broker_plugin::messages::{nav_msgs::Odometry, std_msgs::Header};
use serde::{Deserialize, Serialize};

use crate::Velocity;

/// A position and heading in the plane.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pose {
    /// In metres.
    pub x: f64,
    /// In metres.
    pub y: f64,
    /// In radians, from the x axis towards the y axis.
    pub theta: f64,
}

impl Pose {
    /// Where `step`, given in this pose's own frame, leads.
    pub fn then(self, step: Self) -> Self {
        let (sin, cos) = self.theta.sin_cos();
        Self {
            x: self.x + cos * step.x - sin * step.y,
            y: self.y + sin * step.x + cos * step.y,
            theta: self.theta + step.theta,
        }
    }

    /// The step that leads from here to the origin.
    pub fn inverse(self) -> Self {
        let turn = Self { x: 0.0, y: 0.0, theta: -self.theta };
        turn.then(Self { x: -self.x, y: -self.y, theta: 0.0 })
    }

    /// The message for a base that is here at the calendar time `stamp`. Covariances are unknown.
    pub fn odometry(
        self,
        velocity: Velocity,
        stamp: Duration,
        frame: &str,
        child: &str,
    ) -> Odometry {
        let (z, w) = (self.theta / 2.0).sin_cos();
        let pose = geometry_msgs::Pose {
            position: Some(Point { x: self.x, y: self.y, z: 0.0 }),
            orientation: Some(Quaternion { x: 0.0, y: 0.0, z, w }),
        };
        let twist = Twist {
            linear: Some(Vector3 { x: velocity.linear, y: 0.0, z: 0.0 }),
            angular: Some(Vector3 { x: 0.0, y: 0.0, z: velocity.angular }),
        };
        Odometry {
            header: Some(Header { stamp: Some(stamp.into()), frame_id: frame.into() }),
            child_frame_id: child.into(),
            pose: Some(PoseWithCovariance { pose: Some(pose), covariance: Vec::new() }),
            twist: Some(TwistWithCovariance { twist: Some(twist), covariance: Vec::new() }),
        }
    }
}
