//! From the base's velocity to its wheels'. No I/O.

use robot_broker_drive::Velocity;

use crate::{Config, Wheels};

pub(crate) fn speeds(Velocity { linear, angular }: Velocity, config: &Config) -> Wheels {
    let turn = angular * config.wheel_separation / 2.0;
    let [left, right] = [linear - turn, linear + turn].map(|rim| rim / config.wheel_radius);
    let excess = config.max_wheel_speed.map_or(1.0, |max| left.abs().max(right.abs()) / max);
    let [left_scale, right_scale] =
        config.signs().map(|sign| sign * config.speed_scale / excess.max(1.0));
    Wheels { left: left * left_scale, right: right * right_scale }
}
