//! From the nodes that publish to outputs.

use std::collections::BTreeMap;
use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, Output, Setup, Time};
use robot_broker_rosmsg::{Bridge, Library};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::Config;
use crate::identity::{Identity, address_in};
use crate::links::{Links, PATIENCE};
use crate::publications::resolve_topic;
use crate::role::{Role, Stage, Typed};
use crate::wire::tcpros::Header;
use crate::wire::transforms;
use crate::wire::xmlrpc::Value;

const FIRST_RETRY: Duration = Duration::from_millis(250);
/// The master lists a node that was killed for ever, so retries slow down to this.
const LAST_RETRY: Duration = Duration::from_secs(8);
const MAX_PUBLISHERS: usize = 128;

struct Subscription {
    topic: Typed,
    bridge: Bridge,
    output: Output,
}

/// A publisher that the master has named.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Source {
    topic: Typed,
    uri: String,
    next_try: Time,
    retry: Duration,
    /// Why it and the table do not agree.
    mismatch: Option<String>,
}

/// For each retained topic of transforms, those of all its publishers as one message. An output
/// retains one message, so that is what it publishes.
pub(crate) type Trees = BTreeMap<Typed, ByteBuf>;

pub(crate) struct Subscriptions {
    pub sources: Vec<Source>,
    pub trees: Trees,
    all: Vec<Subscription>,
    /// Whether there is a source to try without waiting for the next tick.
    pub has_news: bool,
    encoded: Vec<u8>,
    received: Counter,
}

impl Subscriptions {
    pub fn new(
        config: &Config,
        identity: &Identity,
        library: &mut Library,
        setup: &mut Setup,
    ) -> Self {
        let (mut all, mut trees) = (Vec::<Subscription>::new(), Trees::new());
        for (port, own) in &config.subscribe {
            let others = all.iter().map(|other| &other.topic);
            if let Some((topic, bridge)) =
                resolve_topic(setup, &format!("subscribe.{port}"), own, (identity, library), others)
            {
                let port =
                    if own.retained { setup.port(port).retained() } else { setup.port(port) };
                if own.retained && topic.md5 == transforms::MD5 {
                    trees.insert(topic.clone(), ByteBuf::new());
                }
                all.push(Subscription {
                    output: port.raw_output(&bridge.message_type),
                    topic,
                    bridge,
                });
            }
        }
        Self {
            sources: Vec::new(),
            trees,
            all,
            has_news: false,
            encoded: Vec::new(),
            received: setup.counter("received"),
        }
    }

    pub fn topics(&self) -> impl Iterator<Item = &Typed> {
        self.all.iter().map(|own| &own.topic)
    }

    pub fn restore(&mut self, mut sources: Vec<Source>, trees: Trees) {
        sources.retain(|source| self.topics().any(|topic| *topic == source.topic));
        self.sources = sources;
        for (topic, tree) in trees {
            self.trees.entry(topic).and_modify(|own| *own = tree);
        }
    }

    /// Takes the master's list for a topic. A connection to a node that is not on it stays open,
    /// because a master that has restarted does not know the nodes from before.
    pub fn set_publishers(&mut self, name: &str, uris: &[Value], identity: &Identity) {
        let Some(topic) = self.topics().find(|topic| topic.name == name).cloned() else { return };
        self.sources.retain(|source| source.topic != topic);
        // Hearing itself would send each message round for ever.
        let own = identity.uri("http");
        let others = uris.iter().map(Value::text).filter(|uri| *uri != own).take(MAX_PUBLISHERS);
        self.sources.extend(others.map(|uri| Source {
            topic: topic.clone(),
            uri: uri.into(),
            next_try: Time::default(),
            retry: FIRST_RETRY,
            mismatch: None,
        }));
        self.has_news = true;
    }

    /// Asks each source that is due, and has no connection, where to connect.
    pub fn reach_out(&mut self, now: Time, links: &mut Links, identity: &Identity) {
        self.has_news = false;
        for source in self.sources.iter_mut().filter(|source| now >= source.next_try) {
            if links.roles().any(|role| source.is(role)) {
                continue;
            }
            (source.next_try, source.retry) =
                (now + source.retry, (source.retry * 2).min(LAST_RETRY));
            let (topic, uri) = (source.topic.clone(), source.uri.clone());
            let protocols = Value::List(vec![Value::texts(["TCPROS"])]);
            let parameters = [identity.node.as_str().into(), topic.name.as_str().into(), protocols];
            let role = Role::Publisher { topic, uri, stage: Stage::Locating };
            links.ask(
                address_in(&source.uri, "http"),
                role,
                now + PATIENCE,
                "requestTopic",
                &parameters,
            );
        }
    }

    /// The header with which to subscribe.
    pub fn greeting(&self, topic: &Typed, identity: &Identity) -> Vec<u8> {
        let definition =
            self.find(topic).map(|own| own.bridge.spec.full_text()).unwrap_or_default();
        Header::emit(&[
            ("callerid", &identity.node),
            ("topic", &topic.name),
            ("type", &topic.ros_type),
            ("md5sum", &topic.md5),
            ("tcp_nodelay", "1"),
            ("message_definition", &definition),
        ])
    }

    /// Notes how the exchange of headers with the publisher in `role` went.
    pub fn on_greeted(&mut self, role: &Role, outcome: &Result<(), String>) {
        for source in self.sources.iter_mut().filter(|source| source.is(role)) {
            source.mismatch =
                outcome.as_ref().err().map(|why| format!("{}: {why}", source.topic.name));
            if outcome.is_ok() {
                source.retry = FIRST_RETRY;
            }
        }
    }

    pub fn mismatch(&self) -> Option<&str> {
        self.sources.iter().find_map(|source| source.mismatch.as_deref())
    }

    pub fn deliver(&mut self, cx: &mut Context, topic: &Typed, ros: &[u8], arrival: Time) {
        let Some(own) = self.all.iter().find(|own| own.topic == *topic) else { return };
        let mut ros = ros;
        if let Some(tree) = self.trees.get_mut(topic) {
            match transforms::merge(tree, ros) {
                Some(merged) => {
                    *tree = merged.into();
                    ros = tree;
                }
                None => warn!("a message on {} is broken, or too large to merge", topic.name),
            }
        }
        self.encoded.clear();
        match own.bridge.codec.to_protobuf(ros, &mut self.encoded) {
            Ok([]) => {
                cx.count(self.received);
                cx.publish_bytes_at(own.output, None, arrival, &self.encoded);
            }
            Ok(rest) => {
                cx.malformed(&topic.ros_type, format_args!("{} bytes are left over", rest.len()))
            }
            Err(error) => cx.malformed(&topic.ros_type, error),
        }
    }

    fn find(&self, topic: &Typed) -> Option<&Subscription> {
        self.all.iter().find(|own| own.topic == *topic)
    }
}

impl Source {
    fn is(&self, role: &Role) -> bool {
        matches!(role, Role::Publisher { topic, uri, .. } if *topic == self.topic && *uri == self.uri)
    }
}
