//! The thread that owns the zenoh session.

use std::sync::Arc;
use std::time::{Duration, Instant};

use robot_broker_bridge::{Condition, Sample};
use robot_broker_plugin::Result;
use zenoh::{Session, Wait};

use crate::plan::Plan;
use crate::publisher::Publisher;
use crate::queries;
use crate::subscriber::Subscriber;
use crate::traffic::{Inbound, Outbound, Remote};

const BEAT: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(500);

/// `kept` holds the retained messages from before a swap.
pub(crate) fn run(plan: &Arc<Plan>, remote: &Remote, mut kept: Vec<Sample>) -> Result {
    let Some(session) = open(plan, remote, &mut kept)? else { return Ok(()) };
    let outcome = serve(&session, plan, remote, kept);
    outcome.and(session.close().wait())
}

/// A peer opens at once or not at all, but a client only once its router answers.
fn open(plan: &Plan, remote: &Remote, kept: &mut Vec<Sample>) -> Result<Option<Session>> {
    let is_client = plan.session.get_json("mode")? == "\"client\"";
    while !remote.is_closed() {
        if is_client {
            remote.report(alone(plan)?);
        }
        let opened = zenoh::open(plan.session.clone()).wait();
        // A client may have waited for seconds, and the commands of that time are old.
        while is_client && let Some(item) = remote.next(Duration::ZERO) {
            turn_away(plan, remote, kept, item);
        }
        match opened {
            Ok(session) => return Ok(Some(session)),
            Err(error) if !is_client => {
                return Err(format!("cannot open the zenoh session: {error}").into());
            }
            Err(_) => {}
        }
        let until = Instant::now() + RETRY;
        while Instant::now() < until && !remote.is_closed() {
            remote.next(BEAT).into_iter().for_each(|item| turn_away(plan, remote, kept, item));
        }
    }
    Ok(None)
}

/// As in an open session, what has no one to go to is not kept for later, unless it is retained.
fn turn_away(plan: &Plan, remote: &Remote, kept: &mut Vec<Sample>, item: Outbound) {
    match item {
        Outbound::Sample(sample) if plan.publications[sample.topic].retained => {
            kept.retain(|old| old.topic != sample.topic);
            kept.push(sample);
        }
        Outbound::Request(index, id, _) => {
            remote.deliver(Inbound::Reply(index, id, Err("the router cannot be reached".into())));
        }
        _ => remote.add(plan.unsent, 1),
    }
}

fn serve(session: &Session, plan: &Arc<Plan>, remote: &Remote, mut kept: Vec<Sample>) -> Result {
    let mut publishers = Vec::new();
    for (topic, own) in plan.publications.iter().enumerate() {
        let kept = kept.extract_if(.., |sample| sample.topic == topic).next();
        publishers.push(Publisher::declare(session, own, kept.map(|sample| sample.payload))?);
    }
    let subscribers = (0..plan.subscriptions.len())
        .map(|topic| Subscriber::declare(session, plan, topic, remote));
    let subscribers = subscribers.collect::<Result<Vec<_>>>()?;
    (0..plan.services.len()).try_for_each(|index| queries::serve(session, plan, remote, index))?;

    let (alone, mut next_beat) = (alone(plan)?, Instant::now());
    while !remote.is_closed() {
        if Instant::now() >= next_beat {
            next_beat = Instant::now() + BEAT;
            let info = session.info();
            let linked = info.peers_zid().wait().chain(info.routers_zid().wait()).next().is_some();
            remote.report(if linked { Condition::Ok } else { alone.clone() });
            publishers.iter().try_for_each(Publisher::beat)?;
            subscribers.iter().try_for_each(|subscriber| subscriber.fetch(session))?;
        }
        match remote.next(next_beat.saturating_duration_since(Instant::now())) {
            Some(Outbound::Sample(sample)) => {
                publishers[sample.topic].put(sample.payload)?;
                remote.add(plan.sent, 1);
            }
            Some(Outbound::Request(index, id, payload)) => {
                queries::call(session, plan, remote, (index, id), payload)?
            }
            Some(Outbound::Reply(index, asked, outcome)) => {
                queries::reply(&plan.services[index], &asked.query, outcome)?
            }
            None => {}
        }
    }
    Ok(())
}

/// The health with no link. A router's clients cannot be seen, so it is always well.
fn alone(plan: &Plan) -> Result<Condition> {
    let targets = plan.session.get_json("connect/endpoints")?;
    Ok(match targets.as_str() {
        "[]" if plan.session.get_json("mode")? == "\"router\"" => Condition::Ok,
        "[]" => Condition::Warning("no peer is connected".into()),
        _ => Condition::Unhealthy(format!("the link is down; trying {targets}")),
    })
}
