//! The base: its firmware, and wheels that follow it without slip or inertia. No I/O.

use std::f64::consts::{PI, TAU};

use robot_broker_moma::{BaseState, BaseVelocity, EXPIRY_WINDOW_MS};
use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pose {
    pub x: f64,
    pub y: f64,
    pub theta: f64,
}

impl Pose {
    /// Moves along an arc of this length and angle.
    fn follow(&mut self, length: f64, angle: f64) {
        let half = angle / 2.0;
        let chord = if half == 0.0 { length } else { length * half.sin() / half };
        let (sin, cos) = (self.theta + half).sin_cos();
        (self.x, self.y) = (self.x + chord * cos, self.y + chord * sin);
        self.theta = (self.theta + angle + PI).rem_euclid(TAU) - PI;
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Base {
    pub true_pose: Pose,
    pub linear: f32,
    pub angular: f32,
    counted_pose: Pose,
    booted: Time,
    now: Time,
    watchdog: Time,
}

impl Base {
    pub fn boot(&mut self, now: Time) {
        *self = Self { true_pose: self.true_pose, booted: now, now, ..Self::default() };
    }

    /// Moves on to `now`, and returns whether the watchdog stopped it on the way.
    pub fn run(&mut self, now: Time) -> bool {
        let seconds = (now.min(self.watchdog) - self.now).as_secs_f64();
        for pose in [&mut self.true_pose, &mut self.counted_pose] {
            pose.follow(f64::from(self.linear) * seconds, f64::from(self.angular) * seconds);
        }
        self.now = now;
        let bites = now >= self.watchdog && (self.linear, self.angular) != (0.0, 0.0);
        if bites {
            (self.linear, self.angular) = (0.0, 0.0);
        }
        bites
    }

    /// Obeys `command` until `watchdog`, or returns false because it is late or not finite.
    pub fn obey(&mut self, command: &BaseVelocity, watchdog: Time) -> bool {
        let left = command.expires_ms.wrapping_sub(self.uptime_ms());
        let valid = (command.expires_ms == 0 || left <= EXPIRY_WINDOW_MS)
            && command.linear.is_finite()
            && command.angular.is_finite();
        if valid {
            (self.linear, self.angular, self.watchdog) =
                (command.linear, command.angular, watchdog);
        }
        valid
    }

    pub fn state(&self, boot_id: u32) -> BaseState {
        let Self { counted_pose: Pose { x, y, theta }, linear, angular, .. } = *self;
        BaseState {
            boot_id,
            uptime_ms: self.uptime_ms(),
            x,
            y,
            theta: theta as f32,
            linear,
            angular,
        }
    }

    fn uptime_ms(&self) -> u32 {
        (self.now - self.booted).as_millis() as u32
    }
}
