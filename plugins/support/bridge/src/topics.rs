use std::collections::BTreeMap;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Counter, Input, Message, MessageType, Output, Setup, Time};
use serde_bytes::ByteBuf;

use crate::Weigh;

/// The last message of each retained topic, by its topic and type. It crosses a swap.
pub type Retained = BTreeMap<(String, String), ByteBuf>;

/// An encoded protobuf message on its way out or in.
#[derive(Clone, Debug)]
pub struct Sample {
    /// Its topic, counting publications or subscriptions in the order in which they were added.
    pub topic: usize,
    /// The message.
    pub payload: Vec<u8>,
}

impl Weigh for Sample {
    fn weight(&self) -> Option<(usize, usize)> {
        Some((self.topic, self.payload.len()))
    }
}

struct Publication {
    input: Input,
    /// The topic and the type.
    key: (String, String),
    retained: bool,
}

/// A bridge's `publish` and `subscribe` ports.
pub struct Topics {
    /// What to publish again after a swap.
    pub retained: Retained,
    instance: String,
    publications: Vec<Publication>,
    /// Each with its topic, and its full name as a source.
    subscriptions: Vec<(Output, String, String)>,
    /// For a source and a publication: whether the one is the other's own topic coming in.
    echoes: BTreeMap<(u32, usize), bool>,
    echoed: Counter,
    received: Counter,
}

impl Topics {
    /// Declares the counters `received` and `echoes`.
    pub fn new(setup: &mut Setup) -> Self {
        Self {
            retained: Retained::new(),
            instance: setup.instance(),
            publications: Vec::new(),
            subscriptions: Vec::new(),
            echoes: BTreeMap::new(),
            echoed: setup.counter("echoes"),
            received: setup.counter("received"),
        }
    }

    /// Declares an input.
    pub fn publish(
        &mut self,
        setup: &mut Setup,
        port: &str,
        topic: &str,
        of: &MessageType,
        retained: bool,
    ) {
        let (input, key) = (setup.port(port).raw_input(of), (topic.into(), of.name.to_string()));
        self.publications.push(Publication { input, key, retained });
    }

    /// Declares an output.
    pub fn subscribe(
        &mut self,
        setup: &mut Setup,
        port: &str,
        topic: &str,
        of: &MessageType,
        retained: bool,
    ) {
        let builder = if retained { setup.port(port).retained() } else { setup.port(port) };
        let source = format!("{}.{port}", self.instance);
        self.subscriptions.push((builder.raw_output(of), topic.into(), source));
    }

    /// The sample for a message on one of the inputs. One that has just come in on the same topic
    /// is dropped, since two such bridges would pass it to and fro for ever.
    pub fn outgoing(&mut self, cx: &mut Context, message: &Message) -> Option<Sample> {
        let topic = self.publications.iter().position(|own| message.port() == own.input)?;
        let Publication { key, retained, .. } = &self.publications[topic];
        let is_echo = self.echoes.entry((message.source_id(), topic)).or_insert_with(|| {
            let from = cx.source().map(|source| source.port).unwrap_or_default();
            self.subscriptions.iter().any(|(_, name, source)| *name == key.0 && *source == from)
        });
        if *is_echo {
            cx.count(self.echoed);
            warn!("not sending back on {} what came in on it; remove that route", key.0);
            return None;
        }
        if *retained {
            self.retained.insert(key.clone(), message.payload().to_vec().into());
        }
        Some(Sample { topic, payload: message.payload().into() })
    }

    /// The retained samples, for a session that has just been opened.
    pub fn to_repeat(&self) -> impl Iterator<Item = Sample> {
        self.publications.iter().enumerate().filter(|(_, own)| own.retained).filter_map(
            |(topic, own)| Some(Sample { topic, payload: self.retained.get(&own.key)?.to_vec() }),
        )
    }

    /// Publishes a sample that has come in.
    pub fn incoming(&self, cx: &mut Context, sample: &Sample, arrival: Time) {
        cx.count(self.received);
        cx.publish_bytes_at(self.subscriptions[sample.topic].0, None, arrival, &sample.payload);
    }
}
