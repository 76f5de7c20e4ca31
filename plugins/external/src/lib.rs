//! `external`: runs any program as a plugin, with one JSON message a line on stdin and stdout.
//!
//! A program that exits fails the instance, so the broker restarts it and tells its peers as it
//! does for any other. A swap ends the program and starts it again with its state.

mod child;
mod config;
mod notices;
mod pipes;
mod program;
mod protocol;

use std::collections::HashMap;
use std::io;
use std::process::ExitStatus;
use std::time::Duration;

use child::News;
pub use config::{Config, Motion};
use notices::Latch;
use pipes::Line;
use program::{Program, Recipe};
use protocol::{Order, Protocol};
use robot_broker_plugin::log::warn;
use robot_broker_plugin::{
    Context, Counter, Health, Message, Plugin, Port, Ready, Result, Saved, Sent, Setup, State,
    Time, Timer,
};

const STATE_VERSION: u32 = 1;
/// How long its input may stay full before the instance is unhealthy.
const PATIENCE: Duration = Duration::from_secs(2);
/// Enough reads for the most that a pipe holds.
const LAST_READS: usize = 65;

/// The plugin.
pub struct External {
    recipe: Recipe,
    protocol: Protocol,
    program: Option<Program>,
    /// The JSON that the program last asked to have kept.
    state: Option<String>,
    /// A message that met a full route. Nothing is read until it has gone.
    held: Option<Order>,
    latch: Latch,
    /// The lines that the robot's stop has sent. Each run that begins while it is latched gets them.
    stop_lines: HashMap<Port, String>,
    quiescing: bool,
    stopping: bool,
    stalled: Timer,
    deadline: Timer,
    notify: Timer,
    bad_lines: Counter,
    stale: Counter,
    lost: Counter,
}

impl Plugin for External {
    const NAME: &str = "external";
    const EXAMPLE: &str = r#"(
    command: ["sed", "-u", "s/\"in\"/\"out\"/"],
    inputs: {"in": "std_msgs.String"},
    outputs: {"out": "std_msgs.String"},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let (path, folder, instance) = (config.check(setup), setup.path("."), setup.instance());
        Ok(Self {
            protocol: Protocol::declare(&config, setup)?,
            recipe: Recipe { config, path, folder, instance },
            program: None,
            state: None,
            held: None,
            latch: Latch::default(),
            stop_lines: HashMap::new(),
            quiescing: false,
            stopping: false,
            stalled: setup.timer("stalled"),
            deadline: setup.timer("deadline"),
            notify: setup.timer("notify"),
            bad_lines: setup.counter("bad_lines"),
            stale: setup.counter("stale_commands"),
            lost: setup.counter("lost"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.state = saved.read(STATE_VERSION)?;
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        cx.defer();
        if cx.is_latched() {
            (self.latch.latched, self.latch.changed) = (true, Some(cx.now()));
        }
        self.launch(cx)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let is_stop = cx.is_latched() && cx.source().is_some_and(|from| from.port == "broker.stop");
        match (self.protocol.line(message), &mut self.program) {
            (Err(why), _) => cx.malformed("message", why),
            (Ok(line), _) if is_stop => {
                // It is written with the next feed, so that one notice covers every motion input.
                self.recall(cx, message.port(), message.time(), Some(&line));
                self.stop_lines.insert(message.port(), line);
                return Ok(());
            }
            (Ok(line), Some(program)) if !program.stdin.is_ending() => {
                program.stdin.push(Some(message.port()), &line);
            }
            _ => cx.count(self.lost),
        }
        if message.call().is_some_and(|call| cx.is_abandoned(call)) {
            return self.on_abandoned(cx);
        }
        self.feed(cx);
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        if latched != self.latch.latched {
            (self.latch.latched, self.latch.changed) = (latched, Some(cx.now()));
            self.program.iter_mut().for_each(|program| program.notices.owes_latch = true);
        }
        self.stop_lines.clear();
        let inputs = self.protocol.inputs.iter().filter(|_| latched);
        let motion = inputs.filter(|(name, ..)| self.recipe.config.motion.contains_key(name));
        for port in motion.map(|(_, input, _)| input.port()).collect::<Vec<_>>() {
            self.recall(cx, port, cx.now(), None);
        }
        // The stop's own messages follow at once.
        cx.after(self.notify, Duration::ZERO);
        Ok(())
    }

    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        let (gone, open) =
            self.protocol.unanswered.iter().partition(|call| cx.is_abandoned(**call));
        self.protocol.unanswered = open;
        if let Some(program) = &mut self.program {
            program.notices.abandon(gone);
        }
        self.feed(cx);
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        let Some(program) = &mut self.program else { return Ok(()) };
        if ready.is(&program.stderr.pipe) {
            if program.log(cx) {
                cx.again(&program.stderr.pipe);
            }
        } else if ready.is(&program.stdout.pipe) {
            self.listen(cx, false);
        } else if ready.is(&program.notices.from_program.pipe) {
            self.take_notices(cx);
        } else {
            self.feed(cx);
        }
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.listen(cx, false);
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.notify {
            self.feed(cx);
        } else if timer == self.stalled {
            cx.set_health(Health::Unhealthy("the program has stopped reading its input"));
        } else if let Some(program) = &self.program {
            warn!(
                "killed the program, which did not exit within `stop_ms` of the end of its input"
            );
            program.child.kill();
        }
        Ok(())
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        while let Some(news) = self.program.as_ref().and_then(|program| program.child.next_news()) {
            match news {
                News::Started if self.quiescing => {}
                News::Started => cx.finish(),
                News::Ended(status) => self.bury(cx, status)?,
            }
        }
        Ok(())
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.quiescing = true;
        if self.program.is_some() {
            self.end_input(cx);
            cx.defer();
        }
        Ok(())
    }

    fn resume(&mut self, cx: &mut Context) -> Result {
        self.quiescing = false;
        if self.program.is_none() { self.launch(cx) } else { Ok(()) }
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.state))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.stopping = true;
        self.end_input(cx);
        Ok(())
    }
}

