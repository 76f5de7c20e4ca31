//! `nmea`: a GPS receiver's sentences, from a `device`, as a position and a velocity.

#![forbid(unsafe_code)]

mod config;
mod wire;

use std::time::Duration;

pub use config::Config;
pub use device::Frame;
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::geometry_msgs::{Twist, TwistStamped};
use robot_broker_plugin::messages::{sensor_msgs::NavSatFix, std_msgs::Header};
use robot_broker_plugin::{
    Context, Counter, Health, Input, Message, Output, Plugin, Result, Saved, Setup, State, Time,
    Timer,
};
use wire::{Fault, NO_FIX, Sentence};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;
/// How much of a bad line is logged.
const SHOWN: usize = 100;

/// The plugin.
pub struct Nmea {
    config: Config,
    /// When the latest GGA sentence arrived, and whether it had a fix.
    latest: Option<(Time, bool)>,
    rx: Input<Frame>,
    fix: Output<NavSatFix>,
    velocity: Output<TwistStamped>,
    silence: Timer,
    ignored: Counter,
    bad_checksum: Counter,
    unreadable: Counter,
}

impl Plugin for Nmea {
    const NAME: &str = "nmea";
    const EXAMPLE: &str = "(error_m: 3.0)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            config,
            latest: None,
            rx: setup.input("rx"),
            fix: setup.output("fix"),
            velocity: setup.output("velocity"),
            silence: setup.timer("silence"),
            ignored: setup.counter("ignored"),
            bad_checksum: setup.counter("bad_checksum"),
            unreadable: setup.counter("unreadable"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.latest = saved.read(STATE_VERSION)?;
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.report(cx);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let Some(Frame { data }) = self.rx.read(cx, message) else { return Ok(()) };
        let time = message.time();
        let stamp = Some(cx.unix_time().saturating_sub(cx.now() - time).into());
        let header = || Some(Header { stamp, frame_id: self.config.frame_id.clone() });
        match wire::parse(&data, self.config.error_m) {
            Ok(Sentence::Fix(fix)) => {
                let found = fix.status.is_some_and(|it| it.status != NO_FIX);
                cx.publish_at(self.fix, time, &NavSatFix { header: header(), ..fix });
                self.latest = Some((time, found));
                self.report(cx);
            }
            Ok(Sentence::Velocity(linear)) => {
                let twist = Some(Twist { linear: Some(linear), angular: None });
                cx.publish_at(self.velocity, time, &TwistStamped { header: header(), twist });
            }
            Ok(Sentence::Other) => cx.count(self.ignored),
            Err(Fault::Checksum) => cx.count(self.bad_checksum),
            Err(Fault::Unreadable(why)) => {
                cx.count(self.unreadable);
                warn!(
                    "dropped the line \"{}\": {why}",
                    data[..data.len().min(SHOWN)].escape_ascii()
                );
            }
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        self.report(cx);
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.latest))
    }
}

impl Nmea {
    fn report(&self, cx: &mut Context) {
        let limit = Duration::from_millis(self.config.silence_ms.into());
        match self.latest.filter(|(time, _)| cx.now() < *time + limit) {
            Some((time, found)) => {
                cx.at(self.silence, time + limit);
                cx.set_health(if found {
                    Health::Ok
                } else {
                    Health::Unhealthy("the receiver has no fix")
                });
            }
            None => cx.set_health(Health::Unhealthy("no GGA sentence is arriving")),
        }
    }
}
