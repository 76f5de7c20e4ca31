//! A phone's visit: what its frames mean, and what the rest of the robot is told.

use std::net::{IpAddr, TcpStream};
use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::std_msgs::{Bool, Empty};
use robot_broker_plugin::{
    CallId, Context, Counter, Input, Message, MessageType, Output, Setup, Stream, Time, Timer,
};
use serde::{Deserialize, Serialize};

use crate::android::{self, Command, Inputs};
use crate::controls::{Controls, is_off_centre};
use crate::layout::{Flaw, Layout};
use crate::mappings::Mappings;
use crate::{Config, wire};

/// How often `connected` is said again while commands come. A replay may have said otherwise in
/// this instance's name, and a mux would then ignore the phone for good.
const REMINDER: Duration = Duration::from_secs(1);

pub(crate) type Client = Stream<TcpStream>;

/// What is known of the connected phone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Visit {
    pub address: IpAddr,
    layout: Layout,
    /// Its latest good command.
    values: Vec<f32>,
    asked: Option<CallId>,
}

impl Visit {
    /// For a checkpoint, whose controls may be anywhere by now.
    pub fn forget_values(&mut self) {
        self.values.clear();
    }

    pub fn has_asked(&self) -> bool {
        self.asked.is_some()
    }

    /// Whether the phone says nothing because it waits for its inputs, as the app does.
    pub fn is_waiting(&self) -> bool {
        self.asked.is_some() && self.values.is_empty()
    }
}

pub(crate) struct Session {
    pub visit: Option<Visit>,
    pub configured: Layout,
    pub controls: Controls,
    /// Whether the checkpoint is out of date.
    pub changed: bool,
    pub next_reminder: Time,
    pub ask: Output<Empty>,
    pub ask_routed: bool,
    pub ask_timer: Timer,
    pub ask_errors: Input,
    ask_timeout: Duration,
    answer: Input<Inputs>,
    mappings: Mappings,
    centre_on_disconnect: bool,
    command: Output<Command>,
    at_stop: Output<Command>,
    session: Output<android::Session>,
    connected: Output<Bool>,
    commands: Counter,
    bad_frames: Counter,
    too_few: Counter,
    not_finite: Counter,
    out_of_range: Counter,
    unknown_type: Counter,
    unsent: Counter,
    unanswered: Counter,
}

