//! The instance's ports, and the replies that wait for room on them.

use std::time::Duration;

use robot_broker_plugin::messages::std_msgs::Empty;
use robot_broker_plugin::{AtStop, Context, Input, Outbox, Output, Setup, Timer};
use serde::{Deserialize, Serialize};

use crate::writes::Target;
use crate::{Command, Config, Event, Read, Reading, Sensor, Topology, Write, Written};

pub(crate) struct Ports {
    pub topology: Output<Topology>,
    pub events: Output<Event>,
    pub discover: Input<Empty>,
    pub discovered: Output<Topology>,
    pub read: Input<Read>,
    pub reading: Output<Reading>,
    pub write: Input<Write>,
    pub written: Output<Written>,
    pub sensors: Vec<Poll>,
    pub actuators: Vec<(Input<Command>, Target)>,
}

pub(crate) struct Poll {
    pub name: String,
    pub sensor: Sensor,
    pub output: Output<Reading>,
    pub timer: Timer,
}

impl Poll {
    pub fn period(&self) -> Duration {
        Duration::from_secs_f64(1.0 / self.sensor.rate_hz)
    }
}

impl Ports {
    pub fn declare(config: &Config, setup: &mut Setup) -> Self {
        Self {
            topology: setup.port("topology").retained().output(),
            events: setup.output("events"),
            discover: setup.port("discover").replies_on("discovered").input(),
            discovered: setup.output("discovered"),
            read: setup.port("read").replies_on("reading").input(),
            reading: setup.output("reading"),
            write: setup.port("write").replies_on("written").motion(AtStop::Hold).input(),
            written: setup.output("written"),
            sensors: Vec::from_iter(config.sensors.iter().map(|(name, sensor)| Poll {
                name: name.clone(),
                sensor: *sensor,
                output: setup.output(name),
                timer: setup.timer(&format!("poll {name}")),
            })),
            actuators: Vec::from_iter(config.actuators.iter().map(|(name, actuator)| {
                let command = actuator.at_stop.clone().map(|data| Command { data });
                let at_stop = command.as_ref().map_or(AtStop::Hold, AtStop::message);
                let target = (actuator.module.into(), actuator.device.into());
                (setup.port(name).motion(at_stop).input(), target)
            })),
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Replies {
    pub reading: Outbox,
    pub discovered: Outbox,
}

impl Replies {
    /// Sends what there is room for, and takes no more requests while any reply waits.
    pub fn flush(&mut self, cx: &mut Context, ports: &Ports, too_many_discoveries: bool) {
        self.reading.flush(cx, ports.reading);
        self.discovered.flush(cx, ports.discovered);
        cx.set_paused(ports.read, !self.reading.is_empty());
        cx.set_paused(ports.discover, too_many_discoveries || !self.discovered.is_empty());
    }
}
