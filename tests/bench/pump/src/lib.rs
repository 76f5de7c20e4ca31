//! `pump`: floods its outputs, checks what comes to its input, or times its own timer.

use std::time::{Duration, Instant};

use robot_broker_plugin::messages::prost::Message as _;
use robot_broker_plugin::messages::std_msgs::String as Text;
use robot_broker_plugin::{
    Context, Counter, Input, Message, Output, Plugin, Port, Result, Setup, Timer,
};

/// What one callback publishes, and how much of that goes to one output before the next.
const BYTES_AT_ONCE: usize = 1 << 20;
const AT_ONCE: usize = 256;
const RUN: usize = 32;
/// Ticks are counted by their lateness, in steps of this many microseconds.
const STEP_US: u128 = 10;
const STEPS: usize = 200;

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Config {
    /// How many outputs it has, and how many of those it floods.
    outputs: usize,
    active: usize,
    /// The size of an encoded message, which a consumer checks.
    size: usize,
    /// Whether to encode and decode each message.
    typed: bool,
    /// Ticks at 1 kHz.
    ticks: bool,
}

struct Pump {
    config: Config,
    input: Input<Text>,
    outputs: Vec<Output<Text>>,
    next: usize,
    text: Text,
    encoded: Vec<u8>,
    timer: Timer,
    /// When the next tick is due.
    due: Option<Instant>,
    lateness: Vec<Counter>,
}

impl Pump {
    fn pour(&mut self, cx: &mut Context) {
        let mut budget = AT_ONCE.min(BYTES_AT_ONCE / self.config.size).max(1);
        while budget > 0 {
            let output = self.outputs[self.next];
            let count = cx.room(output, self.config.size).min(RUN).min(budget);
            if count == 0 {
                return;
            }
            for _ in 0..count {
                match self.config.typed {
                    true => cx.publish(output, &self.text),
                    false => cx.publish_bytes(output, None, &self.encoded),
                };
            }
            (budget, self.next) = (budget - count, (self.next + 1) % self.config.active);
        }
        cx.after(self.timer, Duration::ZERO);
    }

    /// A skipped tick counts as late by all the time since it was due.
    fn tick(&mut self, cx: &mut Context) {
        let now = Instant::now();
        if let Some(due) = self.due {
            let step = (now.saturating_duration_since(due).as_micros() / STEP_US) as usize;
            cx.count(self.lateness[step.min(STEPS - 1)]);
        }
        self.due = cx.deadline(self.timer).map(|next| now + (next - cx.now()));
    }
}

impl Plugin for Pump {
    const NAME: &str = "pump";
    type Config = Config;

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let texts =
            (1..=5).map(|header| Text { data: "x".repeat(config.size.saturating_sub(header)) });
        let text =
            texts.into_iter().find(|text| text.encoded_len() == config.size).unwrap_or_default();
        let steps = (0..STEPS).filter(|_| config.ticks);
        Ok(Self {
            input: setup.input("in"),
            outputs: (0..config.outputs).map(|n| setup.output(&format!("out{n}"))).collect(),
            next: 0,
            encoded: text.encode_to_vec(),
            text,
            timer: setup.timer("next"),
            due: None,
            lateness: steps
                .map(|step| setup.counter(&format!("{:04}", (step + 1) * STEP_US as usize)))
                .collect(),
            config,
        })
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        if self.config.ticks {
            cx.every(self.timer, Duration::from_millis(1));
        } else if self.config.active > 0 {
            cx.after(self.timer, Duration::ZERO);
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let whole = match self.config.typed {
            true => self
                .input
                .read(cx, message)
                .is_some_and(|text| text.data.len() == self.text.data.len()),
            false => {
                message.payload().len() == self.config.size && message.payload().ends_with(b"x")
            }
        };
        if whole { Ok(()) } else { Err("a message came damaged".into()) }
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        if self.config.ticks {
            self.tick(cx)
        } else {
            self.pour(cx)
        }
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.pour(cx);
        Ok(())
    }
}

robot_broker_plugin::export!(Pump);
