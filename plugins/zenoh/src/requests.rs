//! The `call` and `serve` ports, on the loop's side.

use std::collections::BTreeMap;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{CallId, Context, Counter, Input, Message, Output, Setup, Time, Timer};

use crate::CallError;
use crate::plan::Plan;
use crate::traffic::{Asked, MAX_OPEN, Outbound};

pub(crate) struct Requests {
    calls: Vec<(Input, Output)>,
    services: Vec<(Output, Input)>,
    /// Queries that await the table's reply, each with its service and deadline.
    open: BTreeMap<CallId, (usize, Asked, Time)>,
    /// How many calls await their replies.
    pub calling: usize,
    errors: Output<CallError>,
    timeout: Timer,
    failed: Counter,
    unanswered: Counter,
    stray_replies: Counter,
}

impl Requests {
    pub fn new(plan: &Plan, setup: &mut Setup) -> Self {
        let (mut calls, mut services) = (Vec::new(), Vec::new());
        for own in &plan.calls {
            let reply = format!("{}_reply", own.port);
            let input =
                setup.port(&own.port).replies_on(&reply).raw_input(&own.request.message_type);
            calls.push((input, setup.port(&reply).raw_output(&own.response.message_type)));
        }
        for own in &plan.services {
            let output = setup.port(&own.port).raw_output(&own.request.message_type);
            services.push((
                output,
                setup.port(&format!("{}_reply", own.port)).raw_input(&own.response.message_type),
            ));
        }
        Self {
            calls,
            services,
            open: BTreeMap::new(),
            calling: 0,
            errors: setup.output("call_errors"),
            timeout: setup.timer("timeout"),
            failed: setup.counter("calls_failed"),
            unanswered: setup.counter("unanswered"),
            stray_replies: setup.counter("stray_replies"),
        }
    }

    pub fn outgoing(
        &mut self,
        cx: &mut Context,
        plan: &Plan,
        message: &Message,
    ) -> Option<Outbound> {
        if let Some(index) = self.calls.iter().position(|(input, _)| message.port() == *input) {
            self.calling += 1;
            if self.calling > MAX_OPEN {
                self.on_reply(
                    cx,
                    plan,
                    index,
                    message.call(),
                    Err(format!("{MAX_OPEN} calls are open already")),
                );
                return None;
            }
            return Some(Outbound::Request(index, message.call(), message.payload().into()));
        }
        let index = self.services.iter().position(|(_, input)| message.port() == *input)?;
        let awaited =
            message.call().filter(|id| self.open.get(id).is_some_and(|(own, ..)| *own == index));
        let Some((_, query, _)) = awaited.and_then(|id| self.open.remove(&id)) else {
            cx.count(self.stray_replies);
            return None;
        };
        Some(Outbound::Reply(index, query, Ok(message.payload().into())))
    }

    pub fn on_request(
        &mut self,
        cx: &mut Context,
        plan: &Plan,
        index: usize,
        query: Asked,
        (payload, arrival): (&[u8], Time),
    ) {
        let (id, deadline) = (cx.new_call(), cx.now() + plan.services[index].timeout);
        cx.publish_bytes_at(self.services[index].0, Some(id), arrival, payload);
        self.open.insert(id, (index, query, deadline));
        cx.at(self.timeout, cx.deadline(self.timeout).map_or(deadline, |set| set.min(deadline)));
    }

    pub fn on_reply(
        &mut self,
        cx: &mut Context,
        plan: &Plan,
        index: usize,
        id: Option<CallId>,
        outcome: Result<Vec<u8>, String>,
    ) {
        self.calling = self.calling.saturating_sub(1);
        match outcome {
            Ok(payload) => _ = cx.publish_bytes(self.calls[index].1, id, &payload),
            Err(error) => {
                let service = plan.calls[index].key.to_string();
                cx.count(self.failed);
                warn!("a call to {service} failed: {error}");
                cx.publish_call(self.errors, id, &CallError { service, error });
            }
        }
    }

    /// Errors for the queries that are due by `limit`.
    pub fn expire(&mut self, cx: &mut Context, limit: Time) -> Vec<Outbound> {
        let due = self.open.extract_if(.., |_, (.., deadline)| *deadline <= limit);
        let refuse = |(_, (index, query, _))| {
            Outbound::Reply(
                index,
                query,
                Err("nothing in the broker's table replied in time".into()),
            )
        };
        let errors: Vec<Outbound> = due.map(refuse).collect();
        cx.add(self.unanswered, errors.len() as u64);
        if let Some(next) = self.open.values().map(|(.., deadline)| *deadline).min() {
            cx.at(self.timeout, next);
        }
        errors
    }
}
