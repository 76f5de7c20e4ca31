//! `zenoh`: joins brokers on several machines, and any other zenoh program.

#![forbid(unsafe_code)]

mod config;
mod label;
mod plan;
mod publisher;
mod queries;
mod requests;
mod session;
pub mod stamp;
mod subscriber;
mod traffic;

use std::sync::Arc;

pub use config::{Config, Mode, Service, Topic};
use plan::Plan;
use requests::Requests;
use robot_broker_bridge::{Topics, Worker};
use robot_broker_plugin::{Context, Message, Plugin, Result, Saved, Setup, State, Time, Timer};
use traffic::{Inbound, Outbound};
pub use zenoh_bridge::CallError;

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct Zenoh {
    plan: Arc<Plan>,
    topics: Topics,
    requests: Requests,
    worker: Worker<Inbound, Outbound>,
}

impl Plugin for Zenoh {
    const NAME: &str = "zenoh";
    const EXAMPLE: &str = r#"(
    listen: ["tcp/127.0.0.1:0"],
    publish: {"chatter": (topic: "broker/example", message: "std_msgs.String")},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let (plan, mut topics) = (Plan::new(&config, setup)?, Topics::new(setup));
        for own in &plan.publications {
            topics.publish(setup, &own.port, &own.key, &own.label.message_type, own.retained);
        }
        for own in &plan.subscriptions {
            topics.subscribe(setup, &own.port, &own.key, &own.label.message_type, own.retained);
        }
        Ok(Self {
            requests: Requests::new(&plan, setup),
            plan: plan.into(),
            topics,
            worker: Worker::new(setup),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.is_live() {
            self.topics.retained = saved.read(STATE_VERSION)?;
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.requests.calling = 0;
        let (plan, kept) = (self.plan.clone(), self.topics.to_repeat().collect());
        self.worker.start(cx, move |remote| session::run(&plan, &remote, kept))
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let sample = self.topics.outgoing(cx, message).map(Outbound::Sample);
        if let Some(item) = sample.or_else(|| self.requests.outgoing(cx, &self.plan, message)) {
            self.worker.send(cx, item);
        }
        Ok(())
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        for (item, arrival) in self.worker.on_wake(cx)? {
            match item {
                Inbound::Sample(sample) => self.topics.incoming(cx, &sample, arrival),
                Inbound::Reply(index, id, outcome) => {
                    self.requests.on_reply(cx, &self.plan, index, id, outcome)
                }
                Inbound::Request(index, query, payload) => {
                    self.requests.on_request(cx, &self.plan, index, query, (&payload, arrival));
                }
            }
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        self.give_up(cx, cx.now());
        Ok(())
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.give_up(cx, Time::from_nanos(u64::MAX));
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

impl Zenoh {
    fn give_up(&mut self, cx: &mut Context, due_by: Time) {
        for error in self.requests.expire(cx, due_by) {
            self.worker.send(cx, error);
        }
    }
}
