//! What the bytes on a connection mean, by its role.

use robot_broker_plugin::Context;
use robot_broker_plugin::log::{debug, warn};

use crate::Ros1;
use crate::identity::address_in;
use crate::link::Link;
use crate::links::PATIENCE;
use crate::master::{Errand, Kind};
use crate::role::{Role, Stage};
use crate::wire::http;
use crate::wire::tcpros::{self, Header};
use crate::wire::xmlrpc::{self, Value};

/// Whether to go on reading. An error ends the connection.
type Step = Result<bool, String>;

impl Ros1 {
    /// Handles all that is whole in the link's unread bytes.
    pub(crate) fn digest(&mut self, cx: &mut Context, link: &mut Link) -> Result<(), String> {
        let mut unread = std::mem::take(link.unread());
        let mut rest = unread.as_slice();
        while !rest.is_empty() && self.step(cx, link, &mut rest)? {}
        unread.drain(..unread.len() - rest.len());
        *link.unread() = unread;
        Ok(())
    }

    /// A connection has ended while it had `role`.
    pub(crate) fn on_ended(&mut self, cx: &mut Context, role: Role, why: String) {
        match role {
            Role::Master(_) => self.master.on_failure(why),
            Role::Server { service, call, .. } => {
                self.calls.fail(cx, &service, &call, why, &mut self.links)
            }
            Role::Publisher { topic, stage: Stage::Open, .. } => {
                cx.count(self.disconnects);
                debug!("a publisher of {} is gone: {why}", topic.name);
            }
            Role::Publisher { topic, uri, .. } => {
                cx.count(self.unreachable);
                warn!("cannot subscribe to {} at {uri}: {why}", topic.name);
            }
            Role::Subscriber { .. } | Role::Client { .. } => cx.count(self.disconnects),
            Role::Stranger => {
                cx.count(self.refused);
                warn!("dropped a connection: {why}");
            }
            Role::Done => {}
        }
    }

    fn step(&mut self, cx: &mut Context, link: &mut Link, rest: &mut &[u8]) -> Step {
        let arrival = link.arrival();
        match &mut link.role {
            // Read as a TCPROS length, these bytes would be far beyond the limit.
            Role::Stranger if rest.starts_with(b"POST") => {
                let Some(body) = http::request_body(rest)? else { return Ok(false) };
                let (method, parameters) = xmlrpc::parse_call(body)?;
                link.finish(&http::response(&xmlrpc::response(self.answer(&method, &parameters))));
            }
            Role::Stranger => {
                let Some(header) = Header::split(rest)? else { return Ok(false) };
                self.admit(cx, link, &header);
            }
            Role::Master(_)
            | Role::Publisher { stage: Stage::Locating, .. }
            | Role::Server { stage: Stage::Locating, .. } => {
                let Some(body) = http::response_body(rest)? else { return Ok(false) };
                self.on_answer(cx, &link.role, xmlrpc::parse_response(body)?)?;
                link.role = Role::Done;
            }
            Role::Publisher { topic, stage: stage @ Stage::Greeting, .. } => {
                let Some(header) = Header::split(rest)? else { return Ok(false) };
                let outcome = header.agree(&topic.ros_type, &topic.md5);
                if outcome.is_ok() {
                    (*stage, link.deadline) = (Stage::Open, None);
                }
                self.subscriptions.on_greeted(&link.role, &outcome);
                outcome?;
            }
            Role::Publisher { topic, .. } => {
                let Some(message) = tcpros::split_block(rest)
                    .inspect_err(|why| cx.malformed(&topic.ros_type, why))?
                else {
                    return Ok(false);
                };
                self.subscriptions.deliver(cx, topic, message, arrival);
            }
            // rospy loses a request that comes with the header, so it is sent only now.
            Role::Server { service, call, stage: stage @ Stage::Greeting } => {
                let Some(header) = Header::split(rest)? else { return Ok(false) };
                header.agree(&service.ros_type, &service.md5)?;
                *stage = Stage::Open;
                let request = tcpros::block(&std::mem::take(&mut call.request));
                link.send(&request);
            }
            Role::Server { service, call, .. } => {
                let Some(response) = tcpros::split_block(&mut &rest[1..])? else {
                    return Ok(false);
                };
                if rest[0] == 0 && response.is_empty() {
                    // This is all that roscpp sends for it.
                    return Err("the service returned false".into());
                } else if rest[0] == 0 {
                    return Err(
                        String::from_utf8_lossy(&response[..response.len().min(1000)]).into()
                    );
                }
                self.calls.reply(cx, service, call, response, arrival)?;
                link.role = Role::Done;
            }
            Role::Client { awaited: Some(_), .. } => return Ok(false),
            Role::Client { .. } => {
                let Some(request) = tcpros::split_block(rest)? else { return Ok(false) };
                self.services.on_request(cx, link, request)?;
            }
            Role::Subscriber { .. } | Role::Done => *rest = &[],
        }
        Ok(true)
    }

    fn admit(&mut self, cx: &mut Context, link: &mut Link, header: &Header) {
        let admitted = match header.get("service") {
            _ if self.dismissed.is_some() => Err("the node has been shut down".into()),
            "" => self.publications.admit(link, header, &self.identity),
            _ => self.services.admit(link, header, &self.identity),
        };
        if let Err(why) = admitted {
            cx.count(self.refused);
            warn!("refused a node: {why}");
            link.finish(&Header::emit(&[("error", &why)]));
        }
    }

    fn on_answer(
        &mut self,
        cx: &mut Context,
        role: &Role,
        answer: Result<Value, String>,
    ) -> Result<(), String> {
        match role.clone() {
            Role::Master(errand) => {
                if let (Errand::Register((kind, own)), Ok(uris)) = (&errand, &answer) {
                    cx.count(self.registrations);
                    if *kind == Kind::Subscriber {
                        self.subscriptions.set_publishers(&own.name, uris.list(), &self.identity);
                    }
                }
                self.master.on_answer(errand, &answer, &self.identity);
            }
            Role::Publisher { topic, uri, .. } => {
                let target = match answer?.list() {
                    [_, Value::Text(host), Value::Int(port)] if host.contains(':') => {
                        format!("[{host}]:{port}")
                    }
                    [_, Value::Text(host), Value::Int(port)] => format!("{host}:{port}"),
                    _ => return Err("it does not speak TCPROS".into()),
                };
                let greeting = self.subscriptions.greeting(&topic, &self.identity);
                let role = Role::Publisher { topic, uri, stage: Stage::Greeting };
                self.links.dial(target.parse().ok(), role, cx.now() + PATIENCE, &greeting);
            }
            Role::Server { service, call, .. } => {
                let uri = answer.map_err(|why| format!("the master says: {why}"))?;
                let fields = [
                    ("callerid", &self.identity.node),
                    ("service", &service.name),
                    ("md5sum", &service.md5),
                ];
                let greeting = Header::emit(&fields.map(|(key, value)| (key, value.as_str())));
                let (deadline, stage) = (call.deadline, Stage::Greeting);
                self.links.dial(
                    address_in(uri.text(), "rosrpc"),
                    Role::Server { service, call, stage },
                    deadline,
                    &greeting,
                );
            }
            _ => {}
        }
        Ok(())
    }
}
