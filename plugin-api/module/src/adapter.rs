use std::time::Duration;

use robot_broker_plugin::messages::basic_modules::{Call, Event, Outcome, Status};
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{
    CallId, Context, Input, Message, Outbox, Output, Peers, Plugin, Port, Result, Saved, Setup,
    State, Time, Timer,
};
use serde::{Deserialize, Serialize};

use crate::descriptor::Descriptor;
use crate::functions::Begun;
use crate::{Functions, Module, Returned, Scope};

const MAX_JOBS: usize = 256;
const STOPPED: &str = "the robot is stopped";
const ABANDONED: &str = "its caller is gone";

/// The plugin that runs the module `M`.
pub struct AsPlugin<M: Module> {
    module: M,
    functions: Functions<M>,
    descriptor: Descriptor,
    jobs: Vec<Running<M::Job>>,
    outbox: Outbox,
    call: Input<Call>,
    result: Output<Outcome>,
    events: Output<Event>,
    timer: Timer,
    /// When the robot's stop was last released. A call from before that begins no job.
    released: Time,
}

#[derive(Serialize, Deserialize)]
struct Running<J> {
    call: Option<CallId>,
    function: String,
    /// A job ends by itself when its caller has given up, even if no cancellation arrives.
    deadline: Option<Time>,
    job: J,
}

type Ending = Result<Returned, (Status, String)>;

impl<M: Module> Plugin for AsPlugin<M> {
    const NAME: &str = M::NAME;
    const VERSION: &str = M::VERSION;
    const DESCRIPTION: &str = M::DESCRIPTION;
    type Config = M::Config;

    fn schema() -> Option<String> {
        M::schema()
    }

