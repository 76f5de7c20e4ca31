//! From requests on inputs to the services of other nodes.

use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, Input, Message, Output, Setup, Time};
use robot_broker_rosmsg::Library;

use crate::identity::Identity;
use crate::links::Links;
use crate::role::{Call, Role, Stage, Typed};
use crate::services::note_failure;
use crate::{CallError, Config, Service};

const ABANDONED: &str = "its caller is gone";

/// One entry of `call` or `serve`.
pub(crate) struct Binding {
    pub service: Typed,
    pub types: robot_broker_rosmsg::Service,
    pub timeout: Duration,
}

impl Binding {
    /// Checks it against the `others` before it.
    pub fn new<'a>(
        setup: &mut Setup,
        setting: &str,
        config: &Service,
        (identity, library): (&Identity, &mut Library),
        mut others: impl Iterator<Item = &'a Self>,
    ) -> Option<Self> {
        setup.require_positive(&format!("{setting}.timeout_ms"), config.timeout_ms);
        let name = identity.resolve(setup, &format!("{setting}.service"), &config.service);
        if others.any(|other| other.service.name == name) {
            setup.error(
                &format!("{setting}.service"),
                format!("{name} has two ports"),
                "give one port several routes",
            );
        }
        let halves = [config.request.as_deref(), config.response.as_deref()];
        let types = library.service(&config.ros_type, halves, &mut |name| setup.find_type(name));
        let types = types
            .map_err(|error| setup.error(&format!("{setting}.ros_type"), error.to_string(), ""))
            .ok()?;
        let service = Typed { name, ros_type: types.name.clone(), md5: types.md5.clone() };
        Some(Self { service, types, timeout: Duration::from_millis(config.timeout_ms.into()) })
    }
}

pub(crate) struct Calls {
    all: Vec<(Binding, Input, Output)>,
    limit: usize,
    /// At the limit, requests wait in their routes.
    paused: bool,
    errors: Output<CallError>,
    succeeded: Counter,
    failed: Counter,
}

impl Calls {
    pub fn new(
        config: &Config,
        identity: &Identity,
        library: &mut Library,
        setup: &mut Setup,
    ) -> Self {
        setup.require_positive("max_calls", config.max_calls);
        let mut all: Vec<(Binding, Input, Output)> = Vec::new();
        for (port, own) in &config.call {
            let others = all.iter().map(|(other, ..)| other);
            if let Some(binding) =
                Binding::new(setup, &format!("call.{port}"), own, (identity, library), others)
            {
                let reply = format!("{port}_reply");
                let input = setup
                    .port(port)
                    .replies_on(&reply)
                    .raw_input(&binding.types.request.message_type);
                let output = setup.port(&reply).raw_output(&binding.types.response.message_type);
                all.push((binding, input, output));
            }
        }
        Self {
            all,
            limit: config.max_calls as usize,
            paused: false,
            errors: setup.output("call_errors"),
            succeeded: setup.counter("calls"),
            failed: setup.counter("calls_failed"),
        }
    }

    pub fn services(&self) -> impl Iterator<Item = &Typed> {
        self.all.iter().map(|(binding, ..)| &binding.service)
    }

    pub fn on_message(
        &mut self,
        cx: &mut Context,
        message: &Message,
        links: &mut Links,
        identity: &Identity,
    ) {
        let Some((binding, ..)) = self.all.iter().find(|(_, input, _)| message.port() == *input)
        else {
            return;
        };
        let (service, deadline) = (binding.service.clone(), message.time() + binding.timeout);
        let mut call = Call { id: message.call(), deadline, request: Vec::new() };
        if let Err(error) = binding.types.request.codec.to_ros(message.payload(), &mut call.request)
        {
            return self.fail(
                cx,
                &service,
                &call,
                format!("the request does not fit: {error}"),
                links,
            );
        }
        if cx.now() >= deadline {
            return self.fail(cx, &service, &call, "it waited too long for its turn".into(), links);
        }
        if call.id.is_some_and(|id| cx.is_abandoned(id)) {
            return self.fail(cx, &service, &call, ABANDONED.into(), links);
        }
        let parameters = [identity.node.as_str().into(), service.name.as_str().into()];
        let role = Role::Server { service, call, stage: Stage::Locating };
        links.ask(Some(identity.master.clone()), role, deadline, "lookupService", &parameters);
        self.throttle(cx, links);
    }

    /// Ends the calls whose callers are gone, if the request has not left. ROS cannot recall one.
    pub fn drop_abandoned(cx: &mut Context, links: &mut Links) {
        links.retain(cx, |cx, link| match link.role {
            Role::Server { call: Call { id: Some(id), .. }, stage, .. }
                if stage != Stage::Open && cx.is_abandoned(id) =>
            {
                Err(ABANDONED)
            }
            _ => Ok(()),
        });
    }

    pub fn throttle(&mut self, cx: &mut Context, links: &Links) {
        let full =
            links.roles().filter(|role| matches!(role, Role::Server { .. })).count() >= self.limit;
        if std::mem::replace(&mut self.paused, full) != full {
            self.all.iter().for_each(|(_, input, _)| cx.set_paused(*input, full));
        }
    }

    pub fn reply(
        &self,
        cx: &mut Context,
        service: &Typed,
        call: &Call,
        ros: &[u8],
        arrival: Time,
    ) -> Result<(), String> {
        let own = self.all.iter().find(|(binding, ..)| binding.service == *service);
        let (binding, _, output) = own.ok_or("the table no longer has it")?;
        let mut protobuf = Vec::new();
        let converted = binding.types.response.codec.to_protobuf(ros, &mut protobuf);
        converted.map_err(|error| format!("its response does not fit: {error}"))?;
        cx.publish_bytes_at(*output, call.id, arrival, &protobuf);
        cx.count(self.succeeded);
        Ok(())
    }

    pub fn fail(
        &self,
        cx: &mut Context,
        service: &Typed,
        call: &Call,
        error: String,
        links: &mut Links,
    ) {
        cx.count(self.failed);
        warn!("a call to {} failed: {error}", service.name);
        let error = CallError { service: service.name.clone(), error };
        cx.publish_call(self.errors, call.id, &error);
        note_failure(cx, links, call.id, &error);
    }
}
