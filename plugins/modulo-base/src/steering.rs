//! Steers a differential base to a point. No I/O.

use std::time::Duration;

use robot_broker_plugin::Time;
use robot_broker_plugin::messages::geometry_msgs::Pose2D;
use robot_broker_plugin::messages::nav_msgs::Odometry;
use serde::{Deserialize, Serialize};

use crate::Config;

/// Facing further from the goal than this, in radians, it turns on the spot.
const AIMED: f64 = 0.3;
/// Speed for each metre, and turn rate for each radian, that is left.
const DRIVE_GAIN: f64 = 1.0;
const TURN_GAIN: f64 = 2.0;
/// In judging progress, a radian left to turn counts as this many metres.
const METRES_PER_RADIAN: f64 = 0.2;

/// The base's place on the floor, if the message holds one.
pub(crate) fn planar(odometry: &Odometry) -> Option<Pose2D> {
    let pose = odometry.pose.as_ref()?.pose?;
    let (at, q) = (pose.position.unwrap_or_default(), pose.orientation.unwrap_or_default());
    let theta = (2.0 * (q.w * q.z + q.x * q.y)).atan2(1.0 - 2.0 * (q.y * q.y + q.z * q.z));
    (at.x + at.y + theta).is_finite().then_some(Pose2D { x: at.x, y: at.y, theta })
}

pub(crate) enum Steer {
    Go { speed: f64, turn_rate: f64 },
    Arrived,
    Stalled,
}

/// A closed-loop move in progress.
#[derive(Debug, Serialize, Deserialize)]
pub struct Approach {
    goal: (f64, f64),
    /// The least that has been left to do, and when that was.
    best: Option<(f64, Time)>,
}

impl Approach {
    pub(crate) fn new(x: f64, y: f64) -> Self {
        Self { goal: (x, y), best: None }
    }

    pub(crate) fn steer(&mut self, pose: Pose2D, now: Time, config: &Config) -> Steer {
        let (dx, dy) = (self.goal.0 - pose.x, self.goal.1 - pose.y);
        let distance = dx.hypot(dy);
        if distance <= config.tolerance {
            return Steer::Arrived;
        }
        let (sin, cos) = (dy.atan2(dx) - pose.theta).sin_cos();
        let bearing = sin.atan2(cos);
        let left = distance + METRES_PER_RADIAN * bearing.abs();
        match self.best {
            Some((best, since)) if left > best - config.tolerance / 10.0 => {
                if now - since >= Duration::from_millis(config.stall_ms.into()) {
                    return Steer::Stalled;
                }
            }
            _ => self.best = Some((left, now)),
        }
        let aimed = bearing.abs() < AIMED;
        Steer::Go {
            speed: if aimed { (DRIVE_GAIN * distance).min(config.max_linear) } else { 0.0 },
            turn_rate: (TURN_GAIN * bearing).clamp(-config.max_angular, config.max_angular),
        }
    }
}
