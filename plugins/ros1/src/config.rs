use std::collections::BTreeMap;

use robot_broker_plugin::net::Address;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `ros1`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The node's name. Without it, `broker_INSTANCE`.
    pub node: Option<String>,
    /// The master's URI. Without it, `ROS_MASTER_URI`, or else `http://127.0.0.1:11311`.
    pub master: Option<String>,
    /// How other nodes reach this one. Without it, `ROS_HOSTNAME`, `ROS_IP`, or else `127.0.0.1`.
    pub host: Option<String>,
    /// The one port for the node's API, topics and services. Without it, a free one on `host`.
    pub listen: Option<Address>,
    /// Folders of ROS packages with `.msg` and `.srv` files.
    pub definitions: Vec<String>,
    /// Inputs, and the topics to which their messages go.
    pub publish: BTreeMap<String, Topic>,
    /// Outputs, and the topics from which their messages come.
    pub subscribe: BTreeMap<String, Topic>,
    /// Inputs whose requests go to ROS services. Each replies on `NAME_reply`.
    pub call: BTreeMap<String, Service>,
    /// Outputs that carry the requests of ROS clients. Each is answered on `NAME_reply`.
    pub serve: BTreeMap<String, Service>,
    /// How many calls may be under way. With 1, ROS sees them in order.
    pub max_calls: u32,
}

/// A ROS topic.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Topic {
    /// Its name, such as `/odom`.
    pub topic: String,
    /// The port's type, as `pkg.Type` or `pkg/Type`.
    pub message: String,
    /// The topic's type, if ROS calls it something else. Fields are paired by name.
    #[serde(default)]
    pub ros_type: Option<String>,
    /// Latched, as ROS calls it: a late subscriber gets the last message at once.
    #[serde(default)]
    pub retained: bool,
}

/// A ROS service.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Service {
    /// Its name, such as `/reset`.
    pub service: String,
    /// Its type, such as `std_srvs/Trigger`.
    pub ros_type: String,
    /// The protobuf type of requests. Without it, `pkg.TypeRequest` is generated.
    #[serde(default)]
    pub request: Option<String>,
    /// The protobuf type of responses. Without it, `pkg.TypeResponse` is generated.
    #[serde(default)]
    pub response: Option<String>,
    /// How long a call may take.
    #[serde(default = "five_seconds")]
    pub timeout_ms: u32,
}

fn five_seconds() -> u32 {
    5000
}

impl Default for Config {
    fn default() -> Self {
        Self {
            node: None,
            master: None,
            host: None,
            listen: None,
            definitions: Vec::new(),
            publish: BTreeMap::new(),
            subscribe: BTreeMap::new(),
            call: BTreeMap::new(),
            serve: BTreeMap::new(),
            max_calls: 16,
        }
    }
}
