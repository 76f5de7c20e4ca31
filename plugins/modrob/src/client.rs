//! The protocol: discoveries, requests in flight, retries, and which datagram answers what.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{CallId, Context, Counter, Setup, Time};
use serde::{Deserialize, Serialize};

use crate::lane::{Asker, Flight, Lane, MAX_WAITING, Question};
use crate::pacing::{Gate, Outlook, Pacing};
use crate::roster::{Known, Roster};
use crate::sockets::{Serial, Sockets};
use crate::wire::{self, Structure};
use crate::{Config, Read, Reading, Subnet};

/// Datagrams read from one socket in one go: one from every module.
const BURST: usize = 256;

/// What crosses a swap.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub roster: Roster,
    pub sockets: Sockets,
    lanes: BTreeMap<u8, Lane>,
    round: Option<Round>,
    /// The socket and the time of the latest broadcast, whose replies may come after its round.
    #[serde(default)]
    broadcast: Option<(Serial, Time)>,
    #[serde(default)]
    pub pacing: Pacing,
}

/// A broadcast whose answers are being collected.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Round {
    socket: Option<Serial>,
    deadline: Time,
}

pub(crate) struct Client {
    pub config: Config,
    pub progress: Progress,
    /// Reads that have ended, for the plugin to publish. One that was answered has the arrival.
    pub readings: Vec<(Asker, Reading, Option<Time>)>,
    /// Why the last broadcast could not be sent.
    pub unreachable: Option<String>,
    gate: Gate,
    /// When the gate may change by itself.
    gate_due: Option<Time>,
    counters: Counters,
}

struct Counters {
    retries: Counter,
    timeouts: Counter,
    refused: Counter,
    send_errors: Counter,
    bad: Counter,
    doubled: Counter,
    late: Counter,
    strangers: Counter,
    stalls: Counter,
}

impl Client {
    pub fn new(config: Config, setup: &mut Setup) -> Self {
        let progress = Progress {
            roster: Roster::default(),
            sockets: Sockets::new(config.subnet, config.port),
            lanes: BTreeMap::new(),
            round: None,
            broadcast: None,
            pacing: Pacing::default(),
        };
        let counters = Counters {
            retries: setup.counter("retries"),
            timeouts: setup.counter("timeouts"),
            refused: setup.counter("refused"),
            send_errors: setup.counter("send_errors"),
            bad: setup.counter("bad_replies"),
            doubled: setup.counter("doubled_replies"),
            late: setup.counter("late_replies"),
            strangers: setup.counter("stranger_replies"),
            stalls: setup.counter("suspected_stalls"),
        };
        let (gate, gate_due) = (Gate::Open, None);
        Self { config, progress, readings: Vec::new(), unreachable: None, gate, gate_due, counters }
    }

    /// Carries on from `earlier`, unless that was about another network.
    pub fn restore(&mut self, earlier: Progress) {
        let earlier = std::mem::replace(&mut self.progress, earlier);
        let sockets = &self.progress.sockets;
        if (sockets.subnet, sockets.port) != (self.config.subnet, self.config.port) {
            self.abandon("a reload changed `subnet` or `port`");
            self.progress = earlier;
        }
    }

    /// Fails every read.
    pub fn abandon(&mut self, why: &str) {
        let modules: Vec<u8> = self.progress.lanes.keys().copied().collect();
        modules.into_iter().for_each(|module| self.abandon_module(module, why));
    }

    /// Answers a read that is in no lane.
    pub fn fail_call(&mut self, call: Option<CallId>, why: &str) {
        let reading = Reading { error: why.into(), ..Reading::default() };
        self.readings.push((Asker::Caller(call), reading, None));
    }

    /// The call ids of the reads that are open.
    pub fn owed(&self) -> Vec<CallId> {
        self.progress.lanes.values().flat_map(Lane::calls).collect()
    }

    pub fn is_discovering(&self) -> bool {
        self.progress.round.is_some()
    }

    /// Whether `module` has yet to reply to the discovery in progress.
    pub fn awaits_structure(&self, module: u32) -> bool {
        let Progress { round, sockets, roster, .. } = &self.progress;
        let channel = round.and_then(|round| sockets.channels.get(&round.socket?));
        let known = u8::try_from(module).ok().filter(|id| roster.modules.contains_key(id));
        channel.zip(known).is_some_and(|(channel, id)| !channel.answered.contains(&id))
    }

