//! One unbroken track from counters that wrap and are reset. No I/O.

use std::f64::consts::TAU;
use std::time::Duration;

use robot_broker_drive::{Pose, Velocity};
use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

use crate::Config;

/// Reports that arrive in a burst say little of speed, so it is measured over at least this long.
const WINDOW: Duration = Duration::from_millis(15);
/// By how much a report may be late, when judging how far the wheels can have turned.
const JITTER: Duration = Duration::from_millis(100);
/// A wheel may be pushed, or overshoot, up to this many times its top speed.
const OVERSPEED: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Odometer {
    pub pose: Pose,
    pub velocity: Velocity,
    /// The latest counts, and their arrival.
    latest: Option<([i64; 2], Time)>,
    /// When the velocity was last measured, and the distance and the turn since.
    window: (Time, f64, f64),
}

impl Odometer {
    pub fn heard(&self) -> Option<Time> {
        self.latest.map(|(_, time)| time)
    }

    /// Takes counts in, and returns whether the counters have been reset since the last.
    pub fn update(
        &mut self,
        counts: [i64; 2],
        time: Time,
        ticks_per_turn: f64,
        config: &Config,
    ) -> bool {
        let Some((before, then)) = self.latest.replace((counts, time)) else {
            self.window = (time, 0.0, 0.0);
            return false;
        };
        let unused = 64 - config.counter_bits;
        let metres = |ticks: i64| {
            ((ticks << unused) >> unused) as f64 * TAU * config.wheel_radius / ticks_per_turn
        };
        let steps = [0, 1].map(|side| metres(counts[side].wrapping_sub(before[side])));
        let longest = |[left, right]: [f64; 2]| left.abs().max(right.abs());

        let top_speed = config.max_linear + config.max_angular * config.wheel_separation / 2.0;
        let reach =
            OVERSPEED * top_speed * ((time - then).min(config.silence()) + JITTER).as_secs_f64();
        // A controller that was away, and is now nearer to zero than to where it was, has rebooted.
        let rebooted =
            time - then >= config.silence() && longest(counts.map(metres)) < longest(steps);
        if rebooted || longest(steps) > reach {
            (self.velocity, self.window) = (Velocity::ZERO, (time, 0.0, 0.0));
            return true;
        }
        let [left, right] = [0, 1].map(|side| steps[side] * config.signs()[side]);
        self.advance((left + right) / 2.0, (right - left) / config.wheel_separation, time);
        false
    }

    /// Along an arc, whose chord points half way through the turn.
    fn advance(&mut self, distance: f64, turn: f64, time: Time) {
        let (sin, cos) = (turn / 2.0).sin_cos();
        let chord = if turn == 0.0 { distance } else { distance * sin / (turn / 2.0) };
        self.pose = self.pose.then(Pose { x: chord * cos, y: chord * sin, theta: turn });

        let (since, distance, turn) =
            (self.window.0, self.window.1 + distance, self.window.2 + turn);
        self.window = (since, distance, turn);
        if time - since >= WINDOW {
            let seconds = (time - since).as_secs_f64();
            self.velocity = Velocity { linear: distance / seconds, angular: turn / seconds };
            self.window = (time, 0.0, 0.0);
        }
    }
}
