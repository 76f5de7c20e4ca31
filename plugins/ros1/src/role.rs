use robot_broker_plugin::{CallId, Time};
use serde::{Deserialize, Serialize};

use crate::master::Errand;

/// What a connection is for, and how far it has come. Roles cross a swap, so they go by names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Accepted, and yet to say what it wants.
    Stranger,
    /// Finished. It is closed once its last bytes are written.
    Done,
    /// A call to the master.
    Master(Errand),
    /// We publish to it.
    Subscriber { topic: Typed, node: String },
    /// We subscribe to it.
    Publisher { topic: Typed, uri: String, stage: Stage },
    /// It calls our service.
    Client {
        service: Typed,
        persistent: bool,
        awaited: Option<CallId>,
        /// What to tell it at its deadline, if the call that its request led to has failed.
        #[serde(default)]
        failure: Option<String>,
    },
    /// We call its service.
    Server { service: Typed, call: Call, stage: Stage },
}

/// The steps by which this node reaches another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// Asking over XML-RPC where to connect.
    Locating,
    /// Waiting for its TCPROS header.
    Greeting,
    Open,
}

/// A topic or a service with its type. After a reload, only an equal one is the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Typed {
    pub name: String,
    pub ros_type: String,
    pub md5: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Call {
    pub id: Option<CallId>,
    pub deadline: Time,
    /// In ROS's form, until it is sent.
    #[serde(with = "serde_bytes")]
    pub request: Vec<u8>,
}