    /// Begins a discovery if one is `wanted` and can stall no module, and sends the requests that
    /// need not wait for it. Returns whether one has begun.
    pub fn pace(&mut self, cx: &mut Context, wanted: bool) -> bool {
        let (now, patience) = (cx.now(), 2 * self.config.timeout());
        let Progress { roster, lanes, round, pacing, .. } = &mut self.progress;
        (self.gate, self.gate_due) = if wanted && round.is_none() {
            let flights = lanes.iter().filter_map(|(module, lane)| {
                outlook(roster.modules.get(module)?, lane.in_flight()?, now)
            });
            pacing.want(now, patience, flights)
        } else {
            (Gate::Open, None)
        };
        let begins = self.gate == Gate::Broadcast;
        if begins {
            self.gate = Gate::Open;
            self.discover(cx);
        }
        let lanes = self.progress.lanes.iter().filter(|(_, lane)| lane.in_flight().is_none());
        let free = lanes.map(|(module, _)| *module).filter(|module| self.may_ask(*module));
        for module in free.collect::<Vec<_>>() {
            let held = self.progress.lanes.get_mut(&module).and_then(|lane| lane.flight.take());
            if let Some(Flight { question, attempts, fault, .. }) = held {
                self.launch(cx, module, question, attempts, fault);
            }
            self.advance(cx, module);
        }
        begins
    }

    /// A request that overtook the broadcast would make its module late, so it waits for the reply.
    fn may_ask(&self, module: u8) -> bool {
        let silent = || self.progress.roster.modules.get(&module).is_some_and(Known::is_silent);
        match self.gate {
            Gate::Open => !self.awaits_structure(module.into()),
            Gate::ClosedToSilent => !silent(),
            Gate::Closed | Gate::Broadcast => false,
        }
    }

    fn discover(&mut self, cx: &mut Context) {
        let sent = self.progress.sockets.ask(cx, Subnet::BROADCAST, &wire::STRUCTURE);
        self.unreachable = sent.as_ref().err().map(|error| {
            cx.count(self.counters.send_errors);
            format!("cannot broadcast to {}: {error}", self.config.subnet)
        });
        let deadline = cx.now() + self.config.timeout();
        let socket = sent.ok();
        self.progress.round = Some(Round { socket, deadline });
        self.progress.broadcast = socket.map(|socket| (socket, cx.now()));
    }

    /// Whether the sensor `name` still waits for its last reading.
    pub fn is_polling(&self, name: &str, module: u8, device: u8) -> bool {
        let question = Question::Read { device, asker: Asker::Sensor(name.to_owned()) };
        self.progress.lanes.get(&module).is_some_and(|lane| lane.holds(&question))
    }

    pub fn read(&mut self, cx: &mut Context, read: Read, asker: Asker) {
        let error = match self.progress.roster.check_read(read.module, read.device) {
            Err(refusal) => refusal.to_string(),
            Ok(_) => {
                let (module, device) = (read.module as u8, read.device as u8);
                let lane = self.progress.lanes.entry(module).or_default();
                if lane.waiting.len() < MAX_WAITING {
                    lane.waiting.push_back(Question::Read { device, asker });
                    return self.advance(cx, module);
                }
                format!("{MAX_WAITING} reads already wait for module {module}")
            }
        };
        cx.count(self.counters.refused);
        let Read { module, device } = read;
        self.readings.push((asker, Reading { module, device, error, data: Vec::new() }, None));
    }

    /// Counts a write that is not sent.
    pub fn refuse(&self, cx: &mut Context, why: String) -> Result<(), String> {
        cx.count(self.counters.refused);
        Err(why)
    }

    /// Sends a write at once. It has no reply to confuse, and a command must not go stale behind
    /// a slow read.
    pub fn write(
        &mut self,
        cx: &mut Context,
        (module, device): (u32, u32),
        data: &[u8],
    ) -> Result<(), String> {
        let checked = self.progress.roster.check_write(module, device, data.len());
        checked.inspect_err(|_| cx.count(self.counters.refused)).map_err(|why| why.to_string())?;
        let sent = self.progress.sockets.tell(cx, module as u8, &wire::write(device as u8, data));
        sent.map_err(|error| {
            cx.count(self.counters.send_errors);
            format!("cannot send to module {module}: {error}")
        })
    }

    pub fn receive(&mut self, cx: &mut Context, serial: Serial) {
        let mut buffer = [0; wire::MAX_PACKET + 1];
        for left in (0..BURST).rev() {
            let Some(socket) = self.progress.sockets.socket(serial) else { return };
            let Ok((length, sender)) = socket.recv_from(&mut buffer) else { return };
            if left == 0 {
                cx.again(socket);
            }
            let arrival = cx.arrival(socket);
            if let Err((counter, why)) = self.accept(cx, serial, sender, &buffer[..length], arrival)
            {
                cx.count(counter);
                warn!("ignored a reply from {sender}: {why}");
            }
        }
    }

