//! Carries the routes' messages and counts, and what the outputs retain, across an upgrade.
//! `upgrade` and `resume` call it.

use super::Broker;
use crate::change::Parts;
use crate::handover::format::{LiveOutput, LiveRoute, Message, Sender};
use crate::router::{End, Envelope, RouteId, Router};
use crate::wiring::PortName;

pub(super) fn outputs(Broker { core, instances, .. }: &Broker) -> Vec<LiveOutput> {
    let stored = instances.wiring().outputs().filter_map(|name| {
        let end = instances.end(&core.router, &name)?;
        let (sequence, retained) =
            (core.router.published(end), core.router.retained_message(end).map(store));
        Some(LiveOutput { port: (name.instance, name.port), sequence, retained })
    });
    stored.collect()
}

pub(super) fn routes(Broker { core, instances, senders, .. }: &Broker) -> Vec<LiveRoute> {
    let (router, end) = (&core.router, |name| instances.end(&core.router, name));
    let wired = instances.wiring().routes.iter().filter_map(|route| {
        let from = Sender::Output(route.from.instance.clone(), route.from.port.clone());
        Some((from, &route.to, router.find(end(&route.from)?, end(&route.to)?)?))
    });
    let sent = senders.routes(router).map(|(to, of, id)| (Sender::Commands(of), to, id));
    let stored = wired.chain(sent).map(|(from, to, id)| LiveRoute {
        from,
        to: (to.instance.clone(), to.port.clone()),
        counts: router.counts(id),
        messages: router.waiting(id).map(store).collect(),
    });
    stored.collect()
}

/// Runs `subscribe` while no output retains anything, so that nobody gets a message twice.
pub(super) fn restore<R>(
    broker: &mut Broker,
    outputs: Vec<LiveOutput>,
    routes: Vec<LiveRoute>,
    subscribe: impl FnOnce(&mut Broker) -> R,
) -> R {
    let end = |broker: &Broker, (instance, port): (String, String)| {
        broker.instances.end(&broker.core.router, &PortName { instance, port })
    };
    let outputs: Vec<(End, u64, Option<Message>)> = (outputs.into_iter())
        .filter_map(|output| Some((end(broker, output.port)?, output.sequence, output.retained)))
        .collect();
    outputs
        .iter()
        .for_each(|(end, sequence, _)| broker.core.router.restore_output(*end, *sequence, None));
    let mut waiting = Vec::new();
    for LiveRoute { from, to, counts, messages } in routes {
        let Broker { core, instances, executions, supervisor, stop, taps, senders, .. } = broker;
        let from = match from {
            Sender::Output(instance, port) => {
                instances.end(&core.router, &PortName { instance, port })
            }
            Sender::Commands(of) => {
                let (parts, (instance, port)) = (
                    &mut Parts { core, instances, executions, supervisor, stop, taps },
                    to.clone(),
                );
                Some(End { node: senders.node(parts, PortName { instance, port }, &of), port: 0 })
            }
        };
        if let Some(id) = find(&broker.core.router, from, end(broker, to)) {
            broker.core.router.restore_counts(id, counts);
            waiting.extend(messages.into_iter().map(|message| (id, unpack(message))));
        }
    }
    let subscribed = subscribe(broker);
    for (end, sequence, retained) in outputs {
        broker.core.router.restore_output(end, sequence, retained.map(unpack));
    }
    broker.core.router.restore_messages(waiting);
    subscribed
}

fn find(router: &Router, from: Option<End>, to: Option<End>) -> Option<RouteId> {
    router.find(from?, to?)
}

fn store(&Envelope { time, sequence, call, order, ref payload }: &Envelope) -> Message {
    Message { time, sequence, call, order, payload: payload.clone().into() }
}

fn unpack(Message { time, sequence, call, order, payload }: Message) -> Envelope {
    Envelope { time, sequence, call, order, payload: payload.into_vec() }
}
