//! `modrob_sim`: ModRob modules on loopback that speak the firmware's bytes.
//!
//! Loopback has no broadcast for a /24, so one socket on the subnet's last address stands in for
//! it, and each module answers from a socket of its own.

#![forbid(unsafe_code)]

mod config;
mod firmware;
mod robot;

use std::collections::{BTreeMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

pub use config::{Config, Device, Module, Port};
use firmware::Reaction;
pub use modrob_sim::{Attach, Detach, Done, Faults, Hazard, Joint};
use plugin_modrob::{Subnet, Write, wire};
use robot::Robot;
use robot_broker_plugin::net::Listener;
use robot_broker_plugin::{
    Context, Counter, Health, Input, Message, Output, Plugin, Ready, Result, Saved, Setup, State,
    Time, Timer,
};
use serde::{Deserialize, Serialize};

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
    timer: Timer,
    requests: Counter,
    hazards: Counter,
    unsent: Counter,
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
            timer: setup.timer("reply"),
            requests: setup.counter("requests"),
            hazards: setup.counter("hazards"),
            unsent: setup.counter("unsent"),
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
        let mut buffer = [0; wire::MAX_PACKET + 1];
        for left in (0..BURST).rev() {
            let Ok((length, sender)) = self.sockets[&id].recv_from(&mut buffer) else { break };
            cx.count(self.requests);
            let broadcast = id == Subnet::BROADCAST;
            for module in if broadcast { self.robot.ids() } else { vec![id] } {
                self.serve(cx, module, sender, &buffer[..length], broadcast);
            }
            if left == 0 {
                cx.again(&self.sockets[&id]);
            }
        }
        self.on_timer(cx, self.timer)
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        while let Some(reply) = self.delayed.pop_front_if(|reply| reply.due <= cx.now()) {
            if self.sockets[&reply.module].send_to(&reply.bytes, reply.to).is_err() {
                cx.count(self.unsent);
            }
        }
        if let Some(next) = self.delayed.front() {
            cx.at(self.timer, next.due);
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &(&self.config, &self.robot, &self.delayed)))
    }
}

impl ModrobSim {
    fn serve(&mut self, cx: &mut Context, id: u8, to: SocketAddr, request: &[u8], broadcast: bool) {
        match self.robot.hear(id, request, broadcast) {
            Some((Reaction::Reply(mut bytes), radio)) => {
                bytes.truncate(bytes.len().saturating_sub(radio.truncate as usize));
                let due = cx.now() + Duration::from_millis(radio.delay_ms.into());
                let reply = Reply { due, module: id, to, bytes };
                for reply in std::iter::repeat_n(reply, if radio.doubled { 2 } else { 1 }) {
                    if self.delayed.len() == MAX_DELAYED {
                        cx.count(self.unsent);
                        continue;
                    }
                    self.delayed.insert(self.delayed.partition_point(|r| r.due <= due), reply);
                }
            }
            Some((Reaction::Wrote(device), _)) => {
                let data = request[1..].to_vec();
                cx.publish(self.writes, &Write { module: id.into(), device: device.into(), data });
            }
            Some((Reaction::Hazard(reason), _)) => {
                cx.count(self.hazards);
                let text = format!("a request would have harmed module {id}: {reason}");
                cx.set_health(Health::Warning(&text));
                let (module, request, reason) = (id.into(), request.to_vec(), reason.to_owned());
                cx.publish(self.hazard, &Hazard { module, request, reason });
            }
            Some((Reaction::Ignore, _)) | None => {}
        }
    }
}
