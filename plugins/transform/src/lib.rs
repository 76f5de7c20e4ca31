//! `transform`: builds one message from another, with an expression for each field.

#![forbid(unsafe_code)]

mod bits;
mod config;
mod direct;
mod expression;
mod operand;
mod operators;
mod packed;
mod path;
mod rule;

use std::collections::BTreeMap;
use std::time::Duration;

pub use config::{Config, Period, Recipe};
use expression::Times;
use robot_broker_plugin::log::warn;
use robot_broker_plugin::reflect::prost_reflect::{MessageDescriptor, Value};
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::{
    CallId, Context, Counter, Input, Message, MessageType, Output, Plugin, Result, Saved, Setup,
    State, Time, Timer,
};
use rule::{Outcome, Rule};

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct Transform {
    sources: Vec<Source>,
    encoded: Vec<u8>,
    /// Whether any expression reads the time.
    timed: bool,
    /// When `t` was 0. It is set only if it is needed.
    origin: Option<Time>,
    skipped: Counter,
    failed: Counter,
}

/// What makes a [`Source`] publish.
#[derive(Clone, Copy)]
enum Trigger {
    Input(Input),
    Timer(Timer, Duration),
}

/// An input or a timer, and the outputs that are made from it.
struct Source {
    trigger: Trigger,
    message_type: MessageType,
    descriptor: MessageDescriptor,
    outputs: Vec<(String, Output, Rule)>,
}

impl Plugin for Transform {
    const NAME: &str = "transform";
    const EXAMPLE: &str = r#"(
    inputs: {"speed": "std_msgs.Float64"},
    outputs: {"cmd_vel": (message: "geometry_msgs.Twist", set: {"linear.x": "clamp(data, -1, 1)"})},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let mut sources = BTreeMap::new();
        for (name, type_name) in &config.inputs {
            if let Some((message_type, descriptor)) =
                look_up(setup, &format!("inputs.{name}"), type_name)?
            {
                let trigger = Trigger::Input(setup.port(name).raw_input(&message_type));
                sources.insert(
                    name,
                    Source { trigger, message_type, descriptor, outputs: Vec::new() },
                );
            }
        }
        for (name, Period { every_ms }) in &config.timers {
            let setting = format!("timers.{name}");
            setup.require_positive(&format!("{setting}.every_ms"), *every_ms);
            if config.inputs.contains_key(name) {
                setup.error(&setting, format!("`{name}` is an input too"), "rename one of them");
            } else if let Some((message_type, descriptor)) =
                look_up(setup, &setting, "std_msgs.Empty")?
            {
                let period = Duration::from_millis((*every_ms).into());
                let trigger = Trigger::Timer(setup.timer(name), period);
                sources.insert(
                    name,
                    Source { trigger, message_type, descriptor, outputs: Vec::new() },
                );
            }
        }
        for (name, recipe) in &config.outputs {
            let setting = format!("outputs.{name}");
            let Some(source) =
                input_of(setup, &setting, recipe, &config).and_then(|from| sources.get_mut(from))
            else {
                continue;
            };
            let own = match &recipe.message {
                Some(type_name) => {
                    match look_up(setup, &format!("{setting}.message"), type_name)? {
                        None => continue,
                        found => found,
                    }
                }
                None => None,
            };
            let (own_type, own_descriptor) = own.unzip();
            let rule =
                Rule::new(setup, &setting, recipe, &source.descriptor, own_descriptor.as_ref());
            let output =
                setup.port(name).raw_output(own_type.as_ref().unwrap_or(&source.message_type));
            source.outputs.push((name.clone(), output, rule));
        }
        let mut rules = sources.values().flat_map(|source| &source.outputs);
        Ok(Self {
            timed: rules.any(|(.., rule)| rule.reads_time()),
            origin: None,
            sources: sources.into_values().collect(),
            encoded: Vec::new(),
            skipped: setup.counter("skipped"),
            failed: setup.counter("failed"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.origin = saved.read(STATE_VERSION)?;
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        for source in &self.sources {
            if let Trigger::Timer(timer, period) = source.trigger {
                cx.every(timer, period);
            }
        }
        if self.timed {
            self.origin = self.origin.or(Some(cx.now()));
            cx.checkpoint(STATE_VERSION, &self.origin);
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let is_it =
            |it: &Source| matches!(it.trigger, Trigger::Input(input) if message.port() == input);
        if let Some(source) = self.sources.iter().position(is_it) {
            self.make(cx, source, message.call(), message.time(), message.payload());
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        let is_it = |it: &Source| matches!(it.trigger, Trigger::Timer(own, _) if own == timer);
        if let Some(source) = self.sources.iter().position(is_it) {
            self.make(cx, source, None, cx.now(), &[]);
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.origin))
    }
}

impl Transform {
    /// Publishes each output of the source at this index.
    fn make(
        &mut self,
        cx: &mut Context,
        source: usize,
        call: Option<CallId>,
        time: Time,
        payload: &[u8],
    ) {
        let (source, mut decoded) = (&self.sources[source], None);
        let times = self.origin.map_or_else(Times::default, |origin| Times {
            running: (cx.now() - origin).as_secs_f64(),
            calendar: cx.unix_time().as_secs_f64(),
        });
        for (name, output, rule) in &source.outputs {
            let outcome = match rule.apply_in_place(payload, times, &mut self.encoded) {
                Some(true) => Ok(Outcome::Built),
                Some(false) => Ok(Outcome::Skipped),
                None => {
                    let decode = || {
                        robot_broker_plugin::reflect::decode(&source.descriptor, payload)
                            .map(Value::Message)
                    };
                    match decoded.get_or_insert_with(decode) {
                        Ok(input) => rule.apply(input, times, &mut self.encoded),
                        Err(error) => {
                            cx.malformed(&source.message_type.name, error);
                            break;
                        }
                    }
                }
            };
            match outcome {
                Ok(Outcome::Skipped) => cx.count(self.skipped),
                Ok(Outcome::Unchanged) => _ = cx.publish_bytes_at(*output, call, time, payload),
                Ok(Outcome::Built) => _ = cx.publish_bytes_at(*output, call, time, &self.encoded),
                Err(why) => {
                    cx.count(self.failed);
                    warn!("published nothing on `{name}`: {why}");
                }
            }
        }
    }
}

fn look_up(
    setup: &mut Setup,
    setting: &str,
    name: &str,
) -> Result<Option<(MessageType, MessageDescriptor)>> {
    let Some(found) = setup.require_type(setting, name) else { return Ok(None) };
    let descriptor = robot_broker_plugin::reflect::describe(name, &found.descriptor)?;
    Ok(Some((found, descriptor)))
}

fn input_of<'c>(
    setup: &mut Setup,
    setting: &str,
    recipe: &'c Recipe,
    config: &'c Config,
) -> Option<&'c String> {
    let names = || config.inputs.keys().chain(config.timers.keys());
    let only = names().next().filter(|_| names().count() == 1);
    let from = recipe.from.as_ref().or(only);
    let known = names().map(String::as_str);
    match from {
        None => setup.error(setting, "say which input this is made from", "add `from: \"NAME\"`"),
        Some(from) if names().all(|name| name != from) => {
            setup.error(
                &format!("{setting}.from"),
                format!("there is no input `{from}`"),
                suggest(from, known),
            );
        }
        Some(_) => {}
    }
    from
}
