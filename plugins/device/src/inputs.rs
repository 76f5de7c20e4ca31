//! From the inputs, and from the table's own frames, to the link.

use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{
    self as sdk, Context, Counter, Input, Message, MessageType, Setup, Timer,
};

use crate::config::AtStop;
use crate::layout::{Layout, Misfit, Record};
use crate::link::Link;
use crate::wire::Wire;
use crate::{Config, Frame, view};

pub(crate) struct Inputs {
    /// The last is `tx`, which has no layout.
    pub all: Vec<(String, Option<Layout>, Input)>,
    /// These hold bytes as they go on the wire.
    greeting: Vec<Vec<u8>>,
    zeros: Vec<Vec<u8>>,
    polls: Vec<Poll>,
    /// While the link is behind, messages wait in their routes, under the table's policy.
    paused: bool,
    record: Record,
    frame: Vec<u8>,
    scratch: Vec<u8>,
    sent: Counter,
    refused: Counter,
    pub dropped: Counter,
}

struct Poll {
    bytes: Vec<u8>,
    period: Duration,
    timer: Timer,
    /// It waits for the link to catch up.
    due: bool,
}

impl Inputs {
    pub fn new(
        config: &Config,
        wire: &Wire,
        types: &mut Vec<MessageType>,
        setup: &mut Setup,
    ) -> Self {
        let emit = |setup: &mut Setup, setting: &str, frame: Result<Vec<u8>, String>| {
            let bytes = frame.and_then(|mut frame| {
                Ok(wire.emit(&mut frame, &mut Vec::new()).map(|()| frame)?)
            });
            bytes
                .map_err(|why| {
                    setup.error(setting, format!("this frame cannot be sent: {why}"), "")
                })
                .ok()
        };
        let (mut all, mut zeros, mut greeting, mut polls) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (port, own) in &config.send {
            let setting = format!("send.{port}");
            let Some(layout) = Layout::new(setup, &setting, port, own, types) else { continue };
            if own.at_stop == Some(AtStop::Zero) {
                let mut frame = Vec::new();
                let zero = layout.encode(&[], &mut Record::default(), &mut frame);
                let zero = zero.map(|()| frame).map_err(|misfit| layout.explain(misfit));
                zeros.extend(emit(setup, &format!("{setting}.at_stop"), zero));
            }
            let input = declare(setup, port, own.at_stop, &layout.message_type);
            all.push((port.clone(), Some(layout), input));
        }
        // Raw frames can command whatever a layout can.
        let moves = config.send.values().any(|own| own.at_stop.is_some());
        let tx = declare(setup, "tx", moves.then_some(AtStop::Hold), &MessageType::of::<Frame>());
        all.push(("tx".into(), None, tx));
        for (at, frame) in config.on_connect.iter().enumerate() {
            greeting.extend(emit(setup, &format!("on_connect.{at}"), Ok(frame.to_vec())));
        }
        for (at, poll) in config.poll.iter().enumerate() {
            let period = Duration::from_millis(poll.every_ms.get().into());
            let bytes = emit(setup, &format!("poll.{at}.frame"), Ok(poll.frame.to_vec()));
            let timer = setup.timer(&format!("poll {at}"));
            polls.extend(bytes.map(|bytes| Poll { bytes, period, timer, due: false }));
        }
        Self {
            all,
            greeting,
            zeros,
            polls,
            paused: false,
            record: Record::default(),
            frame: Vec::new(),
            scratch: Vec::new(),
            sent: setup.counter("sent"),
            refused: setup.counter("refused"),
            dropped: setup.counter("dropped"),
        }
    }

    pub fn start(&self, cx: &mut Context) {
        self.polls.iter().for_each(|poll| cx.every(poll.timer, poll.period));
    }

    #[inline]
    pub fn on_message(
        &mut self,
        cx: &mut Context,
        message: &Message,
        wire: &Wire,
        link: &mut Link,
    ) {
        let Some((port, layout, _)) = self.all.iter().find(|(.., input)| message.port() == *input)
        else {
            return;
        };
        let built = match layout {
            Some(layout) => layout.encode(message.payload(), &mut self.record, &mut self.frame),
            None => view::decode(message.payload())
                .map(|data| data.clone_into(&mut self.frame))
                .or(Err(Misfit::Broken)),
        };
        let why = match (built, layout) {
            (Err(misfit @ (Misfit::Count | Misfit::Leaf(_))), Some(layout)) => {
                layout.explain(misfit)
            }
            (Err(_), _) => return cx.malformed(port, sdk::protobuf::Broken),
            (Ok(()), _) => match wire.emit(&mut self.frame, &mut self.scratch) {
                Ok(()) => return self.send(cx, link, &self.frame),
                Err(why) => why.into(),
            },
        };
        cx.count(self.refused);
        warn!("refused a message on `{port}`: {why}");
    }

    /// For a link that has come up. A device that was away at the stop has yet to hear of it.
    pub fn greet(&self, cx: &mut Context, link: &mut Link) {
        self.greeting.iter().for_each(|bytes| self.send(cx, link, bytes));
        if cx.is_latched() {
            self.send_zeros(cx, link);
        }
    }

    pub fn send_zeros(&self, cx: &mut Context, link: &mut Link) {
        self.zeros.iter().for_each(|bytes| self.send(cx, link, bytes));
    }

    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        let poll = self.polls.iter_mut().find(|poll| poll.timer == timer);
        if poll.is_some_and(|poll| std::mem::replace(&mut poll.due, true)) {
            cx.count(self.dropped);
        }
    }

    /// Sends the polls that are due, and pauses the inputs for as long as the link is behind.
    #[inline]
    pub fn throttle(&mut self, cx: &mut Context, link: &mut Link) {
        while let Some(at) = self.polls.iter().position(|poll| poll.due)
            && !link.is_busy(cx)
        {
            self.polls[at].due = false;
            self.send(cx, link, &self.polls[at].bytes);
        }
        let busy = link.is_busy(cx);
        if std::mem::replace(&mut self.paused, busy) != busy {
            self.all.iter().for_each(|(.., input)| cx.set_paused(*input, busy));
        }
    }

    #[inline]
    fn send(&self, cx: &mut Context, link: &mut Link, bytes: &[u8]) {
        let counter = if link.send(cx, bytes) { self.sent } else { self.dropped };
        cx.count(counter);
    }
}

fn declare(setup: &mut Setup, port: &str, at_stop: Option<AtStop>, of: &MessageType) -> Input {
    match at_stop {
        Some(AtStop::Zero) => setup.port(port).motion(sdk::AtStop::Zero),
        Some(AtStop::Hold) => setup.port(port).motion(sdk::AtStop::Hold),
        None => setup.port(port),
    }
    .raw_input(of)
}
