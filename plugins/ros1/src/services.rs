//! From the calls of other nodes to outputs, and the replies back.

use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::prost::Message as _;
use robot_broker_plugin::{CallId, Context, Counter, Input, Message, MessageType, Output, Setup};
use robot_broker_rosmsg::Library;

use crate::calls::Binding;
use crate::identity::Identity;
use crate::link::Link;
use crate::links::{Links, PATIENCE};
use crate::role::{Role, Typed};
use crate::wire::tcpros::{Header, block};
use crate::{CallError, Config};

/// A client that leaves this many bytes unread is dropped.
const MAX_BACKLOG: usize = 1 << 20;
/// How long the table has to answer in place of a call that has failed.
const GRACE: Duration = Duration::from_millis(50);

pub(crate) struct Services {
    all: Vec<(Binding, Output, Input)>,
    errors: Input,
    served: Counter,
    failed: Counter,
    stray_replies: Counter,
}

impl Services {
    pub fn new(
        config: &Config,
        identity: &Identity,
        library: &mut Library,
        setup: &mut Setup,
    ) -> Self {
        let mut all: Vec<(Binding, Output, Input)> = Vec::new();
        for (port, own) in &config.serve {
            let others = all.iter().map(|(other, ..)| other);
            if let Some(binding) =
                Binding::new(setup, &format!("serve.{port}"), own, (identity, library), others)
            {
                let output = setup.port(port).raw_output(&binding.types.request.message_type);
                let input = setup
                    .port(&format!("{port}_reply"))
                    .raw_input(&binding.types.response.message_type);
                all.push((binding, output, input));
            }
        }
        Self {
            all,
            errors: setup.port("serve_errors").raw_input(&MessageType::ANY),
            served: setup.counter("served"),
            failed: setup.counter("serve_failed"),
            stray_replies: setup.counter("stray_replies"),
        }
    }

    pub fn services(&self) -> impl Iterator<Item = &Typed> {
        self.all.iter().map(|(binding, ..)| &binding.service)
    }

    /// Answers the header of a node that wants to call.
    pub fn admit(
        &self,
        link: &mut Link,
        header: &Header,
        identity: &Identity,
    ) -> Result<(), String> {
        let name = header.get("service");
        let service = self.services().find(|own| own.name == name);
        let service = service.ok_or_else(|| format!("{} does not offer {name}", identity.node))?;
        header.agree(&service.ros_type, &service.md5).map_err(|why| format!("{name}: {why}"))?;
        link.send(&Header::emit(&[
            ("callerid", &identity.node),
            ("service", name),
            ("type", &service.ros_type),
            ("md5sum", &service.md5),
        ]));
        let persistent = matches!(header.get("persistent"), "1" | "true" | "True");
        link.deadline.take_if(|_| persistent);
        link.role = match header.get("probe") {
            "1" => Role::Done,
            _ => {
                Role::Client { service: service.clone(), persistent, awaited: None, failure: None }
            }
        };
        Ok(())
    }

    pub fn on_request(&self, cx: &mut Context, link: &mut Link, ros: &[u8]) -> Result<(), String> {
        if link.backlog() > MAX_BACKLOG {
            return Err("it does not read its responses".into());
        }
        let arrival = link.arrival();
        let Role::Client { service, awaited, .. } = &mut link.role else { return Ok(()) };
        let own = self.all.iter().find(|(binding, ..)| binding.service == *service);
        let (binding, output, _) = own.ok_or("the table no longer has its service")?;
        let mut protobuf = Vec::new();
        if let Err(error) = binding.types.request.codec.to_protobuf(ros, &mut protobuf) {
            self.respond(cx, link, Err(format!("the request does not fit: {error}")));
            return Ok(());
        }
        *awaited = Some(cx.new_call());
        cx.publish_bytes_at(*output, *awaited, arrival, &protobuf);
        link.deadline = Some(cx.now() + binding.timeout);
        Ok(())
    }

    /// Passes a reply or an error on, and returns the index of its link, which may hold another request.
    pub fn on_message(
        &self,
        cx: &mut Context,
        message: &Message,
        links: &mut Links,
    ) -> Option<usize> {
        if message.port() == self.errors {
            let at = links.open.iter().position(|link| awaits(link, message.call()))?;
            // The errors of `zenoh` have the same fields.
            let error = CallError::decode(message.payload()).unwrap_or_default();
            self.respond(cx, &mut links.open[at], Err(describe(&error)));
            return Some(at);
        }
        let (binding, ..) = self.all.iter().find(|(.., input)| message.port() == *input)?;
        let waits = |link: &Link| {
            matches!(&link.role, Role::Client { service, awaited: awaited @ Some(_), .. }
                if *awaited == message.call() && *service == binding.service)
        };
        let Some(at) = links.open.iter().position(waits) else {
            cx.count(self.stray_replies);
            return None;
        };
        let mut ros = Vec::new();
        let converted = binding.types.response.codec.to_ros(message.payload(), &mut ros);
        let response =
            converted.map(|()| ros).map_err(|error| format!("the reply does not fit: {error}"));
        self.respond(cx, &mut links.open[at], response);
        Some(at)
    }

    /// Tells the clients whose time is up. A persistent one stays connected, since roscpp would
    /// never connect again.
    pub fn expire(&self, cx: &mut Context, links: &mut Links) {
        for link in &mut links.open {
            if let Role::Client { awaited: Some(_), failure, .. } = &mut link.role
                && link.deadline.is_some_and(|deadline| cx.now() >= deadline)
            {
                let silence = || "nothing in the broker's table replied in time".into();
                let why = failure.take().unwrap_or_else(silence);
                self.respond(cx, link, Err(why));
                link.again(cx);
            }
        }
    }

    fn respond(&self, cx: &mut Context, link: &mut Link, response: Result<Vec<u8>, String>) {
        let Role::Client { service, persistent, awaited, failure } = &mut link.role else { return };
        cx.count(if response.is_ok() { self.served } else { self.failed });
        if let Err(why) = &response {
            warn!("a call to {} failed: {why}", service.name);
        }
        (*awaited, *failure) = (None, None);
        link.deadline = (!*persistent).then(|| cx.now() + PATIENCE);
        if !*persistent {
            link.role = Role::Done;
        }
        link.send(&[response.is_ok().into()]);
        link.send(&block(&response.unwrap_or_else(String::into_bytes)));
    }
}

/// A call of this node's has failed. If it was made for a client's request, that client is told soon.
pub(crate) fn note_failure(
    cx: &Context,
    links: &mut Links,
    call: Option<CallId>,
    error: &CallError,
) {
    if let Some(link) = links.open.iter_mut().find(|link| awaits(link, call))
        && let Role::Client { failure, .. } = &mut link.role
    {
        *failure = Some(describe(error));
        link.deadline = link.deadline.min(Some(cx.now() + GRACE));
    }
}

fn awaits(link: &Link, call: Option<CallId>) -> bool {
    matches!(link.role, Role::Client { awaited: awaited @ Some(_), .. } if awaited == call)
}

fn describe(CallError { service, error }: &CallError) -> String {
    match error.as_str() {
        "" => "the broker's table reported a failure".into(),
        _ => format!("{service}: {error}"),
    }
}
