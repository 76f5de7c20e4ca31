//! All the connections. One that ends, for whatever reason, is handed back with its role.

use std::fmt::Display;
use std::net::TcpStream;
use std::time::Duration;

use robot_broker_plugin::net::Address;
use robot_broker_plugin::{Context, Time};
use serde::{Deserialize, Serialize};

use crate::link::Link;
use crate::role::Role;
use crate::wire::http;
use crate::wire::xmlrpc::{self, Value};

/// Each takes two descriptors, of the 1024 that a process usually has.
const MAX_LINKS: usize = 256;
/// Kept free of accepted connections, so that the node can always reach its master.
const RESERVE: usize = 32;
/// How long the other side has to answer a call or a header.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Links {
    pub open: Vec<Link>,
    /// With why.
    pub ended: Vec<(Role, String)>,
    count: u64,
}

impl Links {
    /// Returns false if there are too many.
    pub fn accept(&mut self, cx: &mut Context, stream: TcpStream) -> bool {
        let mut link = self.create(Role::Stranger, cx.now() + PATIENCE, None);
        let taken = self.open.len() + RESERVE < MAX_LINKS && link.adopt(cx, stream).is_ok();
        self.open.extend(taken.then_some(link));
        taken
    }

    /// Connects and sends `opening` at the next [`Self::write_all`].
    pub fn dial(&mut self, target: Option<Address>, role: Role, deadline: Time, opening: &[u8]) {
        if target.is_none() {
            return self.ended.push((role, "it gave no usable address".into()));
        }
        if self.open.len() >= MAX_LINKS {
            return self
                .ended
                .push((role, format!("the node has {MAX_LINKS} connections already")));
        }
        let mut link = self.create(role, deadline, target);
        link.send(opening);
        self.open.push(link);
    }

    /// Makes an XML-RPC call.
    pub fn ask(
        &mut self,
        target: Option<Address>,
        role: Role,
        deadline: Time,
        method: &str,
        parameters: &[Value],
    ) {
        let request =
            target.as_ref().map(|to| http::request(to, &xmlrpc::call(method, parameters)));
        self.dial(target, role, deadline, &request.unwrap_or_default());
    }

    pub fn end(&mut self, cx: &mut Context, mut link: Link, why: impl Display) {
        link.close(cx);
        self.ended.push((link.role, why.to_string()));
    }

    /// Ends each link for which `check` fails.
    pub fn retain<E: Display>(
        &mut self,
        cx: &mut Context,
        mut check: impl FnMut(&mut Context, &mut Link) -> Result<(), E>,
    ) {
        let mut at = 0;
        while let Some(link) = self.open.get_mut(at) {
            match check(cx, link) {
                Ok(()) => at += 1,
                Err(why) => {
                    let link = self.open.swap_remove(at);
                    self.end(cx, link, why);
                }
            }
        }
    }

    pub fn write_all(&mut self, cx: &mut Context) {
        self.retain(cx, |cx, link| match link.write(cx, false) {
            Ok(()) if link.role == Role::Done && link.backlog() == 0 => Err(String::new()),
            written => written.map_err(|error| error.to_string()),
        });
    }

    pub fn expire(&mut self, cx: &mut Context) {
        self.retain(cx, |cx, link| match link.deadline {
            Some(deadline) if cx.now() >= deadline => Err("it did not answer in time"),
            _ => Ok(()),
        });
    }

    pub fn roles(&self) -> impl Iterator<Item = &Role> {
        self.open.iter().map(|link| &link.role).chain(self.ended.iter().map(|(role, _)| role))
    }

    fn create(&mut self, role: Role, deadline: Time, target: Option<Address>) -> Link {
        self.count += 1;
        Link::new(self.count, role, deadline, target)
    }
}
