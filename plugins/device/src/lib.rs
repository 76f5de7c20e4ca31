//! `device`: a link, a framing, and layouts that give typed ports.

#![forbid(unsafe_code)]

mod catalogue;
mod checksum;
mod config;
mod deframer;
mod inputs;
mod layout;
mod link;
mod outputs;
mod presence;
mod receiver;
mod view;
mod wire;

use std::time::Duration;

pub use config::Config;
use config::{Framing, LinkConfig};
use deframer::Deframer;
pub use device::Frame;
use inputs::Inputs;
use layout::Layout;
use link::{Event, Link, LinkState};
use outputs::Outputs;
use presence::Presence;
use receiver::Receiver;
use robot_broker_plugin::{
    Context, Message, Plugin, Port, Ready, Result, Saved, Setup, State, Timer,
};
use serde::{Deserialize, Serialize};
use wire::Wire;

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;

/// The plugin.
pub struct Device {
    link: Link,
    link_config: LinkConfig,
    /// A swapped-out instance's, until the start.
    inherited: Option<LinkState>,
    receiver: Receiver,
    inputs: Inputs,
    /// Fires once the start has succeeded, when the first bytes may leave.
    begun: Timer,
}

#[derive(Serialize, Deserialize)]
struct Kept {
    link_config: LinkConfig,
    link: LinkState,
    framing: Framing,
    deframer: Deframer,
    presence: presence::Memory,
    greeting_due: bool,
}

impl Plugin for Device {
    const NAME: &str = "device";
    const EXAMPLE: &str = r#"(
    link: Udp(listen: "127.0.0.1:0"),
    receive: {"pose": (c: "char header[3]; float x; float y; float z;", is: {"header": "POS"})},
    send: {"speed": (text: "m {left:i32} {right:i32}", at_stop: Zero)},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let (wire, mut types) = (Wire::new(&config, setup), Vec::new());
        let outputs = Outputs::new(&config, &mut types, setup);
        let inputs = Inputs::new(&config, &wire, &mut types, setup);
        let received = outputs.layouts.iter().map(|(port, layout, _)| (port, layout));
        let sent = inputs.all.iter().filter_map(|(port, layout, _)| Some((port, layout.as_ref()?)));
        let (expected, all) = (sizes(received.clone()), sizes(received.chain(sent)));
        let expected = if expected.is_empty() { expected } else { format!(" ({expected})") };
        let presence = Presence::new(&config, expected, setup);
        Ok(Self {
            link: Link::new(&config.link, wire.max, &all, setup),
            inherited: None,
            receiver: Receiver::new(&config, wire, outputs, presence, setup),
            inputs,
            begun: setup.timer("begun"),
            link_config: config.link,
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let kept: Kept = saved.read(STATE_VERSION)?;
        if saved.is_live() && kept.link_config == self.link_config {
            self.inherited = Some(kept.link);
            self.receiver.presence.memory = kept.presence;
            self.receiver.greeting_due = kept.greeting_due;
            if kept.framing == self.receiver.wire.framing {
                self.receiver.deframer = kept.deframer;
            }
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.receiver.presence.start(cx);
        if self.link.start(cx, self.inherited.take())? {
            self.receiver.on_event(cx, Event::Opened);
        }
        self.inputs.start(cx);
        self.inputs.throttle(cx, &mut self.link);
        self.receiver.presence.report(cx, &self.link);
        cx.after(self.begun, Duration::ZERO);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if self.link.on_message(cx, message, |cx: &mut Context, event: Event| {
            self.receiver.on_event(cx, event)
        }) {
            return Ok(());
        }
        self.greet(cx);
        // It has waited in its route while the link, or this instance, was down.
        if message.time() < self.receiver.presence.memory.opened
            && self.link.is_stream()
            && !cx.is_latched()
        {
            cx.count(self.inputs.dropped);
        } else {
            self.inputs.on_message(cx, message, &self.receiver.wire, &mut self.link);
            self.inputs.throttle(cx, &mut self.link);
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        self.greet(cx);
        self.inputs.throttle(cx, &mut self.link);
        self.receiver.presence.report(cx, &self.link);
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        self.read(cx, Some(ready));
        self.flush(cx)
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        self.greet(cx);
        let Receiver { gap, presence: Presence { silence, puzzle, .. }, .. } = self.receiver;
        if [gap, silence, puzzle].contains(&timer) {
            // If the loop was late, what is missed may be waiting to be read.
            self.read(cx, None);
            if timer != gap {
                self.receiver.presence.on_timer(cx, timer);
            } else if cx.deadline(gap).is_none() {
                self.receiver.give_up(cx);
            }
        } else if self.link.on_timer(cx, timer)? {
            self.receiver.on_event(cx, Event::Opened);
        }
        self.inputs.on_timer(cx, timer);
        self.flush(cx)
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        if self.link.on_wake(cx)? {
            self.receiver.on_event(cx, Event::Opened);
        }
        self.flush(cx)
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.flush(cx)
    }

    fn save(&self) -> Option<State> {
        let kept = Kept {
            link_config: self.link_config.clone(),
            link: self.link.save(),
            framing: self.receiver.wire.framing.clone(),
            deframer: self.receiver.deframer.clone(),
            presence: self.receiver.presence.memory.clone(),
            greeting_due: self.receiver.greeting_due,
        };
        Some(State::new(STATE_VERSION, &kept))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.inputs.send_zeros(cx, &mut self.link);
        Ok(())
    }
}

impl Device {
    fn read(&mut self, cx: &mut Context, ready: Option<Ready>) {
        self.link
            .read(cx, ready, |cx: &mut Context, event: Event| self.receiver.on_event(cx, event));
    }

    #[inline]
    fn greet(&mut self, cx: &mut Context) {
        if std::mem::take(&mut self.receiver.greeting_due) {
            self.inputs.greet(cx, &mut self.link);
        }
    }
}

/// Such as "`pose` is 15 bytes".
fn sizes<'a>(layouts: impl Iterator<Item = (&'a String, &'a Layout)>) -> String {
    let sizes =
        layouts.filter_map(|(port, layout)| Some(format!("`{port}` is {} bytes", layout.size()?)));
    sizes.collect::<Vec<_>>().join(", ")
}
