//! `modrob_sim`: ModRob modules on loopback that speak the firmware's bytes.
//!
//! Loopback has no broadcast for a /24, so one socket on the subnet's last address stands in for
//! it, and each module answers from a socket of its own.

#![forbid(unsafe_code)]

mod config;
mod firmware;
mod robot;
mod timeline;

use std::collections::{BTreeMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

pub use config::{Config, Device, Module, Port};
use firmware::Reaction;
pub use modrob_sim::{Attach, Detach, Done, Faults, Hazard, Joint, Stall};
use plugin_modrob::{Subnet, Write, wire};
use robot::{Radio, Robot};
use robot_broker_plugin::net::Listener;
use robot_broker_plugin::{
    Context, Counter, Health, Input, Message, Output, Plugin, Ready, Result, Saved, Setup, State,
    Time, Timer,
};
use serde::{Deserialize, Serialize};
use timeline::{Request, Served, WINDOW};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;
const MAX_DELAYED: usize = 4096;
const BURST: usize = 16;

/// The plugin.
pub struct ModrobSim {
    config: Config,
    robot: Robot,
    /// In the order in which they are due.
    delayed: VecDeque<Reply>,
    sockets: BTreeMap<u8, Listener<UdpSocket>>,
    attach: Input<Attach>,
    detach: Input<Detach>,
    faults: Input<Faults>,
    done: Output<Done>,
    writes: Output<Write>,
    hazard: Output<Hazard>,
    stalls: Output<Stall>,
    timer: Timer,
    requests: Counter,
    hazards: Counter,
    unsent: Counter,
    overrun: Counter,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Reply {
    due: Time,
    module: u8,
    to: SocketAddr,
    bytes: Vec<u8>,
}

impl Plugin for ModrobSim {
    const NAME: &str = "modrob_sim";
    const EXAMPLE: &str =
        r#"(subnet: "127.0.77.0/24", modules: [(id: 130, devices: [(data: [235, 3])])])"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        let robot = Robot::new(&config);
        let mut sockets = BTreeMap::new();
        for id in robot.ids().into_iter().chain([Subnet::BROADCAST]) {
            let address = SocketAddr::from((config.subnet.address(id), config.port)).into();
            let note = match id {
                Subnet::BROADCAST => "simulated broadcast address".to_owned(),
                _ => format!("simulated module {id}"),
            };
            sockets.insert(id, setup.udp_listener("subnet", &address, &note));
        }
        Ok(Self {
            config,
            robot,
            delayed: VecDeque::new(),
            sockets,
            attach: setup.port("attach").replies_on("done").input(),
            detach: setup.port("detach").replies_on("done").input(),
            faults: setup.port("faults").replies_on("done").input(),
            done: setup.output("done"),
            writes: setup.output("writes"),
            hazard: setup.port("hazard").retained().output(),
            stalls: setup.output("stalls"),
            timer: setup.timer("reply"),
            requests: setup.counter("requests"),
            hazards: setup.counter("hazards"),
            unsent: setup.counter("unsent"),
            overrun: setup.counter("overrun"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let (config, robot, delayed): (Config, _, _) = saved.read(STATE_VERSION)?;
        if saved.is_live() && config == self.config {
            (self.robot, self.delayed) = (robot, delayed);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.sockets.values_mut().try_for_each(|socket| socket.open(cx))
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let result = if let Some(attach) = self.attach.read(cx, message) {
            self.robot.attach(&attach)
        } else if let Some(detach) = self.detach.read(cx, message) {
            self.robot.detach(detach.module)
        } else if let Some(faults) = self.faults.read(cx, message) {
            self.robot.set_faults(faults)
        } else {
            Err("the request is malformed".to_owned())
        };
        let error = result.err().inspect(|error| robot_broker_plugin::log::warn!("{error}"));
        cx.publish_call(self.done, message.call(), &Done { error: error.unwrap_or_default() });
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        let Some((&id, _)) = self.sockets.iter().find(|(_, socket)| ready.is(socket)) else {
            return Ok(());
        };
        self.on_timer(cx, self.timer)?;
        let mut buffer = [0; wire::MAX_PACKET + 1];
        for left in (0..BURST).rev() {
            let Ok((length, sender)) = self.sockets[&id].recv_from(&mut buffer) else { break };
            cx.count(self.requests);
            let broadcast = id == Subnet::BROADCAST;
            for module in if broadcast { self.robot.ids() } else { vec![id] } {
                let request = Request { from: sender, bytes: buffer[..length].into(), broadcast };
                if !self.robot.hear(module, request, cx.now()) {
                    cx.count(self.overrun);
                }
            }
            if left == 0 {
                cx.again(&self.sockets[&id]);
            }
        }
        self.on_timer(cx, self.timer)
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        while let Some((served, reaction, radio)) = self.robot.poll(cx.now()) {
            self.conclude(cx, served, reaction, radio);
        }
        while let Some(reply) = self.delayed.pop_front_if(|reply| reply.due <= cx.now()) {
            if self.sockets[&reply.module].send_to(&reply.bytes, reply.to).is_err() {
                cx.count(self.unsent);
            }
        }
        let reply = self.delayed.front().map(|reply| reply.due);
        if let Some(due) = reply.into_iter().chain(self.robot.next_due()).min() {
            cx.at(self.timer, due);
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &(&self.config, &self.robot, &self.delayed)))
    }
}

impl ModrobSim {
    fn conclude(&mut self, cx: &mut Context, served: Served, reaction: Reaction, radio: Radio) {
        let Served { module: id, request, began, ended, .. } = served;
        let Request { from: to, bytes: request, .. } = request;
        if request == wire::STRUCTURE && ended - began > 2 * WINDOW {
            let duration_ms = (ended - began).as_millis() as u32;
            cx.publish(self.stalls, &Stall { module: id.into(), duration_ms });
        }
        match reaction {
            Reaction::Reply(mut bytes) => {
                bytes.truncate(bytes.len().saturating_sub(radio.truncate as usize));
                let due = ended + Duration::from_millis(radio.delay_ms.into());
                let reply = Reply { due, module: id, to, bytes };
                for reply in std::iter::repeat_n(reply, if radio.doubled { 2 } else { 1 }) {
                    if self.delayed.len() == MAX_DELAYED {
                        cx.count(self.unsent);
                        continue;
                    }
                    self.delayed.insert(self.delayed.partition_point(|r| r.due <= due), reply);
                }
            }
            Reaction::Wrote(device) => {
                let data = request[1..].to_vec();
                cx.publish(self.writes, &Write { module: id.into(), device: device.into(), data });
            }
            Reaction::Hazard(reason) => {
                cx.count(self.hazards);
                let text = format!("a request would have harmed module {id}: {reason}");
                cx.set_health(Health::Warning(&text));
                let (module, reason) = (id.into(), reason.to_owned());
                cx.publish(self.hazard, &Hazard { module, request, reason });
            }
            Reaction::Ignore => {}
        }
    }
}
