//! `modrob`: keeps a live map of a ModRob modular robot, and reads and writes its devices.

#![forbid(unsafe_code)]

mod client;
mod config;
mod geometry;
mod lane;
mod map;
mod pacing;
mod ports;
mod roster;
mod sockets;
mod subnet;
mod survey;
pub mod wire;
mod writes;

use std::net::SocketAddr;
use std::time::Duration;

use client::{Client, Progress};
pub use config::{Actuator, Config, Sensor};
use lane::Asker;
use map::Map;
pub use modrob::{
    Command, Device, Event, Link, Module, Problem, Read, Reading, Topology, Write, Written,
};
use ports::{Ports, Replies};
use robot_broker_plugin::log::info;
use robot_broker_plugin::net::{Protocol, Role};
use robot_broker_plugin::{
    CallId, Context, Counter, Health, Message, Plugin, Port, Ready, Result, Saved, Sent, Setup,
    State, Timer,
};
use serde::{Deserialize, Serialize};
pub use subnet::Subnet;
use writes::{Request, Target, Writes};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;
/// A checkpoint holds only the reads that are owed a reply. An old list of devices could let
/// through a request that crashes today's module.
const CHECKPOINT_VERSION: u32 = 2;
/// With this many callers waiting for a discovery, further ones wait in their routes.
const MAX_DISCOVERY_CALLERS: usize = 64;

/// The plugin.
pub struct Modrob {
    ports: Ports,
    client: Client,
    desk: Desk,
    published: Option<Topology>,
    checkpointed: Option<Vec<CallId>>,
    discovery: Timer,
    deadline: Timer,
    skipped_polls: Counter,
}

/// What the rest of the robot has been told, and is still owed.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Desk {
    map: Map,
    replies: Replies,
    /// Whether a discovery has ever ended.
    mapped: bool,
    /// Whether another discovery is to begin as soon as it can.
    due: bool,
    /// Callers of `discover`: those that this discovery answers, and those that came during it.
    callers: Vec<Option<CallId>>,
    next_callers: Vec<Option<CallId>>,
    #[serde(default)]
    writes: Writes,
}

