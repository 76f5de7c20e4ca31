//! `moma_sim`: a differential base and a gripper that speak the real bytes.

#![forbid(unsafe_code)]

mod base;
mod config;
mod faults;
mod gripper;
mod robot;

use std::time::Duration;

pub use config::{Config, Device};
pub use moma_sim::{Faults, Truth};
use robot::{Robot, World};
use robot_broker_can::{Channel, Frame, Station, StationState};
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{
    Context, Input, Message, Plugin, Ready, Result, Saved, Setup, State, Timer,
};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;
/// How long a frame of a state may wait for the bus.
const FRAME_LIFE: Duration = Duration::from_millis(100);

/// The plugin.
pub struct MomaSim {
    robot: Robot,
    station: Station,
    channels: Vec<Channel>,
    state_types: [u16; 2],
    period: Duration,
    tick: Timer,
    faults: Input<Faults>,
}

impl Plugin for MomaSim {
    const NAME: &str = "moma_sim";
    const EXAMPLE: &str = "(bus: Routed)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let station = config.station(setup);
        Ok(Self {
            robot: Robot::new(&config, setup),
            channels: station.channels.clone(),
            station: Station::new(station, setup),
            state_types: config.state_types(),
            period: Duration::from_millis(config.period_ms.into()),
            tick: setup.timer("tick"),
            faults: setup.input("faults"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        // A crash is a power cut.
        if saved.is_live() {
            let (world, station): (World, StationState) = saved.read(STATE_VERSION)?;
            self.robot.world = world;
            self.station.restore(station);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.station.start(cx);
        if self.robot.world.boot_id == 0 {
            self.robot.boot(cx);
            cx.after(self.tick, Duration::ZERO);
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        self.station.on_message(cx, message, |cx, arrival| self.robot.receive(cx, arrival));
        if let Some(faults) = self.faults.read(cx, message) {
            self.robot.run(cx);
            match self.robot.world.switches.set(&faults) {
                Ok(()) if faults.reboot => self.robot.boot(cx),
                Ok(()) => {}
                Err(why) => cx.malformed(Faults::NAME, why),
            }
        }
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        self.station.on_ready(cx, ready, |cx, arrival| self.robot.receive(cx, arrival));
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        self.station.on_timer(cx, timer, |cx, arrival| self.robot.receive(cx, arrival));
        if timer == self.tick {
            cx.every(self.tick, self.period);
            self.robot.run(cx);
            self.robot.tell_truth(cx);
            if !self.robot.world.switches.silent {
                self.send_states(cx);
            }
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &(&self.robot.world, self.station.save())))
    }
}

impl MomaSim {
    /// Sends frame by frame, so that the faults can hit each.
    fn send_states(&mut self, cx: &mut Context) {
        for (device, content) in self.robot.states().iter().enumerate() {
            let World { numbers, switches, .. } = &mut self.robot.world;
            let Channel { tx_id, format, .. } = &self.channels[device];
            let send = |mut frame: Frame| {
                for _ in 0..switches.tamper(&mut frame) {
                    self.station.send_frame(cx, frame, cx.now() + FRAME_LIFE);
                }
            };
            format.emit(*tx_id, numbers[device], self.state_types[device], content, send);
            numbers[device] = numbers[device].wrapping_add(1);
        }
    }
}