impl Session {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let configured = Layout::new(&config.controls());
        let report = |(at, why)| setup.error(&format!("inputs.{at}"), why, "");
        Self {
            visit: None,
            configured: configured.map_err(report).unwrap_or_default(),
            controls: Controls::new(config),
            changed: false,
            command: setup.output("command"),
            at_stop: setup.output("at_stop"),
            session: setup.output("session"),
            connected: setup.port("connected").retained().output(),
            next_reminder: Time::default(),
            ask: setup.output("ask_inputs"),
            ask_routed: false,
            ask_timer: setup.timer("ask"),
            ask_errors: setup.port("ask_errors").raw_input(&MessageType::ANY),
            ask_timeout: config.ask_timeout(),
            answer: setup.input("inputs"),
            mappings: Mappings::new(config, setup),
            centre_on_disconnect: config.centre_on_disconnect,
            commands: setup.counter("commands"),
            bad_frames: setup.counter("bad_frames"),
            too_few: setup.counter("too_few_values"),
            not_finite: setup.counter("not_finite"),
            out_of_range: setup.counter("out_of_range"),
            unknown_type: setup.counter("unknown_type"),
            unsent: setup.counter("unsent"),
            unanswered: setup.counter("unanswered"),
        }
    }

    pub fn begin(&mut self, cx: &mut Context, address: IpAddr) {
        self.visit = Some(Visit {
            address,
            layout: self.configured.clone(),
            values: Vec::new(),
            asked: None,
        });
        self.controls.reset();
        self.next_reminder = cx.now() + REMINDER;
        cx.publish(self.connected, &Bool { data: true });
        cx.publish(
            self.session,
            &android::Session { connected: true, address: address.to_string() },
        );
    }

    /// The phone is still there. Its last command before the crash must not stay in force.
    pub fn go_on_after_crash(&mut self, cx: &mut Context) {
        cx.publish(self.connected, &Bool { data: true });
        let centred =
            self.visit.as_ref().and_then(|it| self.controls.centred(&it.layout, &it.values));
        if let Some(centred) = centred.filter(|_| self.centre_on_disconnect) {
            cx.publish(self.command, &centred);
        }
    }

    /// Says that no phone is connected, and that one has left if it has.
    pub fn end(&mut self, cx: &mut Context, crashed: bool) {
        cx.publish(self.connected, &Bool { data: false });
        cx.cancel(self.ask_timer);
        if crashed && cx.is_latched() {
            // The stop may have come while the instance was down, and the controls are known only now.
            self.on_latch(cx, true);
        }
        let Some(Visit { address, layout, values, .. }) = self.visit.take() else { return };
        // With no values, as after a crash, the analogs may be anywhere.
        let may_drive = is_off_centre(&layout, &values) || (crashed && values.is_empty());
        if let Some(centred) = self.controls.centred(&layout, &values)
            && may_drive
            && self.centre_on_disconnect
        {
            cx.publish(self.command, &centred);
        }
        cx.publish(
            self.session,
            &android::Session { connected: false, address: address.to_string() },
        );
    }

    pub fn on_latch(&mut self, cx: &mut Context, latched: bool) {
        self.controls.on_latch();
        let visit = self.visit.as_ref().filter(|_| latched);
        if let Some(centred) = visit.and_then(|it| self.controls.centred(&it.layout, &it.values)) {
            cx.publish(self.at_stop, &centred);
        }
    }

    /// Whether `message` is about the request for inputs that is open.
    pub fn awaits(&self, message: &Message) -> bool {
        let asked = self.visit.as_ref().and_then(|visit| visit.asked);
        asked.is_some() && asked == message.call()
    }

    /// Handles the whole frames that the client has sent, and returns whether there were any.
    pub fn digest(&mut self, cx: &mut Context, client: &mut Client) -> bool {
        let (mut unread, arrival) = (std::mem::take(client.unread_mut()), client.arrival());
        let mut rest = unread.as_slice();
        while let Some((frame_type, payload)) = wire::split_frame(&mut rest) {
            match frame_type {
                wire::COMMAND => self.take_command(cx, payload, arrival),
                wire::INPUTS_REQUEST => self.take_request(cx, client),
                _ => self.take_other(cx, frame_type, payload, arrival),
            }
        }
        let used = unread.len() - rest.len();
        unread.drain(..used);
        *client.unread_mut() = unread;
        used > 0
    }

    pub fn on_message(&mut self, cx: &mut Context, message: &Message, client: Option<&mut Client>) {
        let Some(client) = client else { return cx.count(self.unsent) };
        if let Some(inputs) = self.answer.read(cx, message) {
            return self.take_answer(cx, &inputs, message.call(), client);
        }
        match self.mappings.encode(message) {
            Some(Ok(frame)) => self.send(cx, client, &frame),
            Some(Err(why)) => cx.malformed("frame for the phone", why),
            None => {}
        }
    }

    /// No answer has come. Falls back on the config, and returns false if that has no inputs.
    pub fn give_up_asking(&mut self, cx: &mut Context, client: &mut Client) -> bool {
        cx.count(self.unanswered);
        warn!("`ask_inputs` failed, or got no usable answer within {:?}", self.ask_timeout);
        let usable = !self.configured.is_empty();
        if usable {
            self.show(cx, client, self.configured.clone());
        }
        usable
    }

    fn take_command(&mut self, cx: &mut Context, payload: &[u8], arrival: Time) {
        let Some(Visit { layout, values, .. }) = &mut self.visit else { return };
        let (counter, why) = match layout.read(payload, values) {
            Ok(()) => {
                if cx.now() >= self.next_reminder {
                    self.next_reminder = cx.now() + REMINDER;
                    cx.publish(self.connected, &Bool { data: true });
                }
                let (command, changed) = self.controls.command(layout, values, cx.is_latched());
                cx.publish_at(self.command, arrival, command);
                self.changed |= changed;
                return cx.count(self.commands);
            }
            Err(Flaw::Malformed) => (self.bad_frames, "it is shorter than it claims"),
            Err(Flaw::TooFew) => (self.too_few, "it has fewer values than the inputs give"),
            Err(Flaw::NotFinite) => (self.not_finite, "it holds NaN or infinity"),
            Err(Flaw::OutOfRange) => (self.out_of_range, "it holds a value beyond -1 to 1"),
        };
        cx.count(counter);
        warn!("dropped a command: {why}");
    }

    fn take_request(&mut self, cx: &mut Context, client: &mut Client) {
        match &mut self.visit {
            Some(Visit { asked: asked @ None, .. }) if self.ask_routed => {
                *asked = Some(cx.new_call());
                cx.publish_call(self.ask, *asked, &Empty {});
                cx.after(self.ask_timer, self.ask_timeout);
            }
            // One answer serves all the requests that come while it is awaited.
            Some(Visit { asked: Some(_), .. }) => cx.count(self.unsent),
            Some(visit) if visit.layout != self.configured => {
                self.show(cx, client, self.configured.clone())
            }
            _ => self.send(cx, client, &self.configured.frame),
        }
    }

    fn take_answer(
        &mut self,
        cx: &mut Context,
        inputs: &Inputs,
        call: Option<CallId>,
        client: &mut Client,
    ) {
        let asked = self.visit.as_ref().and_then(|visit| visit.asked);
        if asked.is_none() || (call.is_some() && call != asked) {
            return cx.count(self.unsent);
        }
        match Layout::new(inputs) {
            Ok(layout) => self.show(cx, client, layout),
            Err((_, why)) => cx.malformed("list of inputs", why),
        }
    }

    fn show(&mut self, cx: &mut Context, client: &mut Client, layout: Layout) {
        self.send(cx, client, &layout.frame);
        cx.cancel(self.ask_timer);
        if let Some(visit) = &mut self.visit {
            if visit.layout != layout {
                visit.values.clear();
                self.controls.reset();
                self.changed = true;
            }
            (visit.layout, visit.asked) = (layout, None);
        }
    }

    fn take_other(&mut self, cx: &mut Context, frame_type: u8, payload: &[u8], arrival: Time) {
        match self.mappings.decode(frame_type, payload) {
            Some(Ok((output, protobuf))) => {
                _ = cx.publish_bytes_at(output, None, arrival, &protobuf)
            }
            Some(Err(why)) => {
                cx.count(self.bad_frames);
                warn!("dropped a frame of type {frame_type}: {why}");
            }
            None => {
                cx.count(self.unknown_type);
                warn!("dropped a frame of the unknown type {frame_type}");
            }
        }
    }

    fn send(&self, cx: &mut Context, client: &mut Client, frame: &[u8]) {
        if !client.queue(frame) {
            cx.count(self.unsent);
            warn!("dropped a frame for a client that does not read");
        }
    }
}