impl External {
    fn launch(&mut self, cx: &mut Context) -> Result {
        let mut program = Program::start(cx, &self.recipe, self.state.as_deref(), &self.latch)?;
        self.stop_lines.iter().for_each(|(port, line)| program.stdin.push(Some(*port), line));
        self.program = Some(program);
        self.feed(cx);
        Ok(())
    }

    /// Keeps what a motion input was sent before the stop at `time` from being obeyed: it is taken
    /// back from the pipe, and the program is told, in case it has read ahead.
    fn recall(&mut self, cx: &mut Context, port: Port, time: Time, stop_line: Option<&str>) {
        let names = self.protocol.inputs.iter().filter(|(_, input, _)| port == *input);
        self.latch.stale_before.extend(names.map(|(name, ..)| (name.clone(), time)));
        if let Some(program) = &mut self.program {
            program.notices.owes_latch = true;
            cx.add(self.stale, program.stdin.recall(port, stop_line));
        }
    }

    /// Carries out one read's worth of lines from the socket, whatever holds up the program's output.
    fn take_notices(&mut self, cx: &mut Context) {
        let Some(lines) = self.program.as_mut().map(|p| &mut p.notices.from_program) else {
            return;
        };
        if lines.read(cx) {
            cx.again(&lines.pipe);
        }
        for line in Vec::from_iter(std::iter::from_fn(|| lines.next_line())) {
            let order = self.parse(cx, line, cx.now());
            if order.and_then(|order| self.obey(cx, order)).is_some() {
                cx.count(self.lost);
            }
        }
    }

