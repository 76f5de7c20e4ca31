//! Keeps requests in flight from inside the broker, where the control socket costs nothing.
//!
//! A job is the text `KIND COUNT IN_FLIGHT SPAN`: COUNT requests of `read`, `set` or `get`, spread
//! over SPAN modules or names. Its reply is the microseconds that they took. A request that fails
//! fails the instance.

use std::time::Instant;

use plugin_modrob::{Read, Reading};
use robot_broker_plugin::messages::blackboard::{Query, Stored, Values};
use robot_broker_plugin::messages::std_msgs::{Float64, String as Text};
use robot_broker_plugin::{
    CallId, Context, Counter, Input, Message, Output, Plugin, Result, Setup,
};

/// A prime, so that stepping by it visits every name of a span, in no order that helps a cache.
const STRIDE: u64 = 7919;

struct Job {
    call: Option<CallId>,
    kind: String,
    unsent: u64,
    span: u64,
    began: Instant,
}

struct Caller {
    jobs: (Input<Text>, Output<Float64>),
    read: (Output<Read>, Input<Reading>),
    set: (Output<Values>, Input<Stored>),
    get: (Output<Query>, Input<Values>),
    answered: Counter,
    job: Option<Job>,
    open: Vec<CallId>,
    sent: u64,
}

impl Plugin for Caller {
    const NAME: &str = "caller";
    type Config = ();

    fn new((): (), setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            jobs: (setup.port("job").replies_on("took").input(), setup.output("took")),
            read: (setup.output("read"), setup.input("reading")),
            set: (setup.output("set"), setup.input("stored")),
            get: (setup.output("get"), setup.input("values")),
            answered: setup.counter("answered"),
            job: None,
            open: Vec::new(),
            sent: 0,
        })
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if let Some(text) = self.jobs.0.read(cx, message) {
            let [kind, count, in_flight, span] = text.data.split(' ').collect::<Vec<_>>()[..]
            else {
                return Err("a job is KIND COUNT IN_FLIGHT SPAN".into());
            };
            let (kind, unsent, span) = (kind.to_owned(), count.parse()?, span.parse()?);
            self.job =
                Some(Job { call: message.call(), kind, unsent, span, began: Instant::now() });
            (0..in_flight.parse()?).for_each(|_: u32| self.send(cx));
        } else if let Some(at) = self.open.iter().position(|id| Some(*id) == message.call()) {
            let error = (self.read.1.read(cx, message).map(|reading| reading.error))
                .or_else(|| self.set.1.read(cx, message).map(|stored| stored.error))
                .or_else(|| self.get.1.read(cx, message).map(|v| v.error + &v.missing.concat()));
            if error.as_deref() != Some("") {
                return Err(format!("a request failed: {error:?}").into());
            }
            cx.count(self.answered);
            self.open.swap_remove(at);
            self.send(cx);
        }
        if let Some(job) = self.job.take_if(|_| self.open.is_empty()) {
            let took = Float64 { data: job.began.elapsed().as_secs_f64() * 1e6 };
            cx.publish_call(self.jobs.1, job.call, &took);
        }
        Ok(())
    }
}

impl Caller {
    fn send(&mut self, cx: &mut Context) {
        let Some(job) = self.job.as_mut().filter(|job| job.unsent > 0) else { return };
        (job.unsent, self.sent) = (job.unsent - 1, self.sent + 1);
        let (id, which) = (cx.new_call(), self.sent * STRIDE % job.span);
        let names = vec![format!("name{which}")];
        self.open.push(id);
        match &*job.kind {
            "read" => cx.publish_call(
                self.read.0,
                Some(id),
                &Read { module: 2 + which as u32, device: 1 },
            ),
            "get" => cx.publish_call(self.get.0, Some(id), &Query { var_names: names }),
            _ => {
                let rostypes = vec!["geometry_msgs/Point".to_owned()];
                let msgs = vec![format!(r#"{{"x": {}, "y": 1.2, "z": 2.3}}"#, self.sent)];
                let values = Values { names, rostypes, msgs, ..Values::default() };
                cx.publish_call(self.set.0, Some(id), &values)
            }
        };
    }
}

robot_broker_plugin::export!(Caller);
