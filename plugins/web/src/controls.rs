//! The joystick and the stop, which are all that a page can do to the robot.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::std_msgs::{Bool, Empty};
use robot_broker_plugin::{Context, Counter, Outbox, Output, Setup, Time, Timer};

use crate::Config;

/// A page repeats its joystick every 100 ms. Silence for this long is letting go.
const DEAD_MAN: Duration = Duration::from_millis(350);
/// The broker refuses an older release too, but a table may route it elsewhere.
const MAX_RELEASE_AGE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Right and up, each from -1 to 1, and when that reached the machine.
    Drive(f64, f64, Instant),
    /// The joystick was let go, or the page has closed.
    LetGo,
    /// A command came from a page that lags.
    Stale,
    /// A command could not be read.
    Malformed,
    Stop,
    /// It bears the time of the page's view, so it never undoes a stop that came after that.
    Release(Instant),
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
    /// Connections that held it while the robot's stop was latched, and have not let go since.
    held_through_stop: BTreeSet<u64>,
    released: Time,
    stale_commands: Counter,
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
            held_through_stop: BTreeSet::new(),
            released: Time::default(),
            stale_commands: setup.counter("stale_commands"),
            stops: Outbox::default(),
        }
    }

    pub fn act(&mut self, cx: &mut Context, connection: u64, action: Action) {
        match action {
            Action::Drive(.., came) if came.elapsed() > DEAD_MAN => {
                self.act(cx, connection, Action::Stale);
            }
            Action::Release(seen) if seen.elapsed() > MAX_RELEASE_AGE => {
                self.act(cx, connection, Action::Stale);
            }
            Action::Drive(right, up, came) => {
                self.take_joystick(cx, connection, (right, up), broker_time(cx, came));
            }
            Action::LetGo => {
                self.held_through_stop.remove(&connection);
                self.end_drive_of(cx, connection);
            }
            Action::Stale => {
                cx.count(self.stale_commands);
                self.end_drive_of(cx, connection);
            }
            Action::Malformed => self.end_drive_of(cx, connection),
            Action::Stop => {
                if self.stops.is_empty() {
                    self.stops.send(cx, self.stop, None, &Empty {});
                }
                self.let_go(cx);
                warn!("the stop was pressed on the page");
            }
            Action::Release(seen) if self.stops.is_empty() => {
                cx.publish_at(self.release, broker_time(cx, seen), &Empty {});
            }
            Action::Release(_) => {}
        }
    }

    pub fn on_latch(&mut self, cx: &mut Context, latched: bool) {
        if latched {
            self.held_through_stop.extend(self.driver);
            self.let_go(cx);
        } else {
            self.released = cx.now();
        }
    }

    pub fn let_go(&mut self, cx: &mut Context) {
        if self.driver.take().is_some() {
            self.drive(cx, cx.now(), 0.0, 0.0);
            cx.publish(self.connected, &Bool { data: false });
            cx.cancel(self.dead_man);
        }
    }

    pub fn on_room(&mut self, cx: &mut Context) {
        self.stops.flush(cx, self.stop);
    }

    fn take_joystick(&mut self, cx: &mut Context, connection: u64, stick: (f64, f64), time: Time) {
        if cx.is_latched() || time < self.released {
            self.held_through_stop.insert(connection);
        }
        let taken = self.driver.is_some_and(|driver| driver != connection);
        if taken || self.held_through_stop.contains(&connection) {
            return;
        }
        if self.driver.replace(connection).is_none() {
            cx.publish_at(self.connected, time, &Bool { data: true });
        }
        let (right, up) = stick;
        self.drive(cx, time, up.clamp(-1.0, 1.0), 0.0 - right.clamp(-1.0, 1.0));
        cx.at(self.dead_man, time + DEAD_MAN);
    }

    fn end_drive_of(&mut self, cx: &mut Context, connection: u64) {
        if self.driver == Some(connection) {
            self.let_go(cx);
        }
    }

    fn drive(&self, cx: &mut Context, time: Time, forward: f64, left: f64) {
        let linear = Some(Vector3 { x: forward * self.scale.0, y: 0.0, z: 0.0 });
        let angular = Some(Vector3 { x: 0.0, y: 0.0, z: left * self.scale.1 });
        cx.publish_at(self.cmd_vel, time, &Twist { linear, angular });
    }
}

/// A moment that a connection's thread has noted, on the broker's clock.
fn broker_time(cx: &Context, moment: Instant) -> Time {
    Time::from_nanos(cx.now().as_nanos().saturating_sub(moment.elapsed().as_nanos() as u64))
}
