//! `lab`: the plugin that the end-to-end tests swap, flood and break.
//!
//! It relays notes from `in` and `urgent` to `out`, answers `ask` after `n` ms, and obeys the
//! `text` of notes on `order`. Its [variant](entry::variant) decides what is wrong with it.

mod entry;
mod lines;
mod vault;

use std::time::Duration;

use lab::Note;
use robot_broker_plugin::net::Address;
use robot_broker_plugin::{
    CallId, Context, Health, Input, Message, MessageType, Output, Peers, Plugin, Port, Ready,
    Result, Saved, Sent, Setup, State, Timer,
};
use serde::{Deserialize, Serialize};

robot_broker_plugin::include_messages!();

static POOL: std::sync::Once = std::sync::Once::new();

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Config {
    /// Replaces the text of relayed notes.
    label: Option<String>,
    /// The period of `tick`.
    tick_ms: Option<u64>,
    listen: Option<Address>,
    /// A file that a thread keeps locked, and to which it appends each note.
    lock: Option<String>,
    /// The callback to panic in.
    panic_in: String,
    /// Gives `custom_in` and `custom_out` this type.
    custom: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Memory {
    total: u32,
    ticks: u32,
    /// The next number of a flood, and its end.
    flood: (u32, u32),
    question: Option<CallId>,
    paused: bool,
    half_line: Vec<u8>,
}

struct Lab {
    config: Config,
    build: String,
    memory: Memory,
    inputs: [Input<Note>; 4],
    out: Output,
    answer: Output<Note>,
    tick: Output<Note>,
    news: Output<Note>,
    custom: Option<(Input, Output)>,
    /// With `custom`, an input that takes any type and does nothing.
    any: Option<Input>,
    tick_timer: Timer,
    answer_timer: Timer,
    flood_timer: Timer,
    lines: Option<lines::Lines>,
    vault: Option<vault::Vault>,
}

impl Lab {
    fn enter(&self, callback: &str) {
        assert!(self.config.panic_in != callback, "told to fail in {callback}");
    }

    fn note(&self, n: u32, text: &str) -> Note {
        Note { n, text: text.into(), total: self.memory.total, build: self.build.clone() }
    }

    fn emit(&self, cx: &mut Context, n: u32, text: &str) -> Sent {
        use robot_broker_plugin::messages::prost::Message;
        cx.publish_bytes(self.out, None, &self.note(n, text).encode_to_vec())
    }

    /// Publishes some of a flood, and comes back for the rest.
    fn pour(&mut self, cx: &mut Context) {
        for _ in 0..100 {
            let (next, end) = self.memory.flood;
            if next == end || self.emit(cx, next, "flood") == Sent::Full {
                return;
            }
            self.memory.flood.0 += 1;
        }
        cx.after(self.flood_timer, Duration::ZERO);
    }

    fn version(&self) -> u32 {
        if self.build.starts_with("migrates") { 2 } else { 1 }
    }

    fn obey(&mut self, cx: &mut Context, order: &Note) -> Result {
        match order.text.as_str() {
            "" => {}
            "panic" => panic!("told to panic"),
            "crash" => entry::crash(),
            "abort" => std::process::abort(),
            "hang" => entry::hang(),
            "sleep" => std::thread::sleep(Duration::from_millis(order.n.into())),
            "pause" | "resume" => {
                self.memory.paused = order.text == "pause";
                cx.set_paused(self.inputs[0], self.memory.paused);
                self.any.into_iter().for_each(|any| cx.set_paused(any, self.memory.paused));
            }
            "latch" => cx.latch("told to latch"),
            "checkpoint" => cx.checkpoint(self.version(), &self.memory),
            "flood" => {
                self.memory.flood = (0, order.n);
                self.pour(cx);
            }
            "ail" => cx.set_health(Health::Unhealthy("told to ail")),
            "announce" => _ = cx.publish(self.news, &self.note(order.n, "announced")),
            other => {
                self.config.panic_in =
                    other.strip_prefix("panic in ").ok_or("unknown order")?.into()
            }
        }
        Ok(())
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.build == "slow-to-end" {
            std::thread::sleep(Duration::from_millis(500));
        }
    }
}

impl Plugin for Lab {
    const NAME: &str = "lab";
    type Config = Config;

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let build = entry::variant();
        let mut out = MessageType::of::<Note>();
        match build.as_str() {
            "rejects-config" => setup.error("label", "this build takes no label", "remove it"),
            // Field 1 becomes a float: number 1, label optional, type 13 (uint32) to 2.
            "other-type" => {
                let at = out
                    .descriptor
                    .windows(6)
                    .position(|field| field == b"\x18\x01\x20\x01\x28\x0d");
                out.descriptor.to_mut()[at.ok_or("no field 1")? + 5] = 2;
            }
            _ => {}
        }
        let mut any = None;
        let custom = config.custom.as_ref().map(|name| {
            let found = setup.find_type(name).ok_or(format!("unknown type `{name}`"))?;
            any = Some(setup.port("any").raw_input(&MessageType::ANY));
            Ok::<_, String>((
                setup.port("custom_in").raw_input(&found),
                setup.port("custom_out").raw_output(&found),
            ))
        });
        // Other builds declare their ports in another order, so that every index moves.
        if build != "v1" {
            setup.input::<Note>("extra");
        }
        let lab = Self {
            inputs: [
                setup.input(if build == "lacks-port" { "entry" } else { "in" }),
                setup.port("urgent").urgent().input(),
                setup.input("order"),
                setup.port("ask").replies_on("answer").input(),
            ],
            out: setup.port("out").raw_output(&out),
            answer: setup.output("answer"),
            tick: setup.output("tick"),
            news: setup.port("news").retained().output(),
            custom: custom.transpose()?,
            any,
            tick_timer: setup.timer("tick"),
            answer_timer: setup.timer("answer"),
            flood_timer: setup.timer("flood"),
            lines: config.listen.as_ref().map(|address| lines::Lines::new(address, setup)),
            vault: config.lock.as_ref().map(|path| vault::Vault::new(setup.path(path))),
            memory: Memory::default(),
            config,
            build,
        };
        lab.enter("new");
        Ok(lab)
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.enter("restore");
        self.memory = match (self.build.as_str(), saved.version()) {
            ("rejects-state", _) => saved.read(9)?,
            (_, 1) if self.version() == 2 => {
                let old: Memory = saved.read(1)?;
                Memory { total: old.total + 1000, ..old }
            }
            _ => saved.read(self.version())?,
        };
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.enter("start");
        cx.set_paused(self.inputs[0], self.memory.paused);
        if let Some(millis) = self.config.tick_ms {
            cx.every(self.tick_timer, Duration::from_millis(millis));
        }
        self.lines.iter_mut().try_for_each(|lines| lines.start(cx))?;
        self.vault.iter_mut().try_for_each(|vault| vault.open(cx))?;
        match self.build.as_str() {
            "leaks-descriptors" => std::mem::forget(std::fs::File::open("/dev/null")?),
            "leaks-threads" => drop(std::thread::spawn(entry::hang)),
            "starts-a-pool" => {
                POOL.call_once(|| (0..8).for_each(|_| drop(std::thread::spawn(entry::hang))))
            }
            _ => {}
        }
        if self.build == "fails-start" {
            self.emit(cx, 0, "from a start that fails");
            return Err("this build never starts".into());
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        self.enter("on_message");
        let [input, urgent, order, ask] = self.inputs;
        match self.build.as_str() {
            "slow" if message.port() == input && message.payload().is_empty() => {
                std::thread::sleep(Duration::from_millis(40));
            }
            "unwraps" if message.port() == input => _ = input.read(cx, message).unwrap(),
            "overruns" if message.payload().len() > 1000 => entry::crash(),
            _ => {}
        }
        if let Some(note) = input.read(cx, message).or_else(|| urgent.read(cx, message)) {
            self.memory.total += 1;
            self.vault.iter().try_for_each(|vault| vault.store(note.n))?;
            self.emit(cx, note.n, self.config.label.as_ref().unwrap_or(&note.text));
        } else if let Some(order) = order.read(cx, message) {
            self.obey(cx, &order)?;
        } else if let Some(question) = ask.read(cx, message) {
            self.memory.question = message.call();
            cx.after(self.answer_timer, Duration::from_millis(question.n.into()));
        } else if let Some((_, output)) = self.custom.filter(|(input, _)| message.port() == *input)
        {
            cx.publish_bytes(output, None, message.payload());
        }
        Ok(())
    }

    fn flush(&mut self, _: &mut Context) -> Result {
        self.enter("flush");
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, _: Ready) -> Result {
        self.enter("on_ready");
        let Some(lines) = &mut self.lines else { return Ok(()) };
        lines.serve(cx, &mut self.memory.half_line, &self.build)
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        self.enter("on_timer");
        if timer == self.tick_timer {
            self.memory.ticks += 1;
            cx.publish(self.tick, &self.note(self.memory.ticks, "tick"));
        } else if timer == self.answer_timer {
            let question = self.memory.question.take();
            cx.publish_call(self.answer, question, &self.note(0, "answer"));
        } else {
            self.pour(cx);
        }
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.pour(cx);
        Ok(())
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        self.vault.iter_mut().try_for_each(|vault| vault.on_wake(cx))
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        if port == self.inputs[0] {
            cx.publish(self.news, &self.note(peers.failed, "failed peers"));
        }
        Ok(())
    }

    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        if self.memory.question.take_if(|call| cx.is_abandoned(*call)).is_some() {
            cx.cancel(self.answer_timer);
            cx.publish(self.news, &self.note(0, "abandoned"));
        }
        Ok(())
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.enter("quiesce");
        if self.build == "never-quiesces" {
            cx.defer();
        }
        self.vault.iter_mut().for_each(|vault| vault.close(cx));
        Ok(())
    }

    fn resume(&mut self, cx: &mut Context) -> Result {
        self.vault.iter_mut().try_for_each(|vault| vault.open(cx))
    }

    fn save(&self) -> Option<State> {
        self.enter("save");
        Some(State::new(self.version(), &self.memory))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.enter("stop");
        self.emit(cx, 0, "last words");
        Ok(())
    }
}
