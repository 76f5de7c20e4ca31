//! Why a topic is silent. DDS itself leaves two endpoints that disagree unconnected without a word.

use robot_broker_bridge::Condition;
use rustdds::{DomainParticipant, GUID, QosPolicies, RTPSEntity};

use crate::plan::{Channel, Plan};

/// Another node's end of a topic.
struct Endpoint {
    guid: GUID,
    topic: String,
    type_name: String,
    qos: QosPolicies,
    publishes: bool,
}

pub(crate) fn condition(participant: &DomainParticipant, plan: &Plan) -> Condition {
    let writers =
        participant.discovered_writers().into_iter().map(|found| found.publication_topic_data);
    let writers = writers.map(|data| Endpoint {
        guid: data.key,
        qos: data.qos(),
        topic: data.topic_name,
        type_name: data.type_name,
        publishes: true,
    });
    let readers =
        participant.discovered_readers().into_iter().map(|found| found.subscription_topic_data);
    let readers = readers.map(|data| Endpoint {
        guid: data.key(),
        qos: data.qos(),
        type_name: data.type_name().clone(),
        topic: data.topic_name,
        publishes: false,
    });
    let mut condition = Condition::Warning(format!(
        "no other node in domain {} uses any of the topics",
        plan.domain
    ));
    for other in
        writers.chain(readers).filter(|other| other.guid.prefix != participant.guid().prefix)
    {
        let own = if other.publishes { &plan.subscriptions } else { &plan.publications };
        for own in own.iter().filter(|own| own.dds_name == other.topic) {
            match mismatch(own, &other) {
                Some(why) => {
                    return Condition::Warning(format!(
                        "{}: {why}",
                        own.dds_name.trim_start_matches("rt")
                    ));
                }
                None => condition = Condition::Ok,
            }
        }
    }
    condition
}

fn mismatch(own: &Channel, other: &Endpoint) -> Option<String> {
    let who = if other.publishes { "a publisher" } else { "a subscriber" };
    let (own_type, own_qos) = (own.type_name.dds_msg_type(), QosPolicies::from(&own.qos));
    if other.type_name != own_type {
        return Some(format!(
            "{who} has the type {}, and the table has {own_type}",
            other.type_name
        ));
    }
    let (offered, requested) =
        if other.publishes { (&other.qos, &own_qos) } else { (&own_qos, &other.qos) };
    let policy = offered.compliance_failure_wrt(requested)?;
    let verb = if other.publishes { "offers less" } else { "asks for more" };
    Some(format!(
        "QoS mismatch in {policy:?}: {who} {verb} than the table's `reliable`, `retained` and `deadline_ms`"
    ))
}
