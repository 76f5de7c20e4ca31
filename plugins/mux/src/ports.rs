use robot_broker_plugin::messages::geometry_msgs::Twist;
use robot_broker_plugin::messages::std_msgs::{Bool, Empty};
use robot_broker_plugin::{BrokerPort, Output, Port, Setup};

use crate::Config;

/// What an input is for. Sources and locks are numbered in the order of their names.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    Stop,
    Release,
    Command(usize),
    Connected(usize),
    Lock(usize),
}

pub(crate) struct Inputs(Vec<(Port, Role)>);

impl Inputs {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let mut roles = Vec::new();
        for (index, name) in config.sources.keys().enumerate() {
            roles.push((setup.input::<Twist>(name).port(), Role::Command(index)));
            let connected = setup.input::<Bool>(&format!("{name}_connected"));
            roles.push((connected.port(), Role::Connected(index)));
        }
        for (index, name) in config.locks.keys().enumerate() {
            // Not urgent: its `false` would overtake, and so let through, commands that it blocked.
            roles.push((setup.input::<Bool>(name).port(), Role::Lock(index)));
        }
        if config.robot_stop {
            setup.port("stop").urgent().stands_for(BrokerPort::Stop).input::<Empty>();
            setup.port("release").stands_for(BrokerPort::Release).input::<Empty>();
        } else {
            roles.push((setup.port("stop").urgent().input::<Empty>().port(), Role::Stop));
            roles.push((setup.input::<Empty>("release").port(), Role::Release));
        }
        Self(roles)
    }

    pub fn role(&self, port: Port) -> Option<Role> {
        self.0.iter().find(|(own, _)| *own == port).map(|(_, role)| *role)
    }
}

/// Declares the output `stopped`, and returns it if the mux itself publishes there.
pub(crate) fn stopped(config: &Config, setup: &mut Setup) -> Option<Output<Bool>> {
    let port = setup.port("stopped").retained();
    if config.robot_stop {
        port.stands_for(BrokerPort::Stopped).output::<Bool>();
        return None;
    }
    Some(port.output())
}