    /// Retries or fails what is overdue. Returns whether that ended a discovery.
    pub fn expire(&mut self, cx: &mut Context) -> bool {
        let now = cx.now();
        // An answer that came while the loop was busy, or during a swap, is not late.
        let overdue = self.awaited().filter(|(_, deadline)| *deadline <= now);
        for serial in overdue.filter_map(|(serial, _)| serial).collect::<Vec<_>>() {
            self.receive(cx, serial);
        }
        let round = self.progress.round.take_if(|round| round.deadline <= now);
        if let Some(round) = round {
            let Progress { roster, sockets, broadcast, pacing, .. } = &mut self.progress;
            let channel = round.socket.and_then(|serial| sockets.channels.get(&serial));
            let heard = |id| channel.is_some_and(|channel| channel.answered.contains(&id));
            if let Some((_, sent)) = *broadcast {
                let doubtful = roster.may_hide_a_stall(heard);
                cx.add(self.counters.stalls, doubtful.into());
                pacing.end_discovery(sent, doubtful);
            }
            for module in roster.close_round(heard, self.config.misses) {
                self.abandon_module(module, &format!("module {module} has left"));
            }
        }
        let flights = self.progress.lanes.iter_mut().filter_map(|(module, lane)| {
            Some((*module, lane.flight.take_if(|flight| !flight.held && flight.deadline <= now)?))
        });
        for (module, flight) in flights.collect::<Vec<_>>() {
            self.retry(cx, module, flight);
            self.advance(cx, module);
        }
        // An answer shows that a module which missed the discovery can be written to again.
        let Progress { roster, lanes, .. } = &mut self.progress;
        for (module, _) in roster.modules.iter().filter(|(_, known)| known.missed > 0) {
            lanes.entry(*module).or_insert_with(Lane::asking_devices);
        }
        round.is_some()
    }

    /// Closes spent sockets, and returns when [`Client::expire`] is next due.
    pub fn tidy(&mut self, cx: &mut Context) -> Option<Time> {
        let Progress { broadcast, pacing, .. } = &self.progress;
        let late = broadcast.filter(|_| pacing.may_be_stalled(cx.now())).map(|(serial, _)| serial);
        let busy = self.awaited().filter_map(|(serial, _)| serial).chain(late).collect();
        self.progress.sockets.retire(cx, &busy);
        self.awaited().map(|(_, deadline)| deadline).chain(self.gate_due).min()
    }

    fn awaited(&self) -> impl Iterator<Item = (Option<Serial>, Time)> {
        let flights = self.progress.lanes.values().filter_map(Lane::in_flight);
        let round = self.progress.round.map(|round| (round.socket, round.deadline));
        flights.map(|flight| (flight.socket, flight.deadline)).chain(round)
    }

    fn accept(
        &mut self,
        cx: &mut Context,
        serial: Serial,
        sender: SocketAddr,
        bytes: &[u8],
        arrival: Time,
    ) -> Result<(), (Counter, String)> {
        let Progress { roster, sockets, lanes, round, broadcast, pacing } = &mut self.progress;
        let asked = sockets.module_at(sender).zip(sockets.channels.get_mut(&serial));
        let Some((module, channel)) = asked.filter(|(id, channel)| channel.has_asked(*id)) else {
            return Err((self.counters.strangers, "nothing was asked of it".into()));
        };
        if channel.answered.contains(&module) {
            return Err((self.counters.doubled, "it has answered already".into()));
        }
        let bad = |error: wire::Error| (self.counters.bad, error.to_string());
        if round.is_some_and(|round| round.socket == Some(serial)) {
            roster.hear_structure(module, Structure::parse(bytes).map_err(bad)?);
            channel.answered.insert(module);
            lanes.entry(module).or_default().ask_devices();
            self.advance(cx, module);
            return Ok(());
        }
        roster.hear_from(module);
        let lane = lanes.get_mut(&module).and_then(|lane| lane.flight.as_mut());
        let Some(flight) = lane.filter(|flight| flight.socket == Some(serial)) else {
            // A late structure lists 0 for the neighbours that it gave up on, so it is not used.
            match *broadcast {
                Some((latest, sent)) if latest == serial => pacing.hear_late_structure(sent),
                _ if channel.is_broadcast() => pacing.hear_older_structure(cx.now()),
                _ => {
                    let delay = roster.modules.get(&module).map(Known::usual_delay);
                    pacing.hear_late_reply(cx.now() + delay.unwrap_or_default());
                }
            }
            return Err((self.counters.late, "it came after `timeout_ms`".to_owned()));
        };
        let mut reject = |error: wire::Error| {
            flight.fault = Some(format!("a reply was ignored because {error}"));
            bad(error)
        };
        let mut ask_again = false;
        match &flight.question {
            Question::Devices => {
                let list = wire::parse_devices(bytes).map_err(reject)?;
                ask_again = roster.modules.get_mut(&module).is_some_and(|m| m.hear_devices(list));
            }
            Question::Read { device, asker } => {
                let known = roster.modules.get_mut(&module);
                known.into_iter().for_each(|known| known.hear_reading(cx.now() - flight.sent));
                let (module, device) = (module.into(), (*device).into());
                let expected = roster.check_read(module, device).unwrap_or(0);
                if bytes.len() != usize::from(expected) {
                    return Err(reject(wire::Error::Data { found: bytes.len(), expected }));
                }
                let reading = Reading { module, device, data: bytes.into(), error: String::new() };
                self.readings.push((asker.clone(), reading, Some(arrival.max(flight.sent))));
            }
        }
        channel.answered.insert(module);
        let lane = lanes.entry(module).or_default();
        lane.flight = None;
        if ask_again {
            lane.ask_devices();
        }
        self.advance(cx, module);
        Ok(())
    }