    /// Gives back a message for which there is no room.
    fn obey(&mut self, cx: &mut Context, order: Order) -> Option<Order> {
        match order {
            Order::Publish(output, call, time, ref payload) => {
                let full = cx.room(output, payload.len()) == 0
                    || cx.publish_bytes_at(output, call, time, payload) == Sent::Full;
                return full.then_some(order);
            }
            Order::Keep(state) => {
                self.state = Some(state);
                cx.checkpoint(STATE_VERSION, &self.state);
            }
            Order::Latch(reason) => cx.latch(&reason),
            Order::CountStale(count) => cx.add(self.stale, count.into()),
        }
        None
    }

    /// Writes what the program will take. The rest of its messages wait in their routes.
    fn feed(&mut self, cx: &mut Context) {
        let Some(Program { stdin, notices, .. }) = &mut self.program else { return };
        notices.write(cx, &self.latch);
        stdin.write(cx);
        let paused = stdin.is_blocked() || stdin.is_ending();
        self.protocol.inputs.iter().for_each(|(_, input, _)| cx.set_paused(*input, paused));
        if !stdin.is_blocked() {
            cx.cancel(self.stalled);
            cx.set_health(Health::Ok);
        } else if cx.deadline(self.stalled).is_none() {
            cx.after(self.stalled, PATIENCE);
        }
    }

    fn end_input(&mut self, cx: &mut Context) {
        if let Some(program) = self.program.as_mut().filter(|program| !program.stdin.is_ending()) {
            program.stdin.end();
            cx.after(self.deadline, Duration::from_millis(self.recipe.config.stop_ms.into()));
            self.feed(cx);
        }
    }

    /// Carries out one read's worth of lines. Returns whether there may be more.
    fn listen(&mut self, cx: &mut Context, last: bool) -> bool {
        let mut read = false;
        loop {
            match self.held.take().and_then(|order| self.obey(cx, order)) {
                Some(_) if last => cx.count(self.lost),
                Some(order) => {
                    self.held = Some(order);
                    return false;
                }
                None => {}
            }
            let Some(Program { stdout, .. }) = &mut self.program else { return false };
            let arrival = stdout.arrival();
            match stdout.next_line() {
                Some(line) => self.held = self.parse(cx, line, arrival),
                None if read => {
                    cx.again(&stdout.pipe);
                    return true;
                }
                None if stdout.read(cx) => read = true,
                None => return false,
            }
        }
    }

    fn parse(&mut self, cx: &mut Context, line: Line, arrival: Time) -> Option<Order> {
        let (line, order) = match &line {
            Line::Cut(start) => (&start[..], Err(format!("it is over {} bytes long", start.len()))),
            Line::Whole(line) => {
                match line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii() {
                    [] => return None,
                    line => (line, self.protocol.order(line, arrival, || cx.new_call())),
                }
            }
        };
        let complain = |why: String| {
            cx.count(self.bad_lines);
            let start = String::from_utf8_lossy(&line[..line.len().min(80)]);
            warn!("ignored the line {start:?}: {why}");
        };
        order.map_err(complain).ok()
    }

    /// Takes what the program left in its pipes, and goes on as its end calls for.
    fn bury(&mut self, cx: &mut Context, status: io::Result<ExitStatus>) -> Result {
        let name = self.recipe.path.display().to_string();
        let status = status.map_err(|error| format!("cannot run {name}: {error}"))?;
        self.take_notices(cx);
        (0..LAST_READS).find(|_| !self.listen(cx, true));
        let Some(mut program) = self.program.take() else { return Ok(()) };
        (0..LAST_READS).find(|_| !program.log(cx));
        cx.cancel(self.deadline);
        cx.cancel(self.stalled);
        cx.add(self.lost, program.stdin.left_unread());
        if !program.stdin.is_ending() {
            let words = Some(program.last_words).filter(|words| !words.is_empty());
            let words = words.map(|words| format!(" after saying: {words}")).unwrap_or_default();
            return Err(format!("{name} ended with {status}{words}").into());
        }
        if self.quiescing {
            cx.finish();
        } else if !self.stopping {
            self.launch(cx)?;
        }
        Ok(())
    }
}
