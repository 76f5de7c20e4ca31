//! `udp_module`: speaks to one program built on the UDP module template.

#![forbid(unsafe_code)]

mod config;
mod likeness;
mod peer;
mod receiver;
mod sender;
mod view;
pub mod wire;

use std::net::UdpSocket;

pub use config::{Checksum, Config};
use receiver::Receiver;
use robot_broker_plugin::net::{Listener, Protocol, Role};
use robot_broker_plugin::{
    Context, Health, Message, Plugin, Port, Ready, Result, Saved, Setup, State, Timer,
};
use sender::Sender;
pub use udp_module::Packet;

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct UdpModule {
    socket: Listener<UdpSocket>,
    receiver: Receiver,
    sender: Sender,
    /// Whether the health that was last reported is `Ok`.
    well: bool,
}

impl Plugin for UdpModule {
    const NAME: &str = "udp_module";
    const EXAMPLE: &str = r#"(listen: "127.0.0.1:0")"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        let note = format!(
            "start the module with (address, Tx port, Rx port): {}",
            config.module_arguments()
        );
        let socket = setup.udp_listener("listen", &config.listen, &note);
        if let Some(peer) = &config.peer {
            setup.endpoint("peer", Protocol::Udp, Role::SendOutside, peer, "the module's Rx port");
        }
        Ok(Self {
            socket,
            receiver: Receiver::new(&config, setup),
            sender: Sender::new(&config, setup),
            well: true,
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.sender.restore(saved.read(STATE_VERSION)?, saved.is_live());
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.socket.open(cx)?;
        self.receiver.start(cx, &self.socket)?;
        if let Some(peer) = &mut self.sender.peer {
            peer.start(cx, &self.socket)?;
        }
        self.sender.start(cx);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(payload) = self.sender.tx.bytes(message) {
            self.sender.accept(cx, &self.socket, payload);
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        self.sender.send(cx, &self.socket);
        self.report_health(cx);
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if let Some(peer) = &mut self.sender.peer {
            peer.on_ready(cx, &self.socket, ready);
        }
        if ready.readable() && ready.is(&self.socket) {
            let reading = self.receiver.receive(cx, &self.socket)?;
            self.sender.set_reading(cx, &self.socket, reading);
        }
        if ready.writable() {
            self.sender.send(cx, &self.socket);
        }
        self.report_health(cx);
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.sender.set_reading(cx, &self.socket, true);
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        match &mut self.sender.peer {
            Some(peer) if timer == peer.retry => peer.look_up(cx),
            _ => self.flush(cx),
        }
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        if let Some(peer) = &mut self.sender.peer {
            peer.on_wake(cx, &self.socket)?;
        }
        self.flush(cx)
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.sender.outbox))
    }
}

impl UdpModule {
    fn report_health(&mut self, cx: &mut Context) {
        let peer = self.sender.peer.as_ref().map_or(Health::Ok, |peer| peer.health());
        let health = match (peer, self.receiver.warning()) {
            (Health::Ok | Health::Warning(_), Some(warning)) => Health::Warning(warning),
            _ => peer,
        };
        let well = health == Health::Ok;
        if !(std::mem::replace(&mut self.well, well) && well) {
            cx.set_health(health);
        }
    }
}