impl Plugin for Modrob {
    const NAME: &str = "modrob";
    const EXAMPLE: &str = r#"(subnet: "127.0.77.0/24", geometry: true)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        let everyone = SocketAddr::from((config.subnet.address(Subnet::BROADCAST), config.port));
        let note = "discovery; other requests go to this port on each module";
        setup.endpoint("subnet", Protocol::Udp, Role::Send, &everyone.into(), note);
        Ok(Self {
            ports: Ports::declare(&config, setup),
            client: Client::new(config, setup),
            desk: Desk::default(),
            published: None,
            checkpointed: None,
            discovery: setup.timer("discovery"),
            deadline: setup.timer("deadline"),
            skipped_polls: setup.counter("skipped_polls"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.version() == CHECKPOINT_VERSION {
            for call in saved.read::<Vec<CallId>>(CHECKPOINT_VERSION)? {
                self.client.fail_call(Some(call), "`modrob` was restarted");
            }
        } else if saved.is_live() {
            let (progress, desk): (Progress, Desk) = saved.read(STATE_VERSION)?;
            self.client.restore(progress);
            self.desk = desk;
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.client.progress.sockets.adopt(cx)?;
        let period = Duration::from_millis(self.client.config.discover_every_ms.into());
        cx.every(self.discovery, period);
        self.ports.sensors.iter().for_each(|poll| cx.every(poll.timer, poll.period()));
        if self.desk.mapped && !self.client.is_discovering() {
            self.redraw(cx);
        }
        // Nothing is sent from here, because a start can still be called off.
        self.desk.due |= !self.desk.mapped && !self.client.is_discovering();
        cx.after(self.deadline, Duration::ZERO);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(read) = self.ports.read.read(cx, message) {
            self.client.read(cx, read, Asker::Caller(message.call()));
            self.hand_out_readings(cx);
        } else if message.port() == self.ports.read {
            self.client.fail_call(message.call(), "the request is no valid modrob.Read");
        } else if let Some(write) = self.ports.write.read(cx, message) {
            self.write(cx, message, (write.module, write.device), write.data);
        } else if self.ports.discover.read(cx, message).is_some() {
            self.desk.due = true;
            self.desk.next_callers.push(message.call());
            self.flush(cx)?;
        } else if let Some(&(input, target)) =
            self.ports.actuators.iter().find(|(input, _)| message.port() == *input)
            && let Some(command) = input.read(cx, message)
        {
            self.write(cx, message, target, command.data);
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        self.desk.writes.flush(cx, &mut self.client, self.ports.written);
        let resting = self.client.progress.pacing.is_resting(cx.now());
        let wanted = self.desk.due && (!resting || !self.desk.next_callers.is_empty());
        if self.client.pace(cx, wanted) {
            self.desk.due = false;
            self.desk.callers.append(&mut self.desk.next_callers);
        }
        let owed = self.client.owed();
        if self.checkpointed.as_ref() != Some(&owed) {
            cx.checkpoint(CHECKPOINT_VERSION, self.checkpointed.insert(owed));
        }
        self.hand_out_readings(cx);
        match self.client.tidy(cx) {
            Some(deadline) => cx.at(self.deadline, deadline),
            None => cx.cancel(self.deadline),
        }
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if let Some(serial) = self.client.progress.sockets.find(ready) {
            self.client.receive(cx, serial);
        }
        self.flush(cx)
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.flush(cx)
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.discovery {
            self.desk.due = true;
        } else if let Some(poll) = self.ports.sensors.iter().find(|poll| poll.timer == timer) {
            let Sensor { module, device, .. } = poll.sensor;
            if self.client.is_polling(&poll.name, module, device) {
                cx.count(self.skipped_polls);
            } else if self.desk.mapped {
                let read = Read { module: module.into(), device: device.into() };
                self.client.read(cx, read, Asker::Sensor(poll.name.clone()));
            }
        } else if self.client.expire(cx) {
            self.desk.mapped = true;
            self.desk.writes.repeat_stops();
            let topology = self.redraw(cx);
            for call in self.desk.callers.drain(..) {
                self.desk.replies.discovered.send(cx, self.ports.discovered, call, &topology);
            }
        }
        self.flush(cx)
    }

    fn on_latch(&mut self, cx: &mut Context, _: bool) -> Result {
        self.desk.writes.clear(cx, &self.client, self.ports.written, "the robot is stopped");
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &(&self.client.progress, &self.desk)))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        let why = "the instance is stopping";
        self.client.abandon(why);
        self.desk.writes.clear(cx, &self.client, self.ports.written, why);
        self.hand_out_readings(cx);
        Ok(())
    }
}

impl Modrob {
    fn write(&mut self, cx: &mut Context, message: &Message, target: Target, data: Vec<u8>) {
        let request = Request { call: message.call(), target, data };
        self.desk.writes.take(cx, &mut self.client, self.ports.written, request);
    }

    fn hand_out_readings(&mut self, cx: &mut Context) {
        for (asker, reading, arrival) in self.client.readings.drain(..) {
            match asker {
                Asker::Caller(call) => {
                    self.desk.replies.reading.send(cx, self.ports.reading, call, &reading);
                }
                Asker::Sensor(name) => {
                    if let Some(poll) = self.ports.sensors.iter().find(|poll| poll.name == name) {
                        cx.publish_at(poll.output, arrival.unwrap_or(cx.now()), &reading);
                    }
                }
            }
        }
        let crowded = self.desk.next_callers.len() >= MAX_DISCOVERY_CALLERS;
        self.desk.replies.flush(cx, &self.ports, crowded);
    }

    /// Publishes the topology if it has changed, then the events that led to it.
    fn redraw(&mut self, cx: &mut Context) -> Topology {
        let Client { progress, config, unreachable, .. } = &self.client;
        let (topology, events) = self.desk.map.redraw(&progress.roster, config);
        if self.published.as_ref() != Some(&topology)
            && cx.publish(self.ports.topology, &topology) == Sent::Ok
        {
            self.published = Some(topology.clone());
        }
        for event in &events {
            info!("module {} {}", event.module, event.kind().as_str_name().to_lowercase());
            cx.publish(self.ports.events, event);
        }
        let nobody = format!("no module answers on {} port {}", config.subnet, config.port);
        cx.set_health(match (unreachable, topology.problems.first()) {
            (Some(why), _) => Health::Unhealthy(why),
            _ if topology.modules.is_empty() => Health::Unhealthy(&nobody),
            (None, Some(problem)) => Health::Warning(&problem.text),
            (None, None) => Health::Ok,
        });
        topology
    }
}
