use std::collections::BTreeMap;

use robot_broker_plugin::net::{Protocol, Role};
use robot_broker_plugin::{Result, Setup, text};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

/// The settings of `zenoh`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The session's part in the network. Without it, a peer.
    pub mode: Option<Mode>,
    /// Endpoints to listen on, such as `tcp/127.0.0.1:7447`.
    pub listen: Vec<String>,
    /// Endpoints to connect to, and to reconnect to.
    pub connect: Vec<String>,
    /// Whether to find other sessions by multicast and gossip.
    pub scouting: bool,
    /// A zenoh config file in JSON5, for TLS and access control, in place of the four settings above.
    pub config_file: Option<String>,
    /// Put before every key, as in `robots/7`.
    pub prefix: Option<String>,
    /// Inputs, and the keys to which their messages go.
    pub publish: BTreeMap<String, Topic>,
    /// Outputs, and the keys from which their messages come.
    pub subscribe: BTreeMap<String, Topic>,
    /// Inputs whose requests go out as queries. Each replies on `NAME_reply`.
    pub call: BTreeMap<String, Service>,
    /// Outputs that carry queries. Each is answered on `NAME_reply`.
    pub serve: BTreeMap<String, Service>,
}

/// A session's part in the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all(serialize = "lowercase"))]
pub enum Mode {
    /// Talks to the sessions that it is connected to.
    Peer,
    /// Talks through one router.
    Client,
    /// Passes messages on between its clients.
    Router,
}

/// A key that carries messages.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Topic {
    /// The key. A subscription's may have wildcards.
    pub topic: String,
    /// The full name of the message type.
    pub message: String,
    /// Set on both sides, a late subscriber gets the last message.
    #[serde(default)]
    pub retained: bool,
    /// For a subscription: drops what another broker sent this much longer ago than usual.
    #[serde(default)]
    pub max_age_ms: Option<std::num::NonZeroU32>,
}

/// A key that answers requests.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Service {
    /// The key.
    pub service: String,
    /// The full name of the requests' type.
    pub request: String,
    /// The full name of the replies' type.
    pub response: String,
    /// How long a call may take. Without it, 5000.
    #[serde(default)]
    pub timeout_ms: Option<std::num::NonZeroU32>,
}

impl Config {
    pub(crate) fn session(&self, setup: &mut Setup) -> Result<zenoh::Config> {
        let mut session = match &self.config_file {
            Some(_)
                if self.mode.is_some()
                    || self.scouting
                    || !self.listen.is_empty()
                    || !self.connect.is_empty() =>
            {
                return Err("with `config_file`, put `mode`, `listen`, `connect` and `scouting` in that file".into());
            }
            Some(file) => {
                let path = setup.path(file);
                let failed = |why: String| format!("cannot use {}: {why}", path.display());
                let text = text::read(&path).map_err(|error| failed(error.to_string()))?;
                let mut session =
                    zenoh::Config::from_json5(&text).map_err(|error| failed(error.to_string()))?;
                // What the file leaves open is closed, where zenoh's own default would open it.
                for key in ["scouting/multicast/enabled", "scouting/gossip/enabled"] {
                    if session.get_json(key)? == "null" {
                        session.insert_json5(key, "false")?;
                    }
                }
                if session.get_json("listen/endpoints")?
                    == zenoh::Config::default().get_json("listen/endpoints")?
                {
                    session.insert_json5("listen/endpoints", "[]")?;
                }
                session
            }
            None => self.plain_session(setup)?,
        };
        // An absent peer is waited for in the background, by a client too.
        session
            .insert_json5("open/return_conditions", "{connect_scouted: false, declares: false}")?;
        Ok(session)
    }

    fn plain_session(&self, setup: &mut Setup) -> Result<zenoh::Config> {
        if self.listen.is_empty() && self.connect.is_empty() && !self.scouting {
            return Err(
                "give `listen` or `connect`, as in `connect: [\"tcp/127.0.0.1:7447\"]`".into()
            );
        }
        for (list, endpoints, role) in
            [("listen", &self.listen, Role::Listen), ("connect", &self.connect, Role::Send)]
        {
            for (at, endpoint) in endpoints.iter().enumerate() {
                let address = endpoint.strip_prefix("tcp/").or(endpoint.strip_prefix("tls/"));
                let (setting, address) = (
                    format!("{list}.{at}"),
                    address.and_then(|rest| rest.split(['?', '#']).next()),
                );
                match address.and_then(|address| address.parse().ok()) {
                    Some(address) => {
                        setup.endpoint(&setting, Protocol::Tcp, role, &address, "zenoh")
                    }
                    None => setup.error(
                        &setting,
                        format!("`{endpoint}` is no endpoint"),
                        "write `tcp/HOST:PORT` or `tls/HOST:PORT`",
                    ),
                }
            }
        }
        let valid = |all: &[String]| {
            all.iter().filter(|text| text.contains('/')).cloned().collect::<Vec<_>>()
        };
        let settings = json!({
            "mode": self.mode.unwrap_or(Mode::Peer),
            "listen": {"endpoints": valid(&self.listen)},
            "connect": {"endpoints": valid(&self.connect), "retry": {"period_init_ms": 250, "period_max_ms": 1000}},
            "scouting": {"multicast": {"enabled": self.scouting}, "gossip": {"enabled": self.scouting}},
            // A link that is cut is given up soon, and with it all that waits in its socket.
            "transport": {"link": {"tx": {"lease": 2000}}, "unicast": {"open_timeout": 2000}},
        });
        zenoh::Config::from_json5(&settings.to_string())
    }
}
