//! The config, checked and resolved: all that the node's thread needs.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use robot_broker_bridge::Topics;
use robot_broker_plugin::{Counter, Result, Setup};
use robot_broker_rosmsg::{Bridge, Library};
use ros2_client::{MessageTypeName, Name, NodeName, QosProfile};

use crate::{Config, Topic};

/// Above this, DDS's port numbers no longer fit.
const MAX_DOMAIN: u16 = 232;

pub(crate) struct Plan {
    pub node: NodeName,
    pub domain: u16,
    pub interfaces: Option<Vec<IpAddr>>,
    pub publications: Vec<Channel>,
    pub subscriptions: Vec<Channel>,
    pub sent: Counter,
    pub unsent: Counter,
    pub malformed: Counter,
}

pub(crate) struct Channel {
    pub name: Name,
    /// As in `rt/odom`.
    pub dds_name: String,
    pub type_name: MessageTypeName,
    pub qos: QosProfile,
    pub bridge: Bridge,
}

impl Plan {
    pub fn new(config: &Config, topics: &mut Topics, setup: &mut Setup) -> Result<Self> {
        let variable = |name| std::env::var(name).unwrap_or_default().trim().to_owned();
        let domain =
            config.domain.map_or_else(|| variable("ROS_DOMAIN_ID"), |domain| domain.to_string());
        let domain =
            match domain.parse() {
                Ok(domain @ ..=MAX_DOMAIN) => domain,
                _ if domain.is_empty() => 0,
                _ => return Err(format!(
                    "`domain` or ROS_DOMAIN_ID is `{domain}`; give a number from 0 to {MAX_DOMAIN}"
                )
                .into()),
            };
        let loopback =
            (variable("ROS_LOCALHOST_ONLY") == "1").then(|| vec![Ipv4Addr::LOCALHOST.into()]);
        let node = config
            .node
            .clone()
            .unwrap_or_else(|| format!("broker_{}", setup.instance().replace('-', "_")));
        let (namespace, base) = node.rsplit_once('/').unwrap_or(("", &node));
        let node = NodeName::new(&format!("/{}", namespace.trim_start_matches('/')), base)
            .map_err(|error| format!("`{node}` cannot name a ROS 2 node: {error}"))?;
        let mut library =
            Library::ros2(config.definitions.iter().map(|folder| setup.path(folder)).collect());

        let mut resolve = |setup: &mut Setup, publishing: bool, all: &BTreeMap<String, Topic>| {
            let mut channels = Vec::new();
            for (port, own) in all {
                match Channel::new(own, publishing, &node, &mut library, setup) {
                    Ok(channel) => {
                        let declare = if publishing { Topics::publish } else { Topics::subscribe };
                        declare(
                            topics,
                            setup,
                            port,
                            &channel.dds_name,
                            &channel.bridge.message_type,
                            own.retained,
                        );
                        channels.push(channel);
                    }
                    Err((part, why)) => {
                        let direction = if publishing { "publish" } else { "subscribe" };
                        setup.error(&format!("{direction}.{port}.{part}"), why, "");
                    }
                }
            }
            channels
        };
        Ok(Self {
            publications: resolve(setup, true, &config.publish),
            subscriptions: resolve(setup, false, &config.subscribe),
            node,
            domain,
            interfaces: config.interfaces.clone().or(loopback),
            sent: setup.counter("sent"),
            unsent: setup.counter("unsent"),
            malformed: setup.counter("bad_samples"),
        })
    }
}

impl Channel {
    /// An error names the setting at fault.
    fn new(
        own: &Topic,
        publishing: bool,
        node: &NodeName,
        library: &mut Library,
        setup: &mut Setup,
    ) -> Result<Self, (&'static str, String)> {
        let name = Name::parse(&own.topic)
            .map_err(|error| ("topic", format!("`{}` is no ROS 2 name: {error}", own.topic)))?;
        let short = |name: &String| name.replace("/msg/", "/");
        let ros_type = own.ros_type.as_ref().map(short);
        let bridge = library
            .message(&short(&own.message), ros_type.as_deref(), &mut |name| setup.find_type(name));
        let bridge = bridge.map_err(|error| ("message", error.to_string()))?;
        let (package, type_name) = bridge.spec.name.split_once('/').unwrap_or_default();
        let (dds_name, type_name) =
            (name.to_dds_name("rt", node, ""), MessageTypeName::new(package, type_name));
        Ok(Self { name, dds_name, type_name, qos: own.qos(publishing), bridge })
    }
}
