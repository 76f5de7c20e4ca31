use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ros2_client::QosProfile;
use ros2_client::qos::{Durability, History, WhenFull};
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `ros2`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The node's name, with its namespace if it has one. Without it, `broker_INSTANCE`.
    pub node: Option<String>,
    /// The DDS domain. Without it, `ROS_DOMAIN_ID`, or else 0.
    pub domain: Option<u16>,
    /// The addresses of the interfaces to be found on. Without it, all, unless `ROS_LOCALHOST_ONLY` is 1.
    pub interfaces: Option<Vec<IpAddr>>,
    /// Folders of ROS 2 packages with `.msg` files.
    pub definitions: Vec<String>,
    /// Inputs, and the topics to which their messages go.
    pub publish: BTreeMap<String, Topic>,
    /// Outputs, and the topics from which their messages come.
    pub subscribe: BTreeMap<String, Topic>,
}

/// A ROS 2 topic.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Topic {
    /// Its name, such as `/odom`.
    pub topic: String,
    /// The port's type, as `pkg.Type` or `pkg/msg/Type`.
    pub message: String,
    /// The topic's type, if ROS calls it something else. Fields are paired by name.
    #[serde(default)]
    pub ros_type: Option<String>,
    /// Whether lost messages are sent again. Publications and retained topics are reliable unless
    /// told otherwise. Other subscriptions are not, so that no old command comes late.
    #[serde(default)]
    pub reliable: Option<bool>,
    /// Transient-local: a late subscriber gets the last message.
    #[serde(default)]
    pub retained: bool,
    /// How many messages are kept. 10, or 1 if it is retained.
    #[serde(default)]
    pub depth: Option<std::num::NonZeroU16>,
    /// The longest gap between messages that is offered or asked for.
    #[serde(default)]
    pub deadline_ms: Option<std::num::NonZeroU32>,
}

impl Topic {
    pub(crate) fn qos(&self, publishing: bool) -> QosProfile {
        let depth =
            self.depth.map_or(if self.retained { 1 } else { 10 }, |depth| depth.get().into());
        let qos = QosProfile::subscription_default()
            .history(History::KeepLast { depth })
            .durability(if self.retained {
                Durability::TransientLocal
            } else {
                Durability::Volatile
            })
            .deadline(self.deadline_ms.map(|ms| Duration::from_millis(ms.get().into())));
        // Waiting for one slow reader would hold up every topic.
        let reliable = self.reliable.unwrap_or(publishing || self.retained);
        if reliable { qos.reliability_reliable(WhenFull::Fail) } else { qos }
    }
}
