//! The instance's ports, and the replies that wait for room on them.

use robot_broker_plugin::messages::blackboard::{
    Change, History, List, Listing, Query, Stored, Values,
};
use robot_broker_plugin::messages::{Typed, std_msgs};
use robot_broker_plugin::{CallId, Context, Input, MessageType, Outbox, Output, Port, Setup};
use serde::{Deserialize, Serialize};

use crate::request::{Kind, Reply};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Waiting {
    stored: Outbox,
    values: Outbox,
    listing: Outbox,
    ros_values: Outbox,
}

pub(crate) struct Ports {
    pub changes: Output<Change>,
    pub waiting: Waiting,
    inputs: Vec<(Input, Kind)>,
    stored: Output<Stored>,
    values: Output<Values>,
    listing: Output<Listing>,
    ros_values: Output<std_msgs::String>,
}

/// Requests are decoded off the loop, so their inputs lend bytes.
fn request<T: Typed>(setup: &mut Setup, name: &str, reply: &str) -> Input {
    setup.port(name).replies_on(reply).raw_input(&MessageType::of::<T>())
}

impl Ports {
    pub fn declare(setup: &mut Setup) -> Self {
        Self {
            inputs: vec![
                (request::<Values>(setup, "set", "stored"), Kind::Set),
                (request::<Query>(setup, "get", "values"), Kind::Get),
                (request::<Query>(setup, "delete", "stored"), Kind::Delete),
                (request::<History>(setup, "history", "values"), Kind::History),
                (request::<List>(setup, "list", "listing"), Kind::List),
                (request::<std_msgs::String>(setup, "ros_set", ""), Kind::RosSet),
                (request::<std_msgs::String>(setup, "ros_get", "ros_values"), Kind::RosGet),
            ],
            stored: setup.output("stored"),
            values: setup.output("values"),
            listing: setup.output("listing"),
            ros_values: setup.output("ros_values"),
            changes: setup.output("changes"),
            waiting: Waiting::default(),
        }
    }

    pub fn kind(&self, port: Port) -> Option<Kind> {
        self.inputs.iter().find(|(input, _)| port == *input).map(|(_, kind)| kind.clone())
    }

    pub fn set_paused(&self, cx: &mut Context, paused: bool) {
        self.inputs.iter().for_each(|(input, _)| cx.set_paused(*input, paused));
    }

    pub fn reply(&mut self, cx: &mut Context, call: Option<CallId>, reply: &Reply) {
        let waiting = &mut self.waiting;
        match reply {
            Reply::Stored(stored) => waiting.stored.send(cx, self.stored, call, stored),
            Reply::Values(values) => waiting.values.send(cx, self.values, call, values),
            Reply::Listing(listing) => waiting.listing.send(cx, self.listing, call, listing),
            Reply::RosValues(text) => waiting.ros_values.send(cx, self.ros_values, call, text),
            Reply::None => {}
        }
    }

    /// Sends what there is room for. Returns whether that was everything.
    pub fn flush(&mut self, cx: &mut Context) -> bool {
        let Waiting { stored, values, listing, ros_values } = &mut self.waiting;
        stored.flush(cx, self.stored);
        values.flush(cx, self.values);
        listing.flush(cx, self.listing);
        ros_values.flush(cx, self.ros_values);
        [stored, values, listing, ros_values].iter().all(|outbox| outbox.is_empty())
    }
}
