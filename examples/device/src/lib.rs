//! A driver behind a `device`: it sends a motor its speed on a timer, and adds up how far it moved.

use std::num::NonZeroU32;
use std::time::Duration;

use robot_broker_plugin::messages::std_msgs::Float64;
use robot_broker_plugin::{
    AtStop, Context, Counter, Health, Input, Message, Output, Plugin, Result, Saved, Setup, State,
    Time, Timer,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::device::Frame;

robot_broker_plugin::include_messages!();

/// How long a command holds, and how long the motor may be silent.
const TIMEOUT: Duration = Duration::from_millis(500);
const MEMORY_VERSION: u32 = 1;

/// The instance's `config` in the table. `broker inspect` shows these comments.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// How often the speed is sent.
    poll_ms: NonZeroU32,
}

/// What crosses a swap. A field added here starts at its default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Memory {
    distance: f64,
    /// The speed, and when it was asked for.
    command: Option<(f64, Time)>,
    heard: Option<Time>,
}

struct Driver {
    config: Config,
    memory: Memory,
    rx: Input<Frame>,
    tx: Output<Frame>,
    speed: Input<Float64>,
    distance: Output<Float64>,
    poll: Timer,
    bad_frames: Counter,
}

impl Plugin for Driver {
    const NAME: &str = "device_starter";
    const EXAMPLE: &str = "(poll_ms: 100)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            config,
            memory: Memory::default(),
            rx: setup.input("rx"),
            tx: setup.output("tx"),
            // At `broker stop` it gets zero, and then nothing until the release.
            speed: setup.port("speed").motion(AtStop::Zero).input(),
            distance: setup.output("distance"),
            poll: setup.timer("poll"),
            bad_frames: setup.counter("bad_frames"),
        })
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        cx.every(self.poll, Duration::from_millis(self.config.poll_ms.get().into()));
        self.on_timer(cx, self.poll)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(Float64 { data }) = self.speed.read(cx, message) {
            self.memory.command = data.is_finite().then_some((data, message.time()));
            self.send(cx);
        } else if let Some(frame) = self.rx.read(cx, message) {
            let Some(moved) = parse(&frame.data) else {
                cx.count(self.bad_frames);
                return Ok(());
            };
            self.memory.heard = Some(message.time());
            let distance = self.memory.distance + moved;
            self.memory.distance = distance;
            // A restart begins from here, and so with no command.
            cx.checkpoint(MEMORY_VERSION, &Memory { distance, ..Memory::default() });
            cx.publish_at(self.distance, message.time(), &Float64 { data: distance });
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        let heard = self.memory.heard.is_some_and(|time| cx.now() < time + TIMEOUT);
        cx.set_health(if heard { Health::Ok } else { Health::Unhealthy("the motor is silent") });
        self.send(cx);
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(MEMORY_VERSION, &self.memory))
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.memory = saved.read(MEMORY_VERSION)?;
        self.memory.command = self.memory.command.filter(|_| saved.is_live());
        Ok(())
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.memory.command = None;
        self.send(cx);
        Ok(())
    }
}

impl Driver {
    fn send(&self, cx: &mut Context) {
        let command = self.memory.command.filter(|(_, asked)| cx.now() < *asked + TIMEOUT);
        let speed = command.map_or(0.0, |(speed, _)| speed);
        cx.publish(self.tx, &Frame { data: format!("speed {speed}").into() });
    }
}

fn parse(frame: &[u8]) -> Option<f64> {
    let number = str::from_utf8(frame).ok()?.strip_prefix("moved ")?;
    number.trim().parse().ok().filter(|moved: &f64| moved.is_finite())
}

robot_broker_plugin::export!(Driver);

#[cfg(test)]
mod tests {
    use robot_broker_testing::TestHost;

    use super::*;

    #[test]
    fn the_distance_outlasts_a_crash() -> Result {
        let mut host = TestHost::start::<Driver>(Driver::EXAMPLE)?;
        host.send("rx", &Frame { data: "moved 1.5".into() });
        host.restart()?;
        host.send("rx", &Frame { data: "moved 2".into() });
        assert_eq!(host.take::<Float64>("distance")[1].data, 3.5);
        Ok(())
    }

    #[test]
    fn the_motor_stops_when_commands_cease_and_at_the_stop() -> Result {
        let mut host = TestHost::start::<Driver>(Driver::EXAMPLE)?;
        let last = |host: &mut TestHost| host.take::<Frame>("tx").pop().unwrap().data;
        for end in [|host: &mut TestHost| host.advance(TIMEOUT), TestHost::latch] {
            host.send("speed", &Float64 { data: 0.5 });
            assert_eq!(last(&mut host), b"speed 0.5");
            end(&mut host);
            assert_eq!(last(&mut host), b"speed 0");
        }
        Ok(())
    }
}
