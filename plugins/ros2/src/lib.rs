//! `ros2`: a ROS 2 node for topics, on a pure-Rust DDS.

#![forbid(unsafe_code)]

mod config;
mod matching;
mod node;
mod plan;

use std::sync::Arc;

pub use config::{Config, Topic};
use plan::Plan;
use robot_broker_bridge::{Sample, Topics, Worker};
use robot_broker_plugin::{Context, Message, Plugin, Result, Saved, Setup, State, log};

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct Ros2 {
    plan: Arc<Plan>,
    topics: Topics,
    worker: Worker<Sample, Sample>,
}

impl Plugin for Ros2 {
    const NAME: &str = "ros2";
    const EXAMPLE: &str = r#"(
    interfaces: ["127.0.0.1"],
    publish: {"chatter": (topic: "/broker_example", message: "std_msgs.String")},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let mut topics = Topics::new(setup);
        let plan = Plan::new(&config, &mut topics, setup)?.into();
        Ok(Self { plan, topics, worker: Worker::new(setup) })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.is_live() {
            self.topics.retained = saved.read(STATE_VERSION)?;
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        // The DDS library tells of every discovery step at `info`.
        if log::max_level() == log::LevelFilter::Info {
            log::set_max_level(log::LevelFilter::Warn);
        }
        let plan = self.plan.clone();
        self.worker.start(cx, move |remote| node::run(&plan, &remote))?;
        self.topics.to_repeat().for_each(|sample| self.worker.send(cx, sample));
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(sample) = self.topics.outgoing(cx, message) {
            self.worker.send(cx, sample);
        }
        Ok(())
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        for (sample, arrival) in self.worker.on_wake(cx)? {
            self.topics.incoming(cx, &sample, arrival);
        }
        Ok(())
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.worker.quiesce(cx);
        Ok(())
    }

    fn resume(&mut self, cx: &mut Context) -> Result {
        self.start(cx)
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.topics.retained))
    }
}
