use std::ops::{Deref, DerefMut};
use std::time::Duration;

use robot_broker_plugin::messages::basic_modules::Event;
use robot_broker_plugin::values::Lists;
use robot_broker_plugin::{Context, Message, Output, Result, Setup};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::descriptor::{Descriptor, Parameter};
use crate::{Functions, Values};

/// A basic module. An error from one of its functions ends that call, not the instance.
///
/// A function must not block. One that takes time returns a [`Module::Job`] instead, which is
/// [stepped](Module::step) until it is done. Jobs run side by side, and cross a swap. A job is
/// cancelled when its caller is gone and at the robot's stop, and none begins while that is latched.
#[allow(unused_variables)]
pub trait Module: Sized + Send + 'static {
    /// The plugin's name, which tables use.
    const NAME: &'static str;
    /// The plugin's own version.
    const VERSION: &'static str = "";
    /// What it does, in a line.
    const DESCRIPTION: &'static str = "";
    /// The descriptor's JSON. The functions are held to it when an instance is made.
    const DESCRIPTOR: &'static str;
    /// The time between two steps of a job.
    const STEP: Duration = Duration::from_millis(50);
    /// Change it when [`Module::Job`] can no longer be read from an earlier build.
    const JOB_VERSION: u32 = 1;

    /// The instance's `config`.
    type Config: DeserializeOwned;
    /// A call in progress, or `()` if every function returns at once.
    type Job: Serialize + DeserializeOwned + Send;

    /// The JSON Schema of [`Self::Config`].
    fn schema() -> Option<String> {
        None
    }

    /// Adds the functions, and declares any ports of the module's own.
    fn new(
        config: Self::Config,
        setup: &mut Setup,
        functions: &mut Functions<Self>,
    ) -> Result<Self>;

    /// Handles a message on one of the module's own inputs.
    fn on_message(&mut self, cx: &mut Scope, message: &Message) -> Result {
        Ok(())
    }

    /// Moves a job on. Returns its values once it is done.
    fn step(&mut self, cx: &mut Scope, job: &mut Self::Job) -> Result<Option<Returned>> {
        Err("the module starts a job but has no `step`".into())
    }

    /// A job is over: done, failed, cancelled, out of time, or the broker is stopping. This is the
    /// place to stop what it moved.
    fn end(&mut self, cx: &mut Scope, job: Self::Job) {}
}

/// What a function or a job returns, in the descriptor's order.
#[derive(Clone, Debug, Default)]
pub struct Returned {
    rostypes: Vec<String>,
    msgs: Vec<String>,
}

impl Returned {
    /// From a tuple of messages.
    pub fn new<V: Values>(values: V) -> Self {
        Self { rostypes: V::rostypes(), msgs: values.into_json() }
    }

    pub(crate) fn named(self, declared: &[Parameter]) -> Result<Lists, String> {
        let Self { rostypes, msgs } = self;
        crate::functions::compare(&rostypes, declared)?;
        Ok(Lists { names: declared.iter().map(|p| p.name.clone()).collect(), rostypes, msgs })
    }
}

/// The [`Context`], and what a module can do beside.
pub struct Scope<'s, 'c> {
    pub(crate) cx: &'s mut Context<'c>,
    pub(crate) descriptor: &'s Descriptor,
    pub(crate) events: Output<Event>,
    pub(crate) jobs: usize,
}

impl Scope<'_, '_> {
    /// Reports one of the descriptor's events, with a tuple of its values.
    pub fn event(&mut self, name: &str, values: impl Values) -> Result {
        let event = self.descriptor.events.iter().find(|event| event.name == name);
        let event = event.ok_or_else(|| format!("the descriptor has no event {name:?}"))?;
        let Lists { names, rostypes, msgs } = Returned::new(values).named(&event.values)?;
        let (basic_mod, event) = (self.descriptor.name.clone(), name.to_owned());
        let event = Event { basic_mod, event, names, rostypes, msgs, warning: String::new() };
        self.cx.publish(self.events, &event);
        Ok(())
    }

    /// How many other jobs are in progress, for a module that can do only one thing at a time.
    pub fn jobs(&self) -> usize {
        self.jobs
    }
}

impl<'c> Deref for Scope<'_, 'c> {
    type Target = Context<'c>;

    fn deref(&self) -> &Context<'c> {
        self.cx
    }
}

impl<'c> DerefMut for Scope<'_, 'c> {
    fn deref_mut(&mut self) -> &mut Context<'c> {
        self.cx
    }
}
