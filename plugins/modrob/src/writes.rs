//! Writes, and what the robot's stop does to them.
//!
//! A stalled module would carry a write out up to 5 s late. So a write waits while its module is in
//! a discovery, and is refused if the module has not come out of it.

use std::collections::{BTreeMap, VecDeque};

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{CallId, Context, Output};
use serde::{Deserialize, Serialize};

use crate::Written;
use crate::client::Client;

const MAX_WAITING: usize = 1024;

/// A module and a device.
pub(crate) type Target = (u32, u32);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub call: Option<CallId>,
    pub target: Target,
    pub data: Vec<u8>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Writes {
    waiting: VecDeque<Request>,
    /// What the stop has sent to each actuator, and whether that is yet to be written again. The
    /// broker sends it anew to the next instance.
    #[serde(skip)]
    stops: BTreeMap<Target, (Vec<u8>, bool)>,
}

impl Writes {
    pub fn take(
        &mut self,
        cx: &mut Context,
        client: &mut Client,
        written: Output<Written>,
        request: Request,
    ) {
        if cx.is_latched() {
            // Only the stop's own message gets here, and late is better than never for that.
            let sent = client.write(cx, request.target, &request.data);
            self.stops.insert(request.target, (request.data.clone(), sent.is_err()));
            answer(cx, written, request, sent);
        } else if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back(request);
            self.flush(cx, client, written);
        } else {
            let refusal = client.refuse(cx, format!("{MAX_WAITING} writes wait for a discovery"));
            answer(cx, written, request, refusal);
        }
    }

    /// Sends or refuses what need not wait any longer.
    pub fn flush(&mut self, cx: &mut Context, client: &mut Client, written: Output<Written>) {
        for request in std::mem::take(&mut self.waiting) {
            let module = request.target.0;
            if client.awaits_structure(module) {
                self.waiting.push_back(request);
                continue;
            }
            let sent = if client.progress.roster.has_missed(module) {
                let why = format!("module {module} has missed a discovery, and may be stalled");
                client.refuse(cx, why)
            } else {
                client.write(cx, request.target, &request.data)
            };
            answer(cx, written, request, sent);
        }
        for (&(module, device), (data, owed)) in self.stops.iter_mut().filter(|(_, stop)| stop.1) {
            if client.progress.roster.check_write(module, device, data.len()).is_ok() {
                *owed = false;
                // A failure is counted, and the next discovery brings another try.
                let _ = client.write(cx, (module, device), data);
            }
        }
    }

    /// A write may be lost, so each stop is sent again.
    pub fn repeat_stops(&mut self) {
        self.stops.values_mut().for_each(|(_, owed)| *owed = true);
    }

    /// Refuses the writes that wait, and forgets the stops.
    pub fn clear(
        &mut self,
        cx: &mut Context,
        client: &Client,
        written: Output<Written>,
        why: &str,
    ) {
        self.stops.clear();
        for request in self.waiting.drain(..) {
            let refusal = client.refuse(cx, why.to_owned());
            answer(cx, written, request, refusal);
        }
    }
}

fn answer(cx: &mut Context, written: Output<Written>, request: Request, sent: Result<(), String>) {
    let error = sent.inspect_err(|why| warn!("did not send a write: {why}")).err();
    let (error, (module, device)) = (error.unwrap_or_default(), request.target);
    cx.publish_call(written, request.call, &Written { error, module, device });
}
