//! The node's two threads: one publishes and watches the graph, and one receives.

use std::time::{Duration, Instant};

use futures::channel::oneshot;
use futures::{StreamExt, stream};
use robot_broker_bridge::Sample;
use robot_broker_plugin::Result;
use robot_broker_plugin::log::warn;
use robot_broker_rosmsg::{FromCdr, ToCdr};
use ros2_client::{Context, Gid, NodeOptions, Publisher, Subscription};
use rustdds::DomainParticipantBuilder;

use crate::matching;
use crate::plan::Plan;

type Remote = robot_broker_bridge::Remote<Sample, Sample>;

const WATCH_PERIOD: Duration = Duration::from_millis(250);

pub(crate) fn run(plan: &Plan, remote: &Remote) -> Result {
    let mut builder = DomainParticipantBuilder::new(plan.domain);
    if let Some(interfaces) = &plan.interfaces {
        builder = builder.with_only_networks(interfaces.clone());
    }
    let participant = builder
        .build()
        .map_err(|error| format!("cannot join DDS domain {}: {error}", plan.domain))?;
    let context = Context::from_domain_participant(participant.clone())?;
    let options = NodeOptions::new().enable_rosout(false).start_parameter_services(false);
    let mut node = context
        .new_node(plan.node.clone(), options)
        .map_err(|error| format!("cannot create the node: {error}"))?;
    let (mut publishers, mut subscriptions) = (Vec::new(), Vec::new());
    for own in &plan.publications {
        let topic = node.create_topic(&own.name, own.type_name.clone(), &own.qos)?;
        publishers.push(node.create_publisher(&topic, Some(own.qos.clone()))?);
    }
    for own in &plan.subscriptions {
        let topic = node.create_topic(&own.name, own.type_name.clone(), &own.qos)?;
        subscriptions.push(node.create_subscription(&topic, Some(own.qos.clone()))?);
    }
    let own: Vec<Gid> = publishers.iter().map(Publisher::gid).collect();
    std::thread::scope(|scope| {
        let (_running, stopped) = oneshot::channel::<()>();
        let receiver = scope.spawn(move || receive(plan, remote, &subscriptions, &own, stopped));
        let mut next_look = Instant::now();
        while !remote.is_closed() {
            if receiver.is_finished() {
                return Err("DDS has stopped delivering".into());
            }
            if Instant::now() >= next_look {
                remote.report(matching::condition(&participant, plan));
                next_look = Instant::now() + WATCH_PERIOD;
            }
            if let Some(sample) = remote.next(WATCH_PERIOD) {
                publish(plan, remote, &publishers[sample.topic], &sample);
            }
        }
        Ok(())
    })
}

fn publish(plan: &Plan, remote: &Remote, publisher: &Publisher<ToCdr>, sample: &Sample) {
    let (own, mut bytes) = (&plan.publications[sample.topic], Vec::new());
    let converted =
        own.bridge.codec.to_ros(&sample.payload, &mut bytes).map_err(|error| error.to_string());
    let message = ToCdr(own.bridge.spec.clone(), bytes);
    match converted.and_then(|()| publisher.publish(message).map_err(|error| error.to_string())) {
        Ok(()) => remote.add(plan.sent, 1),
        Err(why) => {
            remote.add(plan.unsent, 1);
            warn!("dropped a message for {}: {why}", own.dds_name);
        }
    }
}

/// Runs until the other end of `stopped` is dropped. Messages from the `own` publishers are skipped.
fn receive(
    plan: &Plan,
    remote: &Remote,
    subscriptions: &[Subscription<Vec<u8>>],
    own: &[Gid],
    stopped: oneshot::Receiver<()>,
) {
    let streams = subscriptions.iter().zip(&plan.subscriptions).enumerate().map(
        |(topic, (subscription, channel))| {
            subscription
                .async_stream_seed(FromCdr(channel.bridge.spec.clone()))
                .map(move |read| (topic, read))
                .boxed_local()
        },
    );
    let all = stream::select_all(streams).chain(stream::pending()).take_until(stopped);
    for (topic, read) in futures::executor::block_on_stream(all) {
        let (channel, mut payload) = (&plan.subscriptions[topic], Vec::new());
        let converted = match read {
            Ok((_, info)) if own.contains(&info.publisher_gid()) => continue,
            Ok((bytes, _)) => channel
                .bridge
                .codec
                .to_protobuf(&bytes, &mut payload)
                .map(drop)
                .map_err(|error| error.to_string()),
            Err(error) => Err(error.to_string()),
        };
        match converted {
            Ok(()) => remote.deliver(Sample { topic, payload }),
            Err(why) => {
                remote.add(plan.malformed, 1);
                warn!(
                    "dropped a message on {} that is no {}: {why}",
                    channel.dds_name, channel.bridge.spec.name
                );
            }
        }
    }
}