    /// Sends the module's next request, if none is in flight.
    fn advance(&mut self, cx: &mut Context, module: u8) {
        while let Some(lane) = self.progress.lanes.get_mut(&module).filter(|l| l.flight.is_none()) {
            match lane.waiting.pop_front() {
                Some(question) => self.launch(cx, module, question, 1, None),
                None => drop(self.progress.lanes.remove(&module)),
            }
        }
    }

    fn launch(
        &mut self,
        cx: &mut Context,
        module: u8,
        question: Question,
        attempts: u32,
        mut fault: Option<String>,
    ) {
        let request = match question {
            Question::Devices => wire::DEVICES.to_vec(),
            // The module's devices may have changed while the read waited.
            Question::Read { device, .. } => {
                if let Err(why) = self.progress.roster.check_read(module.into(), device.into()) {
                    cx.count(self.counters.refused);
                    return self.fail(module, question, why.to_string());
                }
                wire::read(device)
            }
        };
        let (held, mut socket) = (!self.may_ask(module), None);
        if !held {
            let sent = self.progress.sockets.ask(cx, module, &request).inspect_err(|error| {
                cx.count(self.counters.send_errors);
                fault = Some(format!("sending failed: {error}"));
            });
            socket = sent.ok();
        }
        let (sent, deadline) = (cx.now(), cx.now() + self.config.timeout());
        let flight = Flight { question, socket, held, sent, deadline, attempts, fault };
        self.progress.lanes.entry(module).or_default().flight = Some(flight);
    }

    fn retry(&mut self, cx: &mut Context, module: u8, flight: Flight) {
        let Flight { question, attempts, fault, .. } = flight;
        let more = attempts <= self.config.retries;
        let Some(known) = self.progress.roster.modules.get_mut(&module) else {
            return self.fail(module, question, format!("module {module} has left"));
        };
        known.timed_out |= question != Question::Devices;
        if question == Question::Devices {
            // A list that is only being refreshed waits for the next discovery, so reads go on.
            if more && known.devices.is_none() {
                self.launch(cx, module, question, attempts + 1, fault);
            } else if fault.is_none() {
                known.hear_no_devices(self.config.misses);
            }
        } else if more {
            cx.count(self.counters.retries);
            self.launch(cx, module, question, attempts + 1, fault);
        } else {
            cx.count(self.counters.timeouts);
            let (wait, fault) = (self.config.timeout_ms, fault.map(|fault| format!("; {fault}")));
            let why = format!("module {module} did not answer in {attempts} × {wait} ms");
            self.fail(module, question, why + &fault.unwrap_or_default());
        }
    }

    fn abandon_module(&mut self, module: u8, why: &str) {
        for question in self.progress.lanes.remove(&module).unwrap_or_default().into_questions() {
            self.fail(module, question, why.to_owned());
        }
    }

    fn fail(&mut self, module: u8, question: Question, error: String) {
        if let Question::Read { device, asker } = question {
            let (module, device) = (module.into(), device.into());
            self.readings.push((asker, Reading { module, device, error, data: Vec::new() }, None));
        }
    }
}

/// `None` for a request that keeps no module busy.
fn outlook(known: &Known, flight: &Flight, now: Time) -> Option<Outlook> {
    let expected = flight.socket.map(|_| flight.sent + known.usual_delay())?;
    match flight.question {
        Question::Read { .. } if known.is_silent() => Some(Outlook::Silent),
        _ if now < expected && !known.is_silent() => Some(Outlook::By(expected)),
        Question::Read { .. } => Some(Outlook::Overdue),
        // A module lists its devices from memory, and one that has none never answers.
        Question::Devices => None,
    }
}
