//! From the bytes of a message to a checked request, and from an answer to its bytes. No I/O.

use std::time::Duration;

use robot_broker_plugin::CallId;
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::blackboard::{History, List, Listing, Query, Stored, Values};
use robot_broker_plugin::messages::{Typed, prost::Message, std_msgs};
use robot_broker_plugin::reflect::{self, MessageDescriptor};
use robot_broker_plugin::values::{Lists, Types, ros_name};
use serde::Deserialize;

use crate::Config;

pub(crate) const MAX_REPLY_BYTES: usize = 8 << 20;
const MAX_NAME_BYTES: usize = 256;

/// The input that a message came on.
#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Set,
    Delete,
    Get,
    History,
    List,
    RosSet,
    RosGet,
    Keep(String, MessageDescriptor),
}

/// A message on its way to the worker.
#[derive(Debug)]
pub(crate) struct Job {
    pub kind: Kind,
    pub call: Option<CallId>,
    pub time: Duration,
    pub payload: Vec<u8>,
}

pub(crate) enum Request {
    /// With why some values of a ROS node were left out.
    Set(Lists, Option<String>),
    Delete(Vec<String>),
    Get(Vec<String>),
    History(History),
    List(List),
}

impl Request {
    pub fn writes(&self) -> bool {
        matches!(self, Self::Set(..) | Self::Delete(_))
    }
}

/// A message for one of the outputs.
pub(crate) enum Reply {
    Stored(Stored),
    Values(Values),
    Listing(Listing),
    RosValues(std_msgs::String),
    None,
}

impl Reply {
    pub fn size(&self) -> usize {
        match self {
            Self::Values(values) => values.encoded_len(),
            Self::Listing(listing) => listing.encoded_len(),
            Self::RosValues(text) => text.data.len(),
            Self::Stored(_) | Self::None => 0,
        }
    }
}

#[derive(Deserialize)]
struct RosQuery {
    var_names: Vec<String>,
}

impl Job {
    fn decode<T: Typed>(&self) -> Result<T, String> {
        T::decode(&*self.payload).map_err(|error| format!("no valid {}: {error}", T::NAME))
    }

    pub fn parse(&self, config: &Config, types: &Types) -> Result<Request, String> {
        let mut from_ros = matches!(self.kind, Kind::RosSet);
        let mut lists = match &self.kind {
            Kind::Delete => return Ok(Request::Delete(self.decode::<Query>()?.var_names)),
            Kind::Get => return Ok(Request::Get(self.decode::<Query>()?.var_names)),
            Kind::History => return self.decode().map(Request::History),
            Kind::List => return self.decode().map(Request::List),
            Kind::RosGet => {
                let query = serde_json::from_str(&self.decode::<std_msgs::String>()?.data);
                let query: RosQuery = query.map_err(|error| format!("malformed query: {error}"))?;
                return Ok(Request::Get(query.var_names));
            }
            Kind::Set => {
                let values: Values = self.decode()?;
                from_ros = values.from_ros;
                Lists { names: values.names, rostypes: values.rostypes, msgs: values.msgs }
            }
            Kind::RosSet => Lists::from_json(&self.decode::<std_msgs::String>()?.data)?,
            Kind::Keep(name, descriptor) => {
                let message = reflect::decode(descriptor, &self.payload)
                    .map_err(|error| format!("a message for {name:?} is malformed: {error}"))?;
                let (rostype, text) =
                    (descriptor.full_name(), robot_broker_plugin::values::write(&message));
                Lists {
                    names: vec![name.clone()],
                    rostypes: vec![rostype.into()],
                    msgs: vec![text],
                }
            }
        };
        let mut left_out = None;
        if from_ros {
            // The sender would never see a refusal, and its queries would go on giving old values.
            (lists, left_out) = within_limits(&lists, config)?;
            if let Err(why) = lists.check(types) {
                warn!("stored a ROS node's result unchecked: {why}");
            }
        } else {
            lists.iter().enumerate().try_for_each(|(at, row)| check_limits(at, row, config))?;
            if !matches!(self.kind, Kind::Keep(..)) {
                lists.check(types)?;
            }
        }
        lists.rostypes.iter_mut().for_each(|rostype| *rostype = ros_name(rostype));
        Ok(Request::Set(lists, left_out))
    }

    pub fn stored(&self, error: String) -> Reply {
        match self.kind {
            Kind::Set | Kind::Delete => Reply::Stored(Stored { error }),
            _ => Reply::None,
        }
    }

    pub fn values(&self, values: Values) -> Reply {
        if !matches!(self.kind, Kind::RosGet) {
            return Reply::Values(values);
        }
        let Values { names, rostypes, msgs, missing, error, .. } = values;
        let mut json = serde_json::json!({
            "names": names, "rostypes": rostypes, "msgs": msgs, "missing": missing,
        });
        if !error.is_empty() {
            json["error"] = error.into();
        }
        Reply::RosValues(std_msgs::String { data: json.to_string() })
    }

    pub fn failure(&self, error: String) -> Reply {
        match self.kind {
            Kind::Get | Kind::History | Kind::RosGet => {
                self.values(Values { error, ..Values::default() })
            }
            Kind::List => Reply::Listing(Listing { error, ..Listing::default() }),
            _ => self.stored(error),
        }
    }
}

fn check_limits(
    at: usize,
    (name, rostype, text): (&str, &str, &str),
    config: &Config,
) -> Result<(), String> {
    if name.is_empty() || name.len().max(rostype.len()) > MAX_NAME_BYTES {
        return Err(format!("names[{at}]: a name or type has 1 to {MAX_NAME_BYTES} bytes"));
    }
    let (size, limit) = (text.len(), config.max_value_bytes);
    if size > limit {
        let why = format!("it has {size} bytes, and `max_value_bytes` is {limit}");
        return Err(format!("msgs[{at}] ({name:?}): {why}"));
    }
    Ok(())
}

/// The values that can be stored, and why the first of the others cannot.
fn within_limits(all: &Lists, config: &Config) -> Result<(Lists, Option<String>), String> {
    all.check_lengths()?;
    let (mut kept, mut first) = (Lists::default(), None);
    for (at, row @ (name, rostype, text)) in all.iter().enumerate() {
        if let Err(why) = check_limits(at, row, config) {
            first.get_or_insert(why);
            continue;
        }
        kept.names.push(name.to_owned());
        kept.rostypes.push(rostype.to_owned());
        kept.msgs.push(text.to_owned());
    }
    Ok((kept, first))
}