    fn new(config: M::Config, setup: &mut Setup) -> Result<Self> {
        let descriptor = Descriptor::parse(M::DESCRIPTOR)
            .map_err(|why| format!("the module's own descriptor is wrong: {why}"))?;
        let mut functions = Functions(Default::default());
        let module = M::new(config, setup, &mut functions)?;
        functions.check(&descriptor)?;
        Ok(Self {
            module,
            functions,
            descriptor,
            jobs: Vec::new(),
            outbox: Outbox::default(),
            call: setup.port("call").replies_on("result").input(),
            result: setup.output("result"),
            events: setup.output("events"),
            timer: setup.timer("step"),
            released: Time::default(),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        // After a crash, a job from an old swap must not move the robot again.
        if saved.is_live() {
            (self.jobs, self.outbox) = saved.read(M::JOB_VERSION)?;
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.flush(cx)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if message.port() != self.call {
            return self.in_scope(cx, |module, _, scope| module.on_message(scope, message));
        }
        let id = message.call();
        match self.call.read(cx, message) {
            Some(call) if call.cancel => {
                self.abort(cx, |running| running.call == id, "the call was cancelled");
            }
            Some(call) => {
                let timeout = Duration::from_millis(call.timeout_ms.into());
                let deadline = (!timeout.is_zero()).then(|| message.time() + timeout);
                match self.begin(cx, message, &call, deadline) {
                    Ok(Begun::Job(job)) => {
                        self.jobs.push(Running {
                            call: id,
                            function: call.function,
                            deadline,
                            job,
                        });
                    }
                    Ok(Begun::Done(values)) => self.answer(cx, id, call.function, Ok(values)),
                    Err(why) => self.answer(cx, id, call.function, Err((Status::Error, why))),
                }
            }
            None => {
                let why = "the request is no valid basic_modules.Call".to_owned();
                self.answer(cx, id, String::new(), Err((Status::Error, why)));
            }
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        if self.jobs.is_empty() {
            cx.cancel(self.timer)
        } else {
            cx.every(self.timer, M::STEP)
        }
        self.outbox.flush(cx, self.result);
        cx.set_paused(self.call, !self.outbox.is_empty());
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        for _ in 0..self.jobs.len() {
            let mut running = self.jobs.remove(0);
            let ending = if running.deadline.is_some_and(|deadline| deadline <= cx.now()) {
                Some(Err((Status::Timeout, "the call ran out of time".to_owned())))
            } else {
                let step = self.in_scope(cx, |module, _, cx| module.step(cx, &mut running.job));
                step.map_err(|error| (Status::Error, error.to_string())).transpose()
            };
            match ending {
                Some(ending) => self.end(cx, running, ending),
                None => self.jobs.push(running),
            }
        }
        self.flush(cx)
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.flush(cx)
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        if port == self.call && peers.failed > 0 {
            self.abort(cx, |_| true, "the instance that calls this module has failed");
        }
        self.flush(cx)
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        if latched {
            self.abort(cx, |_| true, STOPPED);
        } else {
            self.released = cx.now();
        }
        self.flush(cx)
    }

    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        let calls = self.jobs.iter().filter_map(|running| running.call);
        let gone = Vec::from_iter(calls.filter(|id| cx.is_abandoned(*id)).map(Some));
        self.abort(cx, |running| gone.contains(&running.call), ABANDONED);
        self.flush(cx)
    }

    fn save(&self) -> Option<State> {
        Some(State::new(M::JOB_VERSION, &(&self.jobs, &self.outbox)))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.abort(cx, |_| true, "the module is stopping");
        Ok(())
    }
}

impl<M: Module> AsPlugin<M> {
    fn in_scope<R>(
        &mut self,
        cx: &mut Context,
        work: impl FnOnce(&mut M, &Functions<M>, &mut Scope) -> R,
    ) -> R {
        let (descriptor, events, jobs) = (&self.descriptor, self.events, self.jobs.len());
        work(&mut self.module, &self.functions, &mut Scope { cx, descriptor, events, jobs })
    }

    fn begin(
        &mut self,
        cx: &mut Context,
        message: &Message,
        call: &Call,
        deadline: Option<Time>,
    ) -> Result<Begun<M::Job>, String> {
        if !call.basic_mod.is_empty() && call.basic_mod != self.descriptor.name {
            return Err(format!("this is {}, not {:?}", self.descriptor.name, call.basic_mod));
        }
        self.descriptor.function(&call.function)?;
        if deadline.is_some_and(|deadline| deadline <= cx.now()) {
            return Err("the call ran out of time before it arrived".to_owned());
        }
        if self.functions.0[&call.function].begins_a_job() {
            if cx.is_latched() || message.time() < self.released {
                return Err(STOPPED.to_owned());
            }
            if message.call().is_some_and(|id| cx.is_abandoned(id)) {
                return Err(ABANDONED.to_owned());
            }
        }
        if self.jobs.len() >= MAX_JOBS {
            return Err(format!("{MAX_JOBS} calls are in progress already"));
        }
        self.in_scope(cx, |module, functions, scope| {
            (functions.0[&call.function].body)(module, scope, &call.msgs).map_err(|e| e.to_string())
        })
    }

    fn abort(&mut self, cx: &mut Context, which: impl Fn(&Running<M::Job>) -> bool, why: &str) {
        for running in self.jobs.extract_if(.., |running| which(running)).collect::<Vec<_>>() {
            self.end(cx, running, Err((Status::Cancelled, why.to_owned())));
        }
    }

    fn end(&mut self, cx: &mut Context, running: Running<M::Job>, ending: Ending) {
        self.in_scope(cx, |module, _, scope| module.end(scope, running.job));
        self.answer(cx, running.call, running.function, ending);
    }

    fn answer(&mut self, cx: &mut Context, id: Option<CallId>, function: String, ending: Ending) {
        let named = ending.and_then(|values| {
            let declared = self.descriptor.function(&function);
            declared.and_then(|f| values.named(&f.outputs)).map_err(|why| (Status::Error, why))
        });
        let ((status, error), Lists { names, rostypes, msgs }) = match named {
            Ok(lists) => ((Status::Ok, String::new()), lists),
            Err(failure) => (failure, Lists::default()),
        };
        let (basic_mod, status, warning) = (self.descriptor.name.clone(), status.into(), "".into());
        let outcome =
            Outcome { names, rostypes, msgs, error, warning, status, basic_mod, function };
        self.outbox.send(cx, self.result, id, &outcome);
        cx.set_paused(self.call, !self.outbox.is_empty());
    }
}
