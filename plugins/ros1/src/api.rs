//! The XML-RPC API that every node offers to the master, to other nodes and to `rosnode`.

use crate::Ros1;
use crate::role::{Role, Stage, Typed};
use crate::wire::xmlrpc::Value;

impl Ros1 {
    /// Every method takes the caller's name first.
    pub(crate) fn answer(&mut self, method: &str, parameters: &[Value]) -> Result<Value, String> {
        let pair = |topic: &Typed| Value::texts([topic.name.as_str(), topic.ros_type.as_str()]);
        Ok(match (method, parameters.get(1..).unwrap_or_default()) {
            ("requestTopic", [topic, protocols]) => {
                self.request_topic(topic.text(), protocols.list())?
            }
            ("publisherUpdate", [topic, uris]) => {
                self.subscriptions.set_publishers(topic.text(), uris.list(), &self.identity);
                Value::Int(0)
            }
            ("getPublications", _) => Value::List(self.publications.topics().map(pair).collect()),
            ("getSubscriptions", _) => Value::List(self.subscriptions.topics().map(pair).collect()),
            ("getBusInfo", _) => self.bus_info(),
            // Traffic is counted in `broker status` instead.
            ("getBusStats", _) => Value::List(vec![Value::List(Vec::new()); 3]),
            ("getMasterUri", _) => Value::Text(format!("http://{}/", self.identity.master)),
            ("getPid", _) => Value::Int(std::process::id().into()),
            // The node subscribes to no parameter.
            ("paramUpdate", _) => Value::Int(0),
            ("shutdown", reason) => {
                self.dismissed =
                    Some(reason.first().map_or("", Value::text).chars().take(200).collect());
                Value::Int(0)
            }
            _ => return Err(format!("there is no method `{method}` with these parameters")),
        })
    }

    fn request_topic(&self, name: &str, protocols: &[Value]) -> Result<Value, String> {
        if self.publications.topics().all(|topic| topic.name != name) {
            return Err(format!("{} does not publish {name}", self.identity.node));
        }
        if protocols
            .iter()
            .all(|protocol| protocol.list().first().map(Value::text) != Some("TCPROS"))
        {
            return Err(format!("{} speaks only TCPROS", self.identity.node));
        }
        let (host, port) = (self.identity.host.as_str(), self.identity.port);
        Ok(Value::List(vec!["TCPROS".into(), host.into(), Value::Int(port.into())]))
    }

    fn bus_info(&self) -> Value {
        let rows = self.links.open.iter().filter_map(|link| {
            let (peer, direction, topic) = match &link.role {
                Role::Subscriber { topic, node } => (node, "o", topic),
                Role::Publisher { topic, uri, stage: Stage::Open } => (uri, "i", topic),
                _ => return None,
            };
            let texts = [peer.as_str(), direction, "TCPROS", &topic.name].map(Value::from);
            let id = Value::Int((link.id as i32).into());
            Some(Value::List([id].into_iter().chain(texts).chain([Value::Int(1)]).collect()))
        });
        Value::List(rows.collect())
    }
}
