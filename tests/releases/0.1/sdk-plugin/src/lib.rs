//! Code as an author wrote it against the released SDK. It must compile and pass unchanged.

mod network;
pub mod skill;
#[cfg(test)]
mod tests;

use std::time::Duration;

use robot_broker_plugin::messages::geometry_msgs::Point;
use robot_broker_plugin::messages::std_msgs::{Empty, UInt32};
use robot_broker_plugin::net::Address;
use robot_broker_plugin::{
    CallId, Context, Counter, Health, Input, MAX_MESSAGE_BYTES, Message, MessageType, Outbox,
    Output, Peers, Plugin, Port, Ready, Result, Saved, Sent, Setup, State, Time, Timer, log, text,
};
use survey::Mark;

robot_broker_plugin::include_messages!();

#[derive(Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Config {
    period_ms: Option<u32>,
    listen: Option<Address>,
    copy: Option<String>,
    notes: Option<String>,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Memory {
    count: u32,
    last: (Time, u64, Option<CallId>),
    replies: Outbox,
}

struct Survey {
    memory: Memory,
    period: Duration,
    point: Input<Point>,
    ask: Input<Empty>,
    any: Input,
    mark: Output<Mark>,
    answer: Output<UInt32>,
    copy: Option<Output>,
    tick: Timer,
    idle: Timer,
    ticks: Counter,
    network: Option<network::Network>,
}

impl Plugin for Survey {
    const NAME: &str = "frozen_sdk_plugin";
    const EXAMPLE: &str = r#"(listen: "127.0.0.1:0")"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let period = config.period_ms.unwrap_or(100);
        setup.require_positive("period_ms", period);
        if let Some(Err(error)) = config.notes.map(|file| text::read(&setup.path(file))) {
            setup.error("notes", format!("{}: {error}", setup.instance()), "name a text file");
        }
        let copied = config.copy.and_then(|name| setup.require_type("copy", &name));
        assert!(setup.find_type("no.Such").is_none());
        Ok(Self {
            memory: Memory::default(),
            period: Duration::from_millis(period.into()),
            point: setup.input("point"),
            ask: setup.port("ask").urgent().replies_on("answer").input(),
            any: setup.port("any").raw_input(&MessageType::ANY),
            mark: setup.port("mark").retained().output(),
            answer: setup.output("answer"),
            copy: copied.map(|of| setup.port("copy").raw_output(&of)),
            tick: setup.timer("tick"),
            idle: setup.timer("idle"),
            ticks: setup.counter("ticks"),
            network: config.listen.map(|address| network::Network::new(address, setup)),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        match saved.version() {
            0 => self.memory.count = saved.bytes().len() as u32,
            _ if saved.is_live() => self.memory = saved.read(1)?,
            _ => self.memory.count = saved.read::<Memory>(1)?.count,
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        log::debug!("started {:?} after 1970", cx.unix_time());
        cx.every(self.tick, self.period);
        self.network.iter_mut().try_for_each(|network| network.start(cx))
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        self.memory.last = (message.time(), message.sequence(), message.call());
        if let Some(at) = self.point.read(cx, message) {
            self.memory.count += 1;
            cx.checkpoint(1, &self.memory);
            let source = cx.source().map(|source| source.port).unwrap_or_default();
            if cx.publish(self.mark, &Mark { count: self.memory.count, source, at: Some(at) })
                != Sent::Ok
            {
                cx.set_health(Health::Warning("marks are being lost"));
            }
            cx.after(self.idle, 10 * self.period);
        } else if message.port() == self.ask && message.decode::<Empty>(cx).is_some() {
            let reply = UInt32 { data: self.memory.count };
            self.memory.replies.send(cx, self.answer, message.call(), &reply);
            cx.set_paused(self.ask, !self.memory.replies.is_empty());
        } else if let Some((bytes, copy)) = self.any.bytes(message).zip(self.copy) {
            match cx.room(copy, MAX_MESSAGE_BYTES) {
                0 => {
                    cx.malformed("copy", format_args!("no room for source {}", message.source_id()))
                }
                _ => _ = cx.publish_bytes(copy, None, bytes),
            }
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        self.memory.replies.flush(cx, self.answer);
        cx.set_paused(self.ask, !self.memory.replies.is_empty());
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, output: Port) -> Result {
        if output == self.answer.port() { self.flush(cx) } else { Ok(()) }
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.idle {
            cx.set_health(Health::Unhealthy("no points come"));
        } else {
            cx.count(self.ticks);
        }
        Ok(())
    }

    fn on_peers(&mut self, cx: &mut Context, _: Port, peers: Peers) -> Result {
        if peers.failed == peers.routed && cx.deadline(self.idle).is_some() {
            cx.at(self.idle, Time::from_nanos(cx.now().as_nanos()));
        }
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        self.network.iter_mut().try_for_each(|network| network.on_ready(cx, ready))
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        cx.finish();
        Ok(())
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        cx.defer();
        cx.waker()?.wake();
        Ok(())
    }

    fn resume(&mut self, cx: &mut Context) -> Result {
        cx.add(self.ticks, 0);
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(match self.memory.count {
            0 => State::from_bytes(0, Vec::new()),
            _ => State::new(1, &self.memory),
        })
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        cx.cancel(self.tick);
        let call = cx.new_call();
        cx.publish_call(self.answer, Some(call), &UInt32 { data: 0 });
        Ok(())
    }
}

robot_broker_plugin::export!(Survey);
