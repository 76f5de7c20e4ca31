//! Both devices, between packages in and packages out.

use std::time::Duration;

use robot_broker_can::Arrival;
use robot_broker_moma::{BaseVelocity, GripperCommand};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::{Context, Counter, Output, Setup};
use serde::{Deserialize, Serialize};

use crate::base::{Base, Pose};
use crate::faults::Switches;
use crate::gripper::Gripper;
use crate::{Config, Truth};

/// The base's index among the channels. The gripper is next.
const BASE: usize = 0;

/// What crosses a swap.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct World {
    pub switches: Switches,
    /// Each device's next packet number.
    pub numbers: [u16; 2],
    /// 0 until the first boot.
    pub boot_id: u32,
    base: Base,
    gripper: Gripper,
}

pub(crate) struct Robot {
    pub world: World,
    command_types: [u16; 2],
    watchdog: Duration,
    truth: Output<Truth>,
    commands: Counter,
    ignored: Counter,
    watchdog_stops: Counter,
}

impl Robot {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let mut world = World::default();
        world.switches.seed = config.seed;
        Self {
            world,
            command_types: config.command_types(),
            watchdog: Duration::from_millis(config.watchdog_ms.into()),
            truth: setup.output("truth"),
            commands: setup.counter("commands"),
            ignored: setup.counter("ignored"),
            watchdog_stops: setup.counter("watchdog_stops"),
        }
    }

    pub fn boot(&mut self, cx: &Context) {
        let World { numbers, boot_id, base, gripper, .. } = &mut self.world;
        // The first comes from the clock, so that a simulator that is started anew has another.
        *boot_id =
            if *boot_id == 0 { cx.unix_time().as_millis() as u32 } else { boot_id.wrapping_add(1) }
                .max(1);
        *numbers = [0; 2];
        base.boot(cx.now());
        gripper.boot(cx.now());
    }

    /// Moves on to the present.
    pub fn run(&mut self, cx: &mut Context) {
        if self.world.base.run(cx.now()) {
            cx.count(self.watchdog_stops);
            warn!("the base's watchdog stopped it: no command for {:?}", self.watchdog);
        }
        self.world.gripper.run(cx.now(), self.world.switches.object_width);
    }

    pub fn receive(&mut self, cx: &mut Context, arrival: Arrival) {
        let Arrival::Package { channel, message_type, content, .. } = arrival else { return };
        if self.world.switches.loses() {
            return;
        }
        self.run(cx);
        let World { base, gripper, .. } = &mut self.world;
        let before = (base.linear, base.angular);
        let obeyed = message_type == self.command_types[channel]
            && match channel {
                BASE => BaseVelocity::decode(content)
                    .is_ok_and(|command| base.obey(&command, cx.now() + self.watchdog)),
                _ => GripperCommand::decode(content).is_ok_and(|command| gripper.obey(&command)),
            };
        cx.count(if obeyed { self.commands } else { self.ignored });
        if (base.linear, base.angular) != before {
            self.tell_truth(cx);
        }
    }

    /// Each device's encoded state.
    pub fn states(&self) -> [Vec<u8>; 2] {
        let World { boot_id, base, gripper, .. } = &self.world;
        [base.state(*boot_id).encode_to_vec(), gripper.state(*boot_id).encode_to_vec()]
    }

    pub fn tell_truth(&self, cx: &mut Context) {
        let Base { true_pose: Pose { x, y, theta }, linear, angular, .. } = self.world.base;
        let hand = self.world.gripper.state(0);
        let [linear, angular, grip_position, grip_effort] =
            [linear, angular, hand.position, hand.effort].map(f64::from);
        cx.publish(self.truth, &Truth { x, y, theta, linear, angular, grip_position, grip_effort });
    }
}
