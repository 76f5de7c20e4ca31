//! `gamepad`: a gamepad or a joystick, through evdev, as `sensor_msgs.Joy`.

#![forbid(unsafe_code)]

mod config;
mod controls;
mod pad;
mod search;

use std::fs::File;
use std::sync::mpsc::{Receiver, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use config::Config;
use config::Mapping;
use controls::{Change, Controls};
use pad::Pad;
use robot_broker_plugin::messages::sensor_msgs::Joy;
use robot_broker_plugin::messages::std_msgs::{Bool, Header};
use robot_broker_plugin::{
    Context, Counter, Health, Interest, Named, Output, Plugin, Ready, Result, Saved, Setup, State,
    Time, Timer,
};

const STATE_VERSION: u32 = 1;
const RETRY: Duration = Duration::from_millis(500);
/// Batches of events in one turn of the loop.
const MAX_READS: usize = 8;

/// A thread that looks for the gamepad once, and its answer.
type Search = (JoinHandle<()>, Receiver<Result<File, String>>);

/// The plugin.
pub struct Gamepad {
    config: Config,
    mapping: Mapping,
    controls: Controls,
    open: Option<(Named<File>, Pad)>,
    /// The last descriptor of a gamepad that is gone, for the next search to close off the loop.
    gone: Option<File>,
    search: Option<Search>,
    /// What `connected` last said.
    said: Option<bool>,
    joy: Output<Joy>,
    connected: Output<Bool>,
    repeat: Timer,
    retry: Timer,
    disconnects: Counter,
    overruns: Counter,
}

impl Plugin for Gamepad {
    const NAME: &str = "gamepad";
    const EXAMPLE: &str = r#"(deadman: "BTN_TL")"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(mut config: Config, setup: &mut Setup) -> Result<Self> {
        config.path = config.path.map(|path| setup.path(path));
        Ok(Self {
            mapping: config.check(setup),
            config,
            controls: Controls::default(),
            open: None,
            gone: None,
            search: None,
            said: None,
            joy: setup.output("joy"),
            connected: setup.port("connected").retained().output(),
            repeat: setup.timer("repeat"),
            retry: setup.timer("retry"),
            disconnects: setup.counter("disconnects"),
            overruns: setup.counter("overruns"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.controls.reported = saved.read::<bool>(STATE_VERSION)? && saved.is_live();
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        match cx.find(&self.descriptor_name(), Interest::Read)? {
            Some(file) => self.take_up(cx, file),
            None => {
                self.go_without(cx, "looking for the gamepad");
                cx.after(self.retry, Duration::ZERO);
            }
        }
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, _: Ready) -> Result {
        self.read(cx);
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.repeat {
            // The state is given out as new only once nothing is left to read.
            if self.read(cx) {
                self.publish(cx, cx.now());
            }
        } else if self.open.is_none() && self.search.is_none() {
            let (path, name) = (self.config.path.clone(), self.config.name.clone());
            let (gone, waker, (sender, answer)) = (self.gone.take(), cx.waker()?, channel());
            let thread = thread::Builder::new().name("gamepad".into()).spawn(move || {
                drop(gone);
                _ = sender.send(search::open(path, &name));
                waker.wake();
            })?;
            self.search = Some((thread, answer));
        }
        Ok(())
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        let Some(found) = self.search.as_ref().and_then(|(_, answer)| answer.try_recv().ok())
        else {
            return Ok(());
        };
        self.end_search();
        match found {
            Ok(file) => {
                let file = cx.keep(&self.descriptor_name(), file, Interest::Read)?;
                self.take_up(cx, file);
            }
            Err(why) => self.go_without(cx, &why),
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.controls.reported))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.let_go(cx);
        self.end_search();
        cx.cancel(self.retry);
        Ok(())
    }
}

impl Drop for Gamepad {
    fn drop(&mut self) {
        self.end_search();
    }
}

impl Gamepad {
    fn descriptor_name(&self) -> String {
        format!("{:?} {}", self.config.path, self.config.name)
    }

    fn end_search(&mut self) {
        if let Some((thread, _)) = self.search.take() {
            _ = thread.join();
        }
    }

    fn take_up(&mut self, cx: &mut Context, file: Named<File>) {
        let opened = Pad::new(&file, &self.mapping).and_then(|mut pad| {
            self.controls = pad.controls(self.controls.reported).map_err(lost)?;
            Ok(pad)
        });
        match opened {
            Ok(pad) => {
                cx.set_health(
                    pad.warning(&self.mapping).as_deref().map_or(Health::Ok, Health::Warning),
                );
                cx.every(self.repeat, Duration::from_millis(self.config.repeat_ms.into()));
                self.open = Some((file, pad));
                self.publish(cx, cx.now());
            }
            Err(why) => {
                self.close(cx, file);
                self.go_without(cx, &why);
            }
        }
    }

    fn close(&mut self, cx: &mut Context, file: Named<File>) {
        self.gone = file.try_clone().ok();
        cx.close(file);
    }

    /// Says why there is no gamepad, and looks again later.
    fn go_without(&mut self, cx: &mut Context, why: &str) {
        self.let_go(cx);
        cx.set_health(Health::Unhealthy(why));
        cx.after(self.retry, RETRY);
    }

    /// Closes the gamepad, and tells consumers once that nothing is held.
    fn let_go(&mut self, cx: &mut Context) {
        if let Some((file, _)) = self.open.take() {
            self.close(cx, file);
        }
        self.controls = Controls::default();
        if self.said != Some(false) || cx.deadline(self.repeat).is_some() {
            self.publish(cx, cx.now());
        }
        cx.cancel(self.repeat);
    }

    /// Publishes each report that is waiting. Returns whether the gamepad is there and drained.
    fn read(&mut self, cx: &mut Context) -> bool {
        self.read_reports(cx).unwrap_or_else(|error| {
            cx.count(self.disconnects);
            self.go_without(cx, &lost(error));
            false
        })
    }

    fn read_reports(&mut self, cx: &mut Context) -> std::io::Result<bool> {
        for _ in 0..MAX_READS {
            let Some((file, pad)) = &mut self.open else { return Ok(false) };
            let (arrival, events) = (cx.arrival(file), pad.read()?);
            if events.is_empty() {
                return Ok(true);
            }
            for event in events {
                match (self.controls.on_event(event), &mut self.open) {
                    (Change::Report, _) => self.publish(cx, arrival),
                    (Change::Lost, Some((_, pad))) => {
                        cx.count(self.overruns);
                        self.controls = pad.controls(true)?;
                        self.publish(cx, cx.now());
                        break;
                    }
                    _ => {}
                }
            }
        }
        self.open.iter().for_each(|(file, _)| cx.again(file));
        Ok(false)
    }

    fn publish(&mut self, cx: &mut Context, time: Time) {
        let connected = self.open.is_some() && self.controls.is_enabled(&self.mapping);
        if self.said.replace(connected) != Some(connected) {
            cx.publish(self.connected, &Bool { data: connected });
        }
        let stamp = Some(cx.unix_time().saturating_sub(cx.now() - time).into());
        let header = Some(Header { stamp, frame_id: String::new() });
        cx.publish_at(self.joy, time, &Joy { header, ..self.controls.joy(&self.mapping) });
    }
}

fn lost(error: std::io::Error) -> String {
    format!("the gamepad is gone: {error}")
}
