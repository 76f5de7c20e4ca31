//! Moving the connections along: accepting, reading, writing, and what follows from their ends.

use std::io::ErrorKind;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Health, Ready};

use crate::Ros1;
use crate::links::PATIENCE;
use crate::master::Master;
use crate::role::Role;

const ACCEPTS_PER_TURN: usize = 16;

impl Ros1 {
    /// Keeps those of a swapped-out instance's connections that still mean the same.
    pub(crate) fn inherit_links(&mut self, cx: &mut Context) {
        let same_node = self.predecessor.take().is_none_or(|before| before == self.identity);
        if !same_node {
            (self.master, self.dismissed) = (Master::default(), None);
            self.subscriptions.sources.clear();
        }
        self.links.retain(cx, |cx, link| {
            let wanted = match &link.role {
                Role::Subscriber { topic, .. } => {
                    self.publications.topics().any(|own| own == topic)
                }
                Role::Publisher { topic, .. } => {
                    self.subscriptions.topics().any(|own| own == topic)
                }
                Role::Client { service, .. } => self.services.services().any(|own| own == service),
                Role::Server { service, .. } => self.calls.services().any(|own| own == service),
                Role::Stranger | Role::Done | Role::Master(_) => true,
            };
            if !(wanted && same_node) {
                return Err("the table has changed".into());
            }
            link.inherit(cx).map_err(|error| error.to_string())
        });
    }

    pub(crate) fn accept(&mut self, cx: &mut Context) {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listener.accept() {
                Ok((stream, peer)) => {
                    if !self.links.accept(cx, stream) {
                        cx.count(self.refused);
                        warn!("refused {peer}: the node has too many connections");
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => return warn!("cannot accept a connection: {error}"),
            }
        }
        cx.again(&self.listener);
    }

    /// Gives the link at index `at` its turn.
    pub(crate) fn serve(&mut self, cx: &mut Context, at: usize, ready: Option<Ready>) {
        let mut link = self.links.open.swap_remove(at);
        let read = ready.map_or(Ok(()), |ready| link.read(cx, ready));
        let outcome = self
            .digest(cx, &mut link)
            .and_then(|()| read.and(link.write(cx, true)).map_err(|error| error.to_string()));
        match outcome {
            Ok(()) => self.links.open.push(link),
            Err(why) => self.links.end(cx, link, why),
        }
    }

    /// Does all that the latest event has made possible.
    pub(crate) fn settle(&mut self, cx: &mut Context) {
        if self.dismissed.is_some() {
            self.master.wanted.clear();
            self.subscriptions.sources.clear();
            self.links.retain(cx, |_, link| match link.role {
                Role::Stranger | Role::Done | Role::Master(_) => Ok(()),
                _ => Err("the node has been shut down"),
            });
        }
        // Each failure puts its next try off, so this ends.
        loop {
            if let Some(errand) = self.master.poll(cx.now()) {
                let (method, parameters) = errand.call(&self.identity);
                let master = Some(self.identity.master.clone());
                self.links.ask(
                    master,
                    Role::Master(errand),
                    cx.now() + PATIENCE,
                    &method,
                    &parameters,
                );
            }
            if self.subscriptions.has_news {
                self.subscriptions.reach_out(cx.now(), &mut self.links, &self.identity);
            }
            self.links.write_all(cx);
            if self.links.ended.is_empty() {
                break;
            }
            for (role, why) in std::mem::take(&mut self.links.ended) {
                self.on_ended(cx, role, why);
            }
        }
        self.calls.throttle(cx, &self.links);
        self.report_health(cx);
        if self.stopping && self.master.is_settled() {
            cx.finish();
        }
    }

    pub(crate) fn report_health(&self, cx: &mut Context) {
        if let Some(reason) = &self.dismissed {
            let why = format!(
                "ROS shut {} down ({reason}); restart the instance to join again",
                self.identity.node
            );
            cx.set_health(Health::Unhealthy(&why));
        } else if let Some(trouble) = &self.master.trouble {
            let why = format!("waiting for the ROS master at {}: {trouble}", self.identity.master);
            cx.set_health(Health::Unhealthy(&why));
        } else if let Some(mismatch) = self.subscriptions.mismatch() {
            cx.set_health(Health::Warning(mismatch));
        } else if self.identity.is_out_of_reach() {
            cx.set_health(Health::Warning(
                "only nodes on this machine can reach this one; for others, set ROS_IP or `host`",
            ));
        } else {
            cx.set_health(Health::Ok);
        }
    }
}
