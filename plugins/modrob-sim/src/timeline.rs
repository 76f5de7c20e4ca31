//! When each module gets to a request. No I/O.
//!
//! The firmware serves one request at a time. In a structure discovery it listens on its ports,
//! sends its own ID after [`WINDOW`], and replies once it has heard every neighbour, or after
//! [`STALL`]. So a module that enters too late for a neighbour's ID, or whose neighbour never
//! enters, is stalled until the neighbour sends again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

pub(crate) const WINDOW: Duration = Duration::from_millis(5);
const STALL: Duration = Duration::from_secs(5);
/// The most requests that wait for one module.
const MAX_WAITING: usize = 64;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub from: SocketAddr,
    pub bytes: Vec<u8>,
    pub broadcast: bool,
}

/// What a request needs before it is done.
pub(crate) enum Need {
    Time(Duration),
    /// To hear these neighbours.
    Neighbours(BTreeSet<u8>),
}

/// A request that a module is done with.
pub(crate) struct Served {
    pub module: u8,
    pub request: Request,
    pub began: Time,
    pub ended: Time,
    /// The neighbours that a discovery gave up on.
    pub unheard: BTreeSet<u8>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Busy {
    /// The first is being served.
    requests: VecDeque<Request>,
    began: Time,
    /// When it next does something by itself.
    due: Time,
    /// Whether that is to send its ID.
    sends_id: bool,
    unheard: BTreeSet<u8>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Timeline(BTreeMap<u8, Busy>);

impl Busy {
    fn new(requests: VecDeque<Request>, began: Time, need: Need) -> Self {
        let (time, sends_id, unheard) = match need {
            Need::Time(time) => (time, false, BTreeSet::new()),
            Need::Neighbours(neighbours) => (WINDOW, true, neighbours),
        };
        Self { requests, began, due: began + time, sends_id, unheard }
    }
}

impl Timeline {
    /// Returns whether the module had room for it.
    pub fn add(&mut self, module: u8, request: Request, need: Need, now: Time) -> bool {
        match self.0.get_mut(&module) {
            Some(busy) if busy.requests.len() > MAX_WAITING => return false,
            Some(busy) => busy.requests.push_back(request),
            None => drop(self.0.insert(module, Busy::new([request].into(), now, need))),
        }
        true
    }

    /// The module loses power.
    pub fn clear(&mut self, module: u8) {
        self.0.remove(&module);
    }

    pub fn next_due(&self) -> Option<Time> {
        self.0.values().map(|busy| busy.due).min()
    }

    /// The next request that is done by `now`. Each step happens at its own time, however late
    /// this is called.
    pub fn poll(&mut self, now: Time, need: impl Fn(u8, &Request) -> Need) -> Option<Served> {
        loop {
            // At one instant IDs are sent first, so that all who are listening hear them.
            let order = |(id, busy): (&u8, &Busy)| (busy.due, !busy.sends_id, *id);
            let (time, ends, module) = self.0.iter().map(order).min().filter(|n| n.0 <= now)?;
            if !ends {
                self.send_id(module, time);
                continue;
            }
            let Busy { mut requests, began, unheard, .. } = self.0.remove(&module)?;
            let request = requests.pop_front()?;
            if let Some(need) = requests.front().map(|next| need(module, next)) {
                self.0.insert(module, Busy::new(requests, time, need));
            }
            return Some(Served { module, request, began, ended: time, unheard });
        }
    }

    fn send_id(&mut self, sender: u8, time: Time) {
        for (id, busy) in &mut self.0 {
            if *id == sender {
                (busy.sends_id, busy.due) = (false, busy.began + STALL);
            }
            let changed = busy.unheard.remove(&sender) || *id == sender;
            if changed && !busy.sends_id && busy.unheard.is_empty() {
                busy.due = time;
            }
        }
    }
}
