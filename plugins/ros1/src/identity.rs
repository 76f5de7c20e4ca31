//! Who the node is and where its master is, from the table or the ROS environment.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use robot_broker_plugin::net::Address;
use robot_broker_plugin::{Result, Setup};
use serde::{Deserialize, Serialize};

use crate::Config;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// The node's full name.
    pub node: String,
    pub master: Address,
    /// As other nodes are to write it, without brackets.
    pub host: String,
    /// Known from the start on.
    pub port: u16,
}

impl Identity {
    /// Also gives the address to listen on.
    pub fn new(config: &Config, setup: &mut Setup) -> Result<(Self, Address)> {
        let (source, uri) =
            choose(&config.master, "master", &["ROS_MASTER_URI"], "http://127.0.0.1:11311");
        let master = address_in(&uri, "http").ok_or_else(|| {
            format!("{source} is `{uri}`; write it as in `http://127.0.0.1:11311`")
        })?;
        let (source, host) = choose(&config.host, "host", &["ROS_HOSTNAME", "ROS_IP"], "127.0.0.1");
        let bind = match host.parse::<IpAddr>() {
            Ok(address) => Some(address).filter(|address| !address.is_unspecified()),
            Err(_) if host == "localhost" => Some(Ipv4Addr::LOCALHOST.into()),
            // The name may mean another address on each machine, so ROS nodes take them all.
            Err(_) => {
                format!("{host}:0").parse::<Address>().ok().map(|_| Ipv4Addr::UNSPECIFIED.into())
            }
        };
        let bind = bind.ok_or_else(|| {
            format!("{source} is `{host}`; give the name or address by which other nodes reach this machine")
        })?;
        let namespace = variable("ROS_NAMESPACE").unwrap_or_default();
        let node = config
            .node
            .clone()
            .unwrap_or_else(|| format!("broker_{}", setup.instance().replace('-', "_")));
        let mut identity = Self { node: format!("/{namespace}/"), master, host, port: 0 };
        identity.node = identity.resolve(setup, "node", &node);
        Ok((identity, config.listen.clone().unwrap_or_else(|| SocketAddr::new(bind, 0).into())))
    }

    /// The full form of a name: a relative one is in the node's namespace, and `~name` in the node.
    pub fn resolve(&self, setup: &mut Setup, setting: &str, name: &str) -> String {
        let full = match name.strip_prefix('~') {
            Some(private) => format!("{}/{private}", self.node),
            None if name.starts_with('/') => name.to_owned(),
            None => format!("{}/{name}", self.node.rsplit_once('/').unwrap_or_default().0),
        };
        let parts: Vec<&str> = full.split('/').filter(|part| !part.is_empty()).collect();
        let legal = full.chars().all(|c| c.is_ascii_alphanumeric() || "_/".contains(c));
        if !legal || name.trim_matches(['/', '~']).is_empty() {
            setup.error(
                setting,
                format!("`{full}` is no ROS name"),
                "use ASCII letters, digits, `_` and `/`",
            );
        }
        format!("/{}", parts.join("/"))
    }

    /// Whether the master seems to be on another machine, whose nodes could not reach this one.
    pub fn is_out_of_reach(&self) -> bool {
        let is_local = |host: &str| {
            let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
            host == "localhost" || address.is_ok_and(|address| address.is_loopback())
        };
        is_local(&self.host) && !is_local(self.master.host())
    }

    /// `http` for the node's API, `rosrpc` for its services.
    pub fn uri(&self, scheme: &str) -> String {
        let (host, port) = (&self.host, self.port);
        if host.contains(':') {
            format!("{scheme}://[{host}]:{port}/")
        } else {
            format!("{scheme}://{host}:{port}/")
        }
    }
}

/// The host and port of `SCHEME://HOST:PORT/`.
pub(crate) fn address_in(uri: &str, scheme: &str) -> Option<Address> {
    uri.trim().strip_prefix(scheme)?.strip_prefix("://")?.split('/').next()?.parse().ok()
}

fn variable(name: &str) -> Option<String> {
    Some(std::env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}

/// A value, after the name of where it comes from.
fn choose(
    setting: &Option<String>,
    name: &str,
    variables: &[&str],
    default: &str,
) -> (String, String) {
    let own = setting.clone().map(|value| (format!("`{name}`"), value));
    let inherited = || variables.iter().find_map(|name| Some((name.to_string(), variable(name)?)));
    own.or_else(inherited).unwrap_or_else(|| (format!("`{name}`"), default.to_owned()))
}
