//! From inputs to the nodes that subscribe.

use std::collections::BTreeMap;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, Input, Message, Setup};
use robot_broker_rosmsg::{Bridge, Library};

use crate::history::History;
use crate::identity::Identity;
use crate::link::Link;
use crate::links::Links;
use crate::role::{Role, Typed};
use crate::wire::tcpros::{Header, block};
use crate::wire::transforms;
use crate::{Config, Topic};

/// A subscriber that is this many bytes behind misses messages.
const MAX_BACKLOG: usize = 1 << 20;
const LENGTH: usize = 4;

struct Publication {
    topic: Typed,
    bridge: Bridge,
    retained: bool,
    port: String,
    input: Input,
}

pub(crate) struct Publications {
    pub histories: BTreeMap<Typed, History>,
    all: Vec<Publication>,
    encoded: Vec<u8>,
    /// The latest source's number, and its name.
    source: Option<(u32, String)>,
    forgotten: Counter,
    sent: Counter,
    dropped: Counter,
}

/// Checks one entry of `publish` or `subscribe` against the `others` before it.
pub(crate) fn resolve_topic<'a>(
    setup: &mut Setup,
    setting: &str,
    config: &Topic,
    (identity, library): (&Identity, &mut Library),
    mut others: impl Iterator<Item = &'a Typed>,
) -> Option<(Typed, Bridge)> {
    let name = identity.resolve(setup, &format!("{setting}.topic"), &config.topic);
    if others.any(|other| other.name == name) {
        setup.error(
            &format!("{setting}.topic"),
            format!("{name} has two ports"),
            "give one port several routes",
        );
    }
    let bridge = library
        .message(&config.message, config.ros_type.as_deref(), &mut |name| setup.find_type(name));
    let bridge = bridge
        .map_err(|error| setup.error(&format!("{setting}.message"), error.to_string(), ""))
        .ok()?;
    Some((Typed { name, ros_type: bridge.spec.name.clone(), md5: bridge.spec.md5() }, bridge))
}

impl Publications {
    pub fn new(
        config: &Config,
        identity: &Identity,
        library: &mut Library,
        setup: &mut Setup,
    ) -> Self {
        let mut all: Vec<Publication> = Vec::new();
        for (port, own) in &config.publish {
            // Two inputs may share a topic, so that the stop can bind one and not the other.
            let is_twin = |other: &Topic| {
                (&other.message, &other.ros_type, other.retained)
                    == (&own.message, &own.ros_type, own.retained)
            };
            let others = all
                .iter()
                .filter(|other| !is_twin(&config.publish[&other.port]))
                .map(|other| &other.topic);
            if let Some((topic, bridge)) =
                resolve_topic(setup, &format!("publish.{port}"), own, (identity, library), others)
            {
                let input = setup.port(port).raw_input(&bridge.message_type);
                all.push(Publication {
                    topic,
                    bridge,
                    retained: own.retained,
                    port: port.clone(),
                    input,
                });
            }
        }
        Self {
            histories: all.iter().map(|own| (own.topic.clone(), History::default())).collect(),
            all,
            encoded: Vec::new(),
            source: None,
            forgotten: setup.counter("latches_forgotten"),
            sent: setup.counter("sent"),
            dropped: setup.counter("slow_subscriber_drops"),
        }
    }

    pub fn topics(&self) -> impl Iterator<Item = &Typed> {
        self.histories.keys()
    }

    pub fn restore(&mut self, saved: BTreeMap<Typed, History>) {
        for (topic, history) in saved {
            self.histories.entry(topic).and_modify(|own| *own = history);
        }
    }

    pub fn on_message(&mut self, cx: &mut Context, message: &Message, links: &mut Links) {
        let Some(own) = self.all.iter().find(|own| message.port() == own.input) else { return };
        let Some(history) = self.histories.get_mut(&own.topic) else { return };
        let encoded = &mut self.encoded;
        encoded.clear();
        encoded.extend([0; LENGTH]);
        if let Err(error) = own.bridge.codec.to_ros(message.payload(), encoded) {
            return cx.malformed(&own.topic.ros_type, error);
        }
        let length = (encoded.len() - LENGTH) as u32;
        encoded[..LENGTH].copy_from_slice(&length.to_le_bytes());
        history.count = history.count.wrapping_add(1);
        if own.bridge.spec.has_header() && length >= 4 {
            encoded[LENGTH..][..4].copy_from_slice(&history.count.to_le_bytes());
        }
        let merges = own.retained && own.topic.md5 == transforms::MD5;
        if merges {
            match transforms::merge(
                history.last.get(LENGTH..).unwrap_or_default(),
                &encoded[LENGTH..],
            ) {
                Some(merged) => *encoded = block(&merged),
                None => cx.count(self.forgotten),
            }
        }
        for link in &mut links.open {
            match &link.role {
                Role::Subscriber { topic, node }
                    if *topic == own.topic && link.backlog() > MAX_BACKLOG =>
                {
                    cx.count(self.dropped);
                    warn!("dropped a message on {} for {node}, which does not keep up", topic.name);
                }
                Role::Subscriber { topic, .. } if *topic == own.topic => {
                    link.send(encoded);
                    cx.count(self.sent);
                }
                _ => {}
            }
        }
        if merges {
            std::mem::swap(&mut history.last, encoded);
        } else if own.retained {
            self.source.take_if(|(id, _)| *id != message.source_id());
            let name = || (message.source_id(), cx.source().map(|it| it.port).unwrap_or_default());
            let forgotten = history.latch(&self.source.get_or_insert_with(name).1, encoded);
            cx.add(self.forgotten, forgotten);
        }
    }

    /// Answers the header of a node that wants to subscribe.
    pub fn admit(
        &self,
        link: &mut Link,
        header: &Header,
        identity: &Identity,
    ) -> Result<(), String> {
        let name = header.get("topic");
        let own = self.all.iter().find(|own| own.topic.name == name);
        let Publication { topic, bridge, retained, .. } =
            own.ok_or_else(|| format!("{} does not publish {name}", identity.node))?;
        header.agree(&topic.ros_type, &topic.md5).map_err(|why| format!("{name}: {why}"))?;
        link.send(&Header::emit(&[
            ("callerid", &identity.node),
            ("topic", name),
            ("type", &topic.ros_type),
            ("md5sum", &topic.md5),
            ("latching", if *retained { "1" } else { "0" }),
            ("message_definition", &bridge.spec.full_text()),
        ]));
        if let Some(history) = self.histories.get(topic).filter(|_| *retained) {
            history.latched().for_each(|message| link.send(message));
        }
        link.role = Role::Subscriber { topic: topic.clone(), node: header.get("callerid").into() };
        link.deadline = None;
        Ok(())
    }
}
