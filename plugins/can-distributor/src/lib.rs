//! `can_distributor`: owns the CAN bus, and hands packages to the drivers by CAN ID.

#![forbid(unsafe_code)]

mod config;
mod inputs;
mod outputs;

pub use config::{Config, Device, Mapping};
use inputs::Inputs;
use outputs::Outputs;
use robot_broker_can::Station;
use robot_broker_plugin::{
    Context, Message, Peers, Plugin, Port, Ready, Result, Saved, Setup, State, Timer,
};

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct CanDistributor {
    station: Station,
    inputs: Inputs,
    outputs: Outputs,
}

impl Plugin for CanDistributor {
    const NAME: &str = "can_distributor";
    const EXAMPLE: &str = r#"(bus: Routed, devices: {"base": (tx_id: 0x10, rx_id: 0x11)})"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            outputs: Outputs::new(&config, setup),
            inputs: Inputs::new(&config, setup),
            station: Station::new(config.station(setup), setup),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.is_live() {
            self.station.restore(saved.read(STATE_VERSION)?);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.station.start(cx);
        self.inputs.throttle(cx, &self.station);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if !self.station.on_message(cx, message, |cx, arrival| self.outputs.publish(cx, arrival)) {
            self.inputs.send(cx, message, &mut self.station);
            self.inputs.throttle(cx, &self.station);
        }
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        self.station.on_ready(cx, ready, |cx, arrival| self.outputs.publish(cx, arrival));
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        self.station.on_timer(cx, timer, |cx, arrival| self.outputs.publish(cx, arrival));
        self.inputs.throttle(cx, &self.station);
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.station.pump(cx);
        self.inputs.throttle(cx, &self.station);
        Ok(())
    }

    fn on_peers(&mut self, _: &mut Context, port: Port, peers: Peers) -> Result {
        self.outputs.on_peers(port, peers);
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.station.save()))
    }
}
