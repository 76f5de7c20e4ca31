//! `dbc`: turns CAN frames into messages and back, by a DBC file.

#![forbid(unsafe_code)]

mod config;
mod database;
mod layout;
mod sender;
mod signal;

use std::collections::BTreeMap;
use std::io::Read;

pub use config::{Config, Cycle};
use database::Database;
use layout::Layout;
use robot_broker_can::{can, view};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{
    Context, Counter, Input, Message, MessageType, Output, Plugin, Result, Saved, Setup, State,
    Timer,
};
use sender::Sender;

const STATE_VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 16 << 20;

/// The plugin.
pub struct Dbc {
    rx: Input<can::Frame>,
    outputs: Vec<(Layout, Output)>,
    sender: Sender,
    encoded: Vec<u8>,
    received: Counter,
    too_short: Counter,
    other_frames: Counter,
}

impl Plugin for Dbc {
    const NAME: &str = "dbc";
    const EXAMPLE: &str = r#"(
    text: "BO_ 256 Drive: 2 ESC\n SG_ Speed : 0|16@1- (0.5,0) [0|0] \"rpm\" PC\n",
    receive: {"status": "Drive"},
    send: {"command": "Drive"},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let setting = if config.file.is_some() { "file" } else { "text" };
        let database =
            read(&config, setup).and_then(|bytes| Database::parse(&bytes, config.ignore_ranges));
        let database = database.map_err(|why| setup.error(setting, why, "")).ok();
        let received = layouts(database.as_ref(), "receive", &config.receive, setup);
        let sent = layouts(database.as_ref(), "send", &config.send, setup);
        let output =
            |(port, layout, own): (String, _, _)| (layout, setup.port(&port).raw_output(&own));
        Ok(Self {
            outputs: received.into_iter().map(output).collect(),
            rx: setup.input("can_rx"),
            sender: Sender::new(&config, sent, setup),
            encoded: Vec::new(),
            received: setup.counter("received"),
            too_short: setup.counter("too_short"),
            other_frames: setup.counter("other_frames"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.is_live() {
            self.sender.restore(saved.read(STATE_VERSION)?);
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        match self.rx.bytes(message).map(view::decode_frame) {
            None => self.sender.on_message(cx, message),
            Some(Err(why)) => cx.malformed(can::Frame::NAME, why),
            Some(Ok(frame)) => {
                let mut counter = self.other_frames;
                for (layout, output) in self.outputs.iter().filter(|(own, _)| own.id == frame.id) {
                    if frame.data().len() < layout.size {
                        warn!(
                            "dropped a frame of {} that has under {} bytes",
                            frame.id, layout.size
                        );
                        counter = self.too_short;
                    } else {
                        layout.decode(frame.data(), &mut self.encoded);
                        cx.publish_bytes_at(*output, None, message.time(), &self.encoded);
                        counter = self.received;
                    }
                }
                cx.count(counter);
            }
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        self.sender.on_timer(cx, timer);
        Ok(())
    }

    fn on_latch(&mut self, _: &mut Context, latched: bool) -> Result {
        if latched {
            self.sender.forget();
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.sender.save()))
    }
}

fn read(config: &Config, setup: &Setup) -> Result<Vec<u8>, String> {
    let path = match (&config.file, &config.text) {
        (Some(file), None) => setup.path(file),
        (None, Some(text)) => return Ok(text.clone().into()),
        _ => return Err("give either `file` or `text`".into()),
    };
    let mut bytes = Vec::new();
    match std::fs::File::open(&path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
    {
        Ok(count) if count as u64 <= MAX_FILE_BYTES => Ok(bytes),
        Ok(_) => Err(format!("{} has over {MAX_FILE_BYTES} bytes", path.display())),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// Each good entry of `receive` or `send`, with its port's type.
fn layouts(
    database: Option<&Database>,
    setting: &str,
    ports: &BTreeMap<String, String>,
    setup: &mut Setup,
) -> Vec<(String, Layout, MessageType)> {
    let entry = |(port, name): (&String, &String)| {
        let built = database?.layout(name).and_then(|layout| {
            layout.message_type(&setup.instance(), port).map(|own| (port.clone(), layout, own))
        });
        let report = |why: String| {
            let (message, help) = why.split_once("; ").unwrap_or((&why, ""));
            setup.error(&format!("{setting}.{port}"), message, help);
        };
        built.map_err(report).ok()
    };
    ports.iter().filter_map(entry).collect()
}
