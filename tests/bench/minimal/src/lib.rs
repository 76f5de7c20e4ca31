//! A plugin with a setting, two typed ports and state: what a distinct build costs at least.

use robot_broker_plugin::messages::std_msgs::Float64;
use robot_broker_plugin::{Context, Input, Message, Output, Plugin, Result, Saved, Setup, State};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    gain: f64,
}

struct Sum {
    gain: f64,
    total: f64,
    input: Input<Float64>,
    output: Output<Float64>,
}

impl Plugin for Sum {
    const NAME: &str = "minimal";
    type Config = Config;

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            gain: config.gain,
            total: 0.0,
            input: setup.input("in"),
            output: setup.output("out"),
        })
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(value) = self.input.read(cx, message) {
            self.total += value.data * self.gain;
            cx.publish(self.output, &Float64 { data: self.total });
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(1, &self.total))
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.total = saved.read(1)?;
        Ok(())
    }
}

robot_broker_plugin::export!(Sum);
