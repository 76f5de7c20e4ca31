//! `ros1`: a ROS 1 node on the broker's own sockets, so that its connections outlive a swap.

#![forbid(unsafe_code)]

mod api;
mod calls;
mod config;
mod dialogue;
mod history;
mod identity;
mod link;
mod links;
mod master;
mod publications;
mod role;
mod services;
mod subscriptions;
mod upkeep;
pub mod wire;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::time::Duration;

use calls::Calls;
pub use config::{Config, Service, Topic};
use history::History;
use identity::Identity;
use links::Links;
use master::{Kind, Master};
use publications::Publications;
use robot_broker_plugin::net::{self, Listener, Protocol};
use robot_broker_plugin::{
    Context, Counter, Message, Plugin, Ready, Result, Saved, Setup, State, Timer,
};
use robot_broker_rosmsg::Library;
use role::Typed;
pub use ros1::CallError;
use services::Services;
use subscriptions::{Source, Subscriptions, Trees};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;
/// How often deadlines and retries are looked at.
const TICK: Duration = Duration::from_millis(100);
/// How long the master has to take the node off its lists at the end.
const FAREWELL: Duration = Duration::from_millis(500);

/// The plugin.
pub struct Ros1 {
    identity: Identity,
    listener: Listener<TcpListener>,
    links: Links,
    master: Master,
    publications: Publications,
    subscriptions: Subscriptions,
    calls: Calls,
    services: Services,
    /// Who the swapped-out instance was, until the start.
    predecessor: Option<Identity>,
    /// Why ROS has told the node to shut down.
    dismissed: Option<String>,
    stopping: bool,
    tick: Timer,
    farewell: Timer,
    registrations: Counter,
    refused: Counter,
    unreachable: Counter,
    disconnects: Counter,
}

#[derive(serde::Deserialize)]
struct Kept(
    Identity,
    Links,
    Master,
    BTreeMap<Typed, History>,
    Vec<Source>,
    Option<String>,
    #[serde(default)] Trees,
);

impl Plugin for Ros1 {
    const NAME: &str = "ros1";
    const EXAMPLE: &str = r#"(
    master: "http://127.0.0.1:11311",
    host: "127.0.0.1",
    publish: {"chatter": (topic: "/broker_example", message: "std_msgs.String")},
)"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        let (identity, listen) = Identity::new(&config, setup)?;
        setup.endpoint(
            "master",
            Protocol::Tcp,
            net::Role::Send,
            &identity.master,
            "the ROS master",
        );
        let note = format!("other nodes reach {} here, as {}", identity.node, identity.host);
        let library =
            &mut Library::new(config.definitions.iter().map(|folder| setup.path(folder)).collect());
        Ok(Self {
            listener: setup.tcp_listener("listen", &listen, &note),
            links: Links::default(),
            master: Master::default(),
            publications: Publications::new(&config, &identity, library, setup),
            subscriptions: Subscriptions::new(&config, &identity, library, setup),
            calls: Calls::new(&config, &identity, library, setup),
            services: Services::new(&config, &identity, library, setup),
            identity,
            predecessor: None,
            dismissed: None,
            stopping: false,
            tick: setup.timer("tick"),
            farewell: setup.timer("farewell"),
            registrations: setup.counter("registrations"),
            refused: setup.counter("refused"),
            unreachable: setup.counter("unreachable"),
            disconnects: setup.counter("disconnects"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        // After a crash no one knows where a stream stands, so the node begins anew.
        if saved.is_live() {
            let Kept(identity, links, master, histories, sources, dismissed, trees) =
                saved.read(STATE_VERSION)?;
            (self.predecessor, self.links, self.master, self.dismissed) =
                (Some(identity), links, master, dismissed);
            self.publications.restore(histories);
            self.subscriptions.restore(sources, trees);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.listener.open(cx)?;
        self.identity.port = self.listener.local_addr()?.port();
        self.inherit_links(cx);
        let publishers = self.publications.topics().map(|own| (Kind::Publisher, own.clone()));
        let subscribers = self.subscriptions.topics().map(|own| (Kind::Subscriber, own.clone()));
        let services = self.services.services().map(|own| (Kind::Service, own.clone()));
        self.master.wanted = publishers.chain(subscribers).chain(services).collect();
        self.calls.throttle(cx, &self.links);
        self.report_health(cx);
        // Nothing is sent yet, because the start may still fail.
        cx.after(self.tick, Duration::ZERO);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        self.publications.on_message(cx, message, &mut self.links);
        self.calls.on_message(cx, message, &mut self.links, &self.identity);
        if let Some(at) = self.services.on_message(cx, message, &mut self.links) {
            self.serve(cx, at, None);
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        self.settle(cx);
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if ready.is(&self.listener) {
            self.accept(cx);
        } else if let Some(at) = self.links.open.iter().position(|link| link.is(ready)) {
            self.serve(cx, at, Some(ready));
        }
        self.flush(cx)
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.farewell {
            cx.finish();
            return Ok(());
        }
        cx.every(self.tick, TICK);
        self.services.expire(cx, &mut self.links);
        self.links.expire(cx);
        self.subscriptions.has_news = true;
        if !self.stopping {
            // No event repeats an accept that failed for want of descriptors.
            cx.again(&self.listener);
        }
        self.flush(cx)
    }

    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        Calls::drop_abandoned(cx, &mut self.links);
        self.flush(cx)
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        self.flush(cx)
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        if self.stopping && !self.master.is_settled() {
            cx.defer();
            cx.after(self.farewell, FAREWELL);
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        let Self { identity, links, master, publications, subscriptions, dismissed, .. } = self;
        let Subscriptions { sources, trees, .. } = subscriptions;
        let kept = (identity, links, master, &publications.histories, sources, dismissed, trees);
        Some(State::new(STATE_VERSION, &kept))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.stopping = true;
        self.master.wanted.clear();
        self.flush(cx)
    }
}
