//! Requests and replies as zenoh queries, on the session's side.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{CallId, Result};
use zenoh::bytes::{Encoding, ZBytes};
use zenoh::qos::CongestionControl;
use zenoh::query::{ConsolidationMode, Query, Reply};
use zenoh::sample::Locality;
use zenoh::{Session, Wait};

use crate::plan::{Exchange, Plan};
use crate::traffic::{Asked, Inbound, MAX_OPEN, Remote};

/// A call under way. It ends in exactly one [`Inbound::Reply`]: zenoh drops it when the query is over.
struct Pending {
    remote: Remote,
    index: usize,
    id: Option<CallId>,
    answered: AtomicBool,
}

impl Pending {
    fn answer(&self, outcome: Result<Vec<u8>, String>) {
        if !self.answered.swap(true, Ordering::Relaxed) {
            self.remote.deliver(Inbound::Reply(self.index, self.id, outcome));
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.answer(Err("nothing that can be reached serves this key".into()));
    }
}

pub(crate) fn call(
    session: &Session,
    plan: &Arc<Plan>,
    remote: &Remote,
    (index, id): (usize, Option<CallId>),
    payload: Vec<u8>,
) -> Result {
    let (own, shared) = (&plan.calls[index], plan.clone());
    let pending = Pending { remote: remote.clone(), index, id, answered: AtomicBool::new(false) };
    let on_reply = move |reply: Reply| {
        pending.answer(match reply.result() {
            Ok(sample) => shared.calls[index].response.accept(sample.encoding(), sample.payload()),
            Err(error) => Err(String::from_utf8_lossy(&error.payload().to_bytes())
                .chars()
                .take(1000)
                .collect()),
        });
    };
    let get = session.get(&own.key).payload(payload).encoding(own.request.encoding.clone());
    get.timeout(own.timeout)
        .consolidation(ConsolidationMode::None)
        .congestion_control(CongestionControl::Drop)
        .callback(on_reply)
        .wait()
}

pub(crate) fn serve(session: &Session, plan: &Arc<Plan>, remote: &Remote, index: usize) -> Result {
    let (shared, remote) = (plan.clone(), remote.clone());
    let on_query = move |query: Query| {
        let own = &shared.services[index];
        // A program that browses with wildcards must not set every service off.
        if *query.key_expr() != own.key {
            return;
        }
        let encoding = query.encoding().unwrap_or(&Encoding::ZENOH_BYTES);
        let request = match Arc::strong_count(&shared.seats) > MAX_OPEN {
            true => Err(format!("{MAX_OPEN} queries are open already")),
            false => own.request.accept(encoding, query.payload().unwrap_or(&ZBytes::new())),
        };
        match request {
            Ok(payload) => remote.deliver(Inbound::Request(
                index,
                Asked { query, _seat: shared.seats.clone() },
                payload,
            )),
            Err(why) => {
                remote.add(shared.refused, 1);
                warn!("refused a query on {}: {why}", own.key);
                // If the asker has gone, there is no one to tell.
                let _ = reply(own, &query, Err(why));
            }
        }
    };
    session
        .declare_queryable(&plan.services[index].key)
        .allowed_origin(Locality::Remote)
        .callback(on_query)
        .background()
        .wait()
}

pub(crate) fn reply(own: &Exchange, query: &Query, outcome: Result<Vec<u8>, String>) -> Result {
    match outcome {
        Ok(payload) => {
            query.reply(&own.key, payload).encoding(own.response.encoding.clone()).wait()
        }
        Err(why) => query.reply_err(why).wait(),
    }
}
