//! A broker plugin: it scales each reading on `in`, counts it, and publishes it on `out`.

use robot_broker_plugin::{Context, Input, Message, Output, Plugin, Result, Saved, Setup, State};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::starter::Reading;

robot_broker_plugin::include_messages!();

/// The instance's `config` in the table. `broker inspect` shows these comments.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Config {
    /// What each value is multiplied by.
    gain: f64,
}

impl Default for Config {
    fn default() -> Self {
        Self { gain: 1.0 }
    }
}

/// What crosses a swap. A field added here starts at its default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Memory {
    count: u32,
}

const MEMORY_VERSION: u32 = 1;

struct Driver {
    config: Config,
    memory: Memory,
    input: Input<Reading>,
    output: Output<Reading>,
}

impl Plugin for Driver {
    const NAME: &str = "starter";
    const EXAMPLE: &str = "(gain: 2.0)";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        // For an input that moves something: setup.port("in").motion(AtStop::Zero).input()
        let (input, output) = (setup.input("in"), setup.output("out"));
        Ok(Self { config, memory: Memory::default(), input, output })
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(reading) = self.input.read(cx, message) {
            self.memory.count = self.memory.count.wrapping_add(1);
            let value = reading.value * self.config.gain;
            // With the time of the original, a limit on its age covers the whole way.
            cx.publish_at(
                self.output,
                message.time(),
                &Reading { value, count: self.memory.count },
            );
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(MEMORY_VERSION, &self.memory))
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.memory = saved.read(MEMORY_VERSION)?;
        Ok(())
    }
}

robot_broker_plugin::export!(Driver);

#[cfg(test)]
mod tests {
    use robot_broker_testing::TestHost;

    use super::*;

    #[test]
    fn it_scales_and_counts_on_across_a_swap() -> Result {
        let mut host = TestHost::start::<Driver>("(gain: 2.0)")?;
        host.send("in", &Reading { value: 1.0, count: 0 });
        host.swap()?;
        host.send("in", &Reading { value: 21.0, count: 0 });
        assert_eq!(host.take::<Reading>("out")[1], Reading { value: 42.0, count: 2 });
        Ok(())
    }
}
