//! `basic_modules`: checks and routes calls to a robot's skills, and runs tasks made of them.

#![forbid(unsafe_code)]

mod calls;
mod condition;
mod config;
mod coordinator;
mod effect;
mod library;
mod ports;
mod ros_line;
mod task;

use calls::{Calls, failure};
pub use config::{Argument, Condition, Config, Module, Step};
use coordinator::{Coordinator, Work};
use effect::{Effect, Turn};
use library::Library;
use ports::Ports;
use robot_broker_module::descriptor::departures;
use robot_broker_plugin::messages::basic_modules::{Event, Progress, Status};
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{
    CallId, Context, Health, Message, Peers, Plugin, Port, Result, Saved, Setup, State, Time, Timer,
};
use ros_line::RosLine;

/// A checkpoint holds only who is owed a reply. The state of a swap holds everything.
const CHECKPOINT_VERSION: u32 = 1;
const STATE_VERSION: u32 = 2;
const UNROUTED: &str = "has no route from this instance";
const HALTED: &str = "the robot is halted";
const ABANDONED: &str = "its caller is gone";

/// The plugin.
pub struct BasicModules {
    coordinator: Coordinator,
    ports: Ports,
    timer: Timer,
    /// What `halt` last said. The robot's stop has the same effect.
    halted: bool,
    /// What a crashed instance left unanswered.
    orphans: Option<Vec<(String, Option<CallId>)>>,
}

impl Plugin for BasicModules {
    const NAME: &str = "basic_modules";
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let library = Library::load(config, setup);
        let ports = Ports::declare(&library, setup);
        let absences = ports.natives.iter().map(|native| (native.key.clone(), UNROUTED)).collect();
        let coordinator =
            Coordinator { library, work: Work::default(), absences, blackboard_routed: false };
        Ok(Self { coordinator, ports, timer: setup.timer("next"), halted: false, orphans: None })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let work = &mut self.coordinator.work;
        if saved.version() == CHECKPOINT_VERSION {
            let (open, flight, overdue, runs, halted) = saved.read(CHECKPOINT_VERSION)?;
            let line = RosLine { flight, overdue, ..RosLine::default() };
            work.calls = Calls { open, line, ended: Vec::new() };
            (self.orphans, self.halted) = (Some(runs), halted);
            return Ok(());
        }
        let waiting;
        (*work, waiting, self.halted) = saved.read(STATE_VERSION)?;
        match saved.is_live() {
            true => self.ports.waiting = waiting,
            false => self.orphans = Some(Vec::new()),
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        cx.publish(self.ports.catalogue, &self.coordinator.library.catalogue());
        self.set_halted(cx, self.halted);
        // After a crash nobody knows how far a call got, so nothing is taken up again.
        if let Some(runs) = self.orphans.take() {
            self.act(cx, |coordinator, turn| {
                let ending = (Status::Error, "`basic_modules` failed and was restarted".to_owned());
                coordinator.end_all(turn, &ending);
                for (task, caller) in runs {
                    let (status, error) = (ending.0.into(), ending.1.clone());
                    let progress = Progress { task, status, error, ..Progress::default() };
                    turn.emit(Effect::Progress(progress.clone()));
                    turn.emit(Effect::Finished(caller, progress));
                }
            });
        }
        self.checkpoint(cx);
        self.ports.flush(cx);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let (id, made) = (message.call(), message.time());
        if message.port() == self.ports.call {
            let (call, refusal) = (self.ports.call.read(cx, message), self.refusal(cx, message));
            self.act(cx, |coordinator, turn| match call {
                Some(call) if call.cancel || refusal.is_none() => {
                    coordinator.call(turn, id, made, call)
                }
                _ => {
                    let why = call.and(refusal).unwrap_or("the request is malformed");
                    turn.emit(Effect::Outcome(id, failure(Status::Error, why.to_owned())));
                }
            });
        } else if let Some(run) = self.ports.run.read(cx, message) {
            let refusal = self.refusal(cx, message);
            self.act(cx, |coordinator, turn| match refusal {
                None => coordinator.run(turn, id, made, run.task),
                Some(why) => {
                    let (task, status, error) = (run.task, Status::Error.into(), why.into());
                    let refusal = Progress { task, status, error, ..Progress::default() };
                    turn.emit(Effect::Finished(id, refusal));
                }
            });
        } else if let Some(cancel) = self.ports.cancel.read(cx, message) {
            let cancelled =
                self.act(cx, |coordinator, turn| coordinator.cancel(turn, &cancel.task));
            cx.publish_call(self.ports.cancelled, id, &cancelled);
        } else if let Some(halt) = self.ports.halt.read(cx, message) {
            if halt.data != self.halted {
                self.set_halted(cx, halt.data);
                self.halt_or_resume(cx, halt.data, made);
            }
        } else if self.ports.list.read(cx, message).is_some() {
            cx.publish_call(self.ports.catalogue, id, &self.coordinator.library.catalogue());
        } else if let Some(values) = self.ports.fetched.read(cx, message) {
            self.act(cx, |coordinator, turn| coordinator.fetched(turn, id, &values));
        } else if let Some(stored) = self.ports.stored.read(cx, message) {
            if !stored.error.is_empty() {
                self.act(cx, |coordinator, turn| coordinator.store_failed(turn, id, &stored.error));
            }
        } else if let Some(json) = self.ports.ros_results.read(cx, message) {
            self.act(cx, |all, turn| all.work.calls.ros_result(turn, &all.library, &json.data));
        } else {
            self.on_native_message(cx, message);
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        self.act(cx, |_, _| ());
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        self.set_halted(cx, self.halted);
        self.halt_or_resume(cx, latched, cx.now());
        Ok(())
    }

    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        let gone = self.coordinator.callers().filter(|id| cx.is_abandoned(*id)).collect();
        self.act(cx, |coordinator, turn| coordinator.cancel_for(turn, &gone, ABANDONED));
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.ports.flush(cx);
        Ok(())
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        if port == self.ports.fetch {
            self.coordinator.blackboard_routed = peers.routed > 0;
        }
        let Some(native) = self.ports.natives.iter().find(|native| port == native.call) else {
            return Ok(());
        };
        let (key, module) = (native.key.clone(), native.module.clone());
        let why = match peers {
            Peers { routed: 0, .. } => UNROUTED,
            // A recorder on the same output may fail without harm.
            Peers { routed, failed, .. } if failed == routed => "has failed",
            _ => {
                self.coordinator.absences.remove(&key);
                return Ok(());
            }
        };
        self.coordinator.absences.insert(key.clone(), why);
        self.act(cx, |coordinator, turn| {
            let (calls, why) = (&mut coordinator.work.calls, format!("{module} {why}"));
            calls.abort(turn, |_, open| open.native.as_ref() == Some(&key), Status::Error, &why);
        });
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &(&self.coordinator.work, &self.ports.waiting, self.halted)))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.halted = true;
        let ending = (Status::Cancelled, "`basic_modules` is stopping".to_owned());
        self.act(cx, |coordinator, turn| coordinator.end_all(turn, &ending));
        Ok(())
    }
}

