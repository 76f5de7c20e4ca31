//! The config, checked and resolved: all that the session's thread needs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_plugin::{Counter, Result, Setup};
use zenoh::key_expr::KeyExpr;

use crate::label::Label;
use crate::{Config, Service, Topic};

pub(crate) struct Plan {
    pub session: zenoh::Config,
    pub publications: Vec<Channel>,
    pub subscriptions: Vec<Channel>,
    pub calls: Vec<Exchange>,
    pub services: Vec<Exchange>,
    /// Each open query holds one.
    pub seats: Arc<()>,
    pub sent: Counter,
    pub unsent: Counter,
    pub refused: Counter,
    pub stale: Counter,
    pub lost: Counter,
}

pub(crate) struct Channel {
    pub port: String,
    pub key: KeyExpr<'static>,
    pub label: Label,
    pub retained: bool,
    pub max_age: Option<Duration>,
}

pub(crate) struct Exchange {
    pub port: String,
    pub key: KeyExpr<'static>,
    pub request: Label,
    pub response: Label,
    pub timeout: Duration,
}

impl Plan {
    pub fn new(config: &Config, setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            session: config.session(setup)?,
            publications: each(setup, "publish", &config.publish, |setup, at, port, own| {
                channel(config, setup, at, port, own)
            }),
            subscriptions: each(setup, "subscribe", &config.subscribe, |setup, at, port, own| {
                channel(config, setup, at, port, own)
            }),
            calls: each(setup, "call", &config.call, |setup, at, port, own| {
                exchange(config, setup, at, port, own)
            }),
            services: each(setup, "serve", &config.serve, |setup, at, port, own| {
                exchange(config, setup, at, port, own)
            }),
            seats: Arc::default(),
            sent: setup.counter("sent"),
            unsent: setup.counter("unsent"),
            refused: setup.counter("refused"),
            stale: setup.counter("stale"),
            lost: setup.counter("lost"),
        })
    }
}

impl Channel {
    /// Where its publishers' clocks are heard. No wildcard matches a chunk that begins with `@`.
    pub fn beat_key(&self) -> String {
        format!("{}/@beat", self.key)
    }

    /// The liveliness token by which `sender`, or `*`, says that it retains this key.
    pub fn token_key(&self, sender: impl std::fmt::Display) -> String {
        format!("{}/@retained/{sender}", self.key)
    }
}

fn each<C, T>(
    setup: &mut Setup,
    list: &str,
    all: &BTreeMap<String, C>,
    resolve: impl Fn(&mut Setup, &str, &str, &C) -> Option<T>,
) -> Vec<T> {
    all.iter()
        .filter_map(|(port, own)| resolve(setup, &format!("{list}.{port}"), port, own))
        .collect()
}

fn channel(
    config: &Config,
    setup: &mut Setup,
    at: &str,
    port: &str,
    own: &Topic,
) -> Option<Channel> {
    if own.max_age_ms.is_some() && at.starts_with("publish.") {
        setup.error(
            &format!("{at}.max_age_ms"),
            "`max_age_ms` is for `subscribe`",
            "set it on the other side",
        );
    }
    if own.max_age_ms.is_some() && own.retained {
        setup.error(
            &format!("{at}.max_age_ms"),
            "a retained message comes at any age",
            "leave out `retained` or `max_age_ms`",
        );
    }
    Some(Channel {
        port: port.into(),
        key: key(config, setup, &format!("{at}.topic"), &own.topic)?,
        label: Label::new(setup, &format!("{at}.message"), &own.message)?,
        retained: own.retained,
        max_age: own.max_age_ms.map(|ms| Duration::from_millis(ms.get().into())),
    })
}

fn exchange(
    config: &Config,
    setup: &mut Setup,
    at: &str,
    port: &str,
    own: &Service,
) -> Option<Exchange> {
    Some(Exchange {
        port: port.into(),
        key: key(config, setup, &format!("{at}.service"), &own.service)?,
        request: Label::new(setup, &format!("{at}.request"), &own.request)?,
        response: Label::new(setup, &format!("{at}.response"), &own.response)?,
        timeout: Duration::from_millis(own.timeout_ms.map_or(5000, |ms| ms.get().into())),
    })
}

fn key(config: &Config, setup: &mut Setup, at: &str, topic: &str) -> Option<KeyExpr<'static>> {
    let full = config.prefix.as_ref().map_or(topic.into(), |prefix| format!("{prefix}/{topic}"));
    let key = KeyExpr::try_from(full.clone())
        .ok()
        .filter(|_| at.starts_with("subscribe.") || !full.contains('*'));
    if key.is_none() {
        let help = "write it as in `robot/odom`, with no `/` at either end, and wildcards only to subscribe";
        setup.error(at, format!("`{full}` is no key for this"), help);
    }
    key
}
