//! One unbroken track from a base that counts from zero at each boot. No I/O.

use robot_broker_drive::Pose;
use robot_broker_moma::BaseState;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Odometer {
    pub pose: Pose,
    /// Where the base's own zero lies.
    origin: Pose,
    /// The latest state's `boot_id` and `uptime_ms`.
    latest: Option<(u32, u32)>,
}

impl Odometer {
    /// Takes a state in, and returns whether the base has rebooted since the last.
    pub fn update(&mut self, state: &BaseState) -> bool {
        let reported = Pose { x: state.x, y: state.y, theta: state.theta.into() };
        let before = self.latest.replace((state.boot_id, state.uptime_ms));
        let rebooted = before.is_some_and(|(boot_id, uptime_ms)| {
            boot_id != state.boot_id || state.uptime_ms.wrapping_sub(uptime_ms).cast_signed() < 0
        });
        if rebooted || before.is_none() {
            self.origin = self.pose.then(reported.inverse());
        } else {
            self.pose = self.origin.then(reported);
        }
        rebooted
    }

    pub fn uptime_ms(&self) -> Option<u32> {
        self.latest.map(|(_, uptime_ms)| uptime_ms)
    }
}
