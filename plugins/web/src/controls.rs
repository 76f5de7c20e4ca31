//! The joystick and the stop, which are all that a page can do to the robot.

use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::std_msgs::{Bool, Empty};
use robot_broker_plugin::{Context, Outbox, Output, Setup, Timer};

use crate::Config;

/// A page repeats its joystick every 100 ms. Silence for this long is letting go.
const DEAD_MAN: Duration = Duration::from_millis(350);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Right and up, each from -1 to 1.
    Drive(f64, f64),
    LetGo,
    Stop,
    Release,
}

pub(crate) struct Controls {
    cmd_vel: Output<Twist>,
    connected: Output<Bool>,
    stop: Output<Empty>,
    release: Output<Empty>,
    pub dead_man: Timer,
    scale: (f64, f64),
    /// The connection that holds the joystick.
    driver: Option<u64>,
    /// A stop that met a full route.
    stops: Outbox,
}

impl Controls {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        Self {
            cmd_vel: setup.output("cmd_vel"),
            connected: setup.output("connected"),
            stop: setup.output("stop"),
            release: setup.output("release"),
            dead_man: setup.timer("dead_man"),
            scale: (config.max_linear, config.max_angular),
            driver: None,
            stops: Outbox::default(),
        }
    }

    pub fn act(&mut self, cx: &mut Context, connection: u64, action: Action) {
        match action {
            Action::Drive(right, up) if self.driver.is_none_or(|driver| driver == connection) => {
                if self.driver.replace(connection).is_none() {
                    cx.publish(self.connected, &Bool { data: true });
                }
                self.drive(cx, up.clamp(-1.0, 1.0), 0.0 - right.clamp(-1.0, 1.0));
                cx.after(self.dead_man, DEAD_MAN);
            }
            Action::LetGo if self.driver == Some(connection) => self.let_go(cx),
            Action::Drive(..) | Action::LetGo => {}
            Action::Stop => {
                if self.stops.is_empty() {
                    self.stops.send(cx, self.stop, None, &Empty {});
                }
                self.let_go(cx);
                warn!("the stop was pressed on the page");
            }
            Action::Release if self.stops.is_empty() => drop(cx.publish(self.release, &Empty {})),
            Action::Release => {}
        }
    }

    pub fn let_go(&mut self, cx: &mut Context) {
        if self.driver.take().is_some() {
            self.drive(cx, 0.0, 0.0);
            cx.publish(self.connected, &Bool { data: false });
            cx.cancel(self.dead_man);
        }
    }

    pub fn on_room(&mut self, cx: &mut Context) {
        self.stops.flush(cx, self.stop);
    }

    fn drive(&self, cx: &mut Context, forward: f64, left: f64) {
        let linear = Some(Vector3 { x: forward * self.scale.0, y: 0.0, z: 0.0 });
        let angular = Some(Vector3 { x: 0.0, y: 0.0, z: left * self.scale.1 });
        cx.publish(self.cmd_vel, &Twist { linear, angular });
    }
}