impl BasicModules {
    /// Runs some logic and all that follows from it, then publishes what it asked for.
    fn act<R>(
        &mut self,
        cx: &mut Context,
        logic: impl FnOnce(&mut Coordinator, &mut Turn) -> R,
    ) -> R {
        let (now, mut effects) = (cx.now(), Vec::new());
        let mut turn = Turn { now, new_id: &mut || cx.new_call(), effects: &mut effects };
        let result = logic(&mut self.coordinator, &mut turn);
        match self.coordinator.advance(&mut turn) {
            Some(deadline) => cx.at(self.timer, deadline),
            None => cx.cancel(self.timer),
        }
        self.checkpoint(cx);
        effects.into_iter().for_each(|effect| self.ports.apply(cx, effect));
        self.ports.flush(cx);
        result
    }

    fn checkpoint(&self, cx: &mut Context) {
        let Work { calls: Calls { open, line, .. }, runs, .. } = &self.coordinator.work;
        let runs: Vec<_> = runs.iter().map(|(task, run)| (task, run.caller)).collect();
        cx.checkpoint(CHECKPOINT_VERSION, &(open, &line.flight, &line.overdue, runs, self.halted));
    }

    fn set_halted(&mut self, cx: &mut Context, halted: bool) {
        self.halted = halted;
        let idle = halted || cx.is_latched();
        cx.set_health(if idle { Health::Warning(HALTED) } else { Health::Ok });
    }

    fn halt_or_resume(&mut self, cx: &mut Context, halts: bool, time: Time) {
        self.act(cx, |coordinator, turn| {
            if halts {
                coordinator.end_all(turn, &(Status::Cancelled, HALTED.to_owned()));
            } else {
                coordinator.work.resumed = coordinator.work.resumed.max(time);
            }
        });
    }

    /// Why a request may begin no work.
    fn refusal(&self, cx: &Context, request: &Message) -> Option<&'static str> {
        if self.halted || cx.is_latched() || request.time() < self.coordinator.work.resumed {
            return Some(HALTED);
        }
        request.call().filter(|id| cx.is_abandoned(*id)).map(|_| ABANDONED)
    }

    fn on_native_message(&mut self, cx: &mut Context, message: &Message) {
        let mut natives = self.ports.natives.iter();
        let port = message.port();
        let Some(native) = natives.find(|n| port == n.result || port == n.events) else { return };
        if let Some(event) = native.events.read(cx, message) {
            let event = self.checked_event(&native.module, event);
            cx.publish(self.ports.events, &event);
        } else if let Some(outcome) = native.result.read(cx, message) {
            let key = native.key.clone();
            self.act(cx, |all, turn| {
                all.work.calls.native_result(turn, &all.library, (&key, message.call()), outcome);
            });
        }
    }

    fn checked_event(&self, module: &str, event: Event) -> Event {
        let (library, Event { event, names, rostypes, msgs, .. }) =
            (&self.coordinator.library, event);
        let values = Lists { names, rostypes, msgs };
        let declared = library.skill(module).map_or(&[][..], |skill| &skill.descriptor.events);
        let mut remarks = match declared.iter().find(|declared| declared.name == event) {
            Some(declared) => departures(&declared.values, &values),
            None => vec![format!("the event {event:?} is not declared")],
        };
        remarks.extend(values.check(&library.types).err());
        let (Lists { names, rostypes, msgs }, warning) = (values, remarks.join("; "));
        Event { basic_mod: module.to_owned(), event, names, rostypes, msgs, warning }
    }
}
