//! From the calls of other nodes to outputs, and the replies back.

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, Input, Message, Output, Setup};
use robot_broker_rosmsg::Library;

use crate::Config;
use crate::calls::Binding;
use crate::identity::Identity;
use crate::link::Link;
use crate::links::{Links, PATIENCE};
use crate::role::{Role, Typed};
use crate::wire::tcpros::{Header, block};

/// A client that leaves this many bytes unread is dropped.
const MAX_BACKLOG: usize = 1 << 20;

pub(crate) struct Services {
    all: Vec<(Binding, Output, Input)>,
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
            _ => Role::Client { service: service.clone(), persistent, awaited: None },
        };
        Ok(())
    }

    pub fn on_request(&self, cx: &mut Context, link: &mut Link, ros: &[u8]) -> Result<(), String> {
        if link.backlog() > MAX_BACKLOG {
            return Err("it does not read its responses".into());
        }
        let Role::Client { service, awaited, .. } = &mut link.role else { return Ok(()) };
        let own = self.all.iter().find(|(binding, ..)| binding.service == *service);
        let (binding, output, _) = own.ok_or("the table no longer has its service")?;
        let mut protobuf = Vec::new();
        if let Err(error) = binding.types.request.codec.to_protobuf(ros, &mut protobuf) {
            self.respond(cx, link, Err(format!("the request does not fit: {error}")));
            return Ok(());
        }
        *awaited = Some(cx.new_call());
        cx.publish_bytes(*output, *awaited, &protobuf);
        link.deadline = Some(cx.now() + binding.timeout);
        Ok(())
    }

    /// Passes a reply on, and returns the index of its link, which may hold another request.
    pub fn on_message(
        &self,
        cx: &mut Context,
        message: &Message,
        links: &mut Links,
    ) -> Option<usize> {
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

    /// Tells the clients whose time is up, and ends their connections.
    pub fn expire(&self, cx: &mut Context, links: &mut Links) {
        for link in &mut links.open {
            if let Role::Client { awaited: Some(_), persistent, .. } = &mut link.role
                && link.deadline.is_some_and(|deadline| cx.now() >= deadline)
            {
                *persistent = false;
                self.respond(cx, link, Err("nothing in the broker's table replied in time".into()));
            }
        }
    }

    fn respond(&self, cx: &mut Context, link: &mut Link, response: Result<Vec<u8>, String>) {
        let Role::Client { service, persistent, awaited } = &mut link.role else { return };
        cx.count(if response.is_ok() { self.served } else { self.failed });
        if let Err(why) = &response {
            warn!("a call to {} failed: {why}", service.name);
        }
        *awaited = None;
        link.deadline = (!*persistent).then(|| cx.now() + PATIENCE);
        if !*persistent {
            link.role = Role::Done;
        }
        link.send(&[response.is_ok().into()]);
        link.send(&block(&response.unwrap_or_else(String::into_bytes)));
    }
}
