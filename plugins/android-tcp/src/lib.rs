//! `android_tcp`: serves the OARK Android app, one phone at a time.

mod config;
mod controls;
mod layout;
mod mappings;
mod place;
mod session;
pub mod wire;

use std::fmt::Display;
use std::io::ErrorKind;
use std::net::{IpAddr, TcpListener, TcpStream};
use std::time::Duration;

pub use config::{Config, Control, Kind, Mapping};
use ipnet::IpNet;
use layout::Layout;
use place::{FrameEnds, bytes_read};
use robot_broker_plugin::log::{info, warn};
use robot_broker_plugin::net::Listener;
use robot_broker_plugin::{
    Buffers, Context, Counter, Message, Peers, Plugin, Port, Ready, Result, Saved, Setup, State,
    Time, Timer,
};
use serde::{Deserialize, Serialize};
use session::{Client, Session, Visit};

robot_broker_plugin::include_messages!();

const STATE_VERSION: u32 = 1;
/// The name under which the connection crosses a swap.
const CLIENT: &str = "client";
const ACCEPTS_PER_TURN: usize = 8;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// The plugin.
pub struct AndroidTcp {
    listener: Listener<TcpListener>,
    allowed: Option<Vec<IpNet>>,
    client: Option<Client>,
    session: Session,
    /// A swapped-out instance's buffers, until the start, if its client may stay.
    inherited: Option<Buffers>,
    crashed: bool,
    /// How many bytes have been read from the client, and how many of them were last used at once.
    progress: Option<FrameEnds>,
    /// What the checkpoint says.
    vouched: Option<FrameEnds>,
    idle_timeout: Duration,
    idle: Timer,
    accept_retry: Timer,
    connections: Counter,
    busy: Counter,
    not_allowed: Counter,
    idle_drops: Counter,
    resets: Counter,
    cut_frames: Counter,
}

#[derive(Serialize, Deserialize)]
struct Kept {
    visit: Option<Visit>,
    configured: Layout,
    buffers: Option<Buffers>,
    #[serde(default)]
    controls: controls::Memory,
    #[serde(default)]
    next_reminder: Time,
    #[serde(default)]
    frame_ends: Option<FrameEnds>,
}

impl Plugin for AndroidTcp {
    const NAME: &str = "android_tcp";
    const EXAMPLE: &str = r#"(listen: "127.0.0.1:0", inputs: [(name: "drive", kind: Analog)])"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        setup.require_positive("idle_timeout_ms", config.idle_timeout_ms);
        Ok(Self {
            listener: setup.tcp_listener("listen", &config.listen, "the Android app connects here"),
            allowed: config.allowed(setup),
            client: None,
            session: Session::new(&config, setup),
            inherited: None,
            crashed: false,
            progress: None,
            vouched: None,
            idle_timeout: Duration::from_millis(config.idle_timeout_ms.into()),
            idle: setup.timer("idle"),
            accept_retry: setup.timer("accept_retry"),
            connections: setup.counter("connections"),
            busy: setup.counter("busy"),
            not_allowed: setup.counter("not_allowed"),
            idle_drops: setup.counter("idle_drops"),
            resets: setup.counter("resets"),
            cut_frames: setup.counter("cut_frames"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        let Kept { visit, configured, buffers, controls, next_reminder, frame_ends } =
            saved.read(STATE_VERSION)?;
        // With other inputs the phone's values would mean something else, so it must connect anew.
        let stays = configured == self.session.configured
            && visit.as_ref().is_some_and(|visit| self.allows(visit.address));
        let buffers =
            if saved.is_live() { buffers } else { frame_ends.map(|_| Buffers::default()) };
        (self.inherited, self.vouched) = (buffers.filter(|_| stays), frame_ends);
        (self.session.visit, self.session.controls.memory) = (visit, controls);
        self.session.next_reminder = next_reminder;
        self.crashed = !saved.is_live();
        if self.crashed {
            self.session.visit.iter_mut().for_each(Visit::forget_values);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.listener.open(cx)?;
        if let Some(buffers) = self.inherited.take() {
            self.client = Client::find(cx, CLIENT, buffers)?;
        }
        self.find_progress();
        let between_frames =
            self.vouched.zip(self.progress).is_some_and(|(ends, now)| ends.include(now.read));
        if let Some(lost) = self.client.take_if(|_| self.crashed && !between_frames) {
            lost.close(cx);
        }
        if self.client.is_none() {
            self.session.end(cx, self.crashed);
        } else if self.crashed {
            self.session.go_on_after_crash(cx);
            self.expect_frames(cx);
        }
        self.remember(cx);
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if ready.is(&self.listener) {
            self.accept(cx);
        } else {
            self.read(cx, Some(ready));
        }
        self.flush(cx)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let was_waiting = self.is_waiting();
        if message.port() != self.session.ask_errors {
            self.session.on_message(cx, message, self.client.as_mut());
        } else if self.session.awaits(message) {
            self.give_up_asking(cx);
        }
        if was_waiting && self.client.is_some() {
            self.expect_frames(cx);
        }
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        self.session.on_latch(cx, latched);
        self.remember(cx);
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        if let Some(Err(error)) = self.client.as_mut().map(|client| client.write(cx)) {
            cx.count(self.resets);
            self.hang_up(cx, error);
        }
        let vouches =
            self.vouched.zip(self.progress).is_some_and(|(ends, now)| ends.include(now.read));
        if self.session.changed || vouches != self.frame_ends().is_some() {
            self.remember(cx);
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if timer == self.accept_retry {
            self.accept(cx);
        } else if timer == self.session.ask_timer {
            self.give_up_asking(cx);
        } else if !self.read(cx, None) && self.client.is_some() {
            // After a freeze, the timer is due before the frames of that time are reported.
            cx.count(self.idle_drops);
            self.hang_up(cx, format!("it sent nothing for {:?}", self.idle_timeout));
        }
        self.flush(cx)
    }

    fn on_peers(&mut self, _: &mut Context, port: Port, peers: Peers) -> Result {
        if port == self.session.ask {
            self.session.ask_routed = peers.routed > 0;
        }
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.kept()))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.hang_up(cx, "the instance is stopping");
        Ok(())
    }
}

impl AndroidTcp {
    fn allows(&self, address: IpAddr) -> bool {
        self.allowed
            .as_ref()
            .is_none_or(|networks| networks.iter().any(|net| net.contains(&address)))
    }

    fn accept(&mut self, cx: &mut Context) {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listener.accept() {
                Ok((stream, peer)) => self.admit(cx, stream, peer.ip().to_canonical()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => {
                    warn!("cannot accept a connection: {error}");
                    return cx.after(self.accept_retry, ACCEPT_RETRY);
                }
            }
        }
        cx.again(&self.listener);
    }

    fn admit(&mut self, cx: &mut Context, stream: TcpStream, address: IpAddr) {
        if !self.allows(address) {
            cx.count(self.not_allowed);
            return warn!("refused {address}, which is not in `allow`");
        }
        // A phone that reconnects can be accepted before its last frames and its close are read.
        self.read(cx, None);
        self.read(cx, None);
        if self.client.is_some() {
            cx.count(self.busy);
            return warn!("refused {address}: another phone is connected");
        }
        match stream.set_nodelay(true).and_then(|()| Client::keep(cx, CLIENT, stream)) {
            Ok(client) => self.client = Some(client),
            Err(error) => return warn!("cannot serve {address}: {error}"),
        }
        info!("{address} has connected");
        cx.count(self.connections);
        self.find_progress();
        self.session.begin(cx, address);
        self.expect_frames(cx);
        self.remember(cx);
    }

    /// Reads once, and returns whether that completed a frame.
    fn read(&mut self, cx: &mut Context, ready: Option<Ready>) -> bool {
        let Some(client) = &mut self.client else { return false };
        let before = client.unread().len();
        match client.read(cx, ready) {
            Ok(()) => {
                let (unread, any) = (client.unread().len(), self.session.digest(cx, client));
                if let Some(FrameEnds { read, stride }) = &mut self.progress {
                    *read += (unread - before) as u64;
                    *stride = if any { (unread - client.unread().len()) as u64 } else { *stride };
                }
                if any {
                    self.expect_frames(cx);
                    return true;
                }
            }
            Err(error) => {
                if error.kind() != ErrorKind::UnexpectedEof {
                    cx.count(self.resets);
                }
                self.hang_up(cx, error);
            }
        }
        false
    }

    fn find_progress(&mut self) {
        let read = self.client.as_ref().and_then(|client| bytes_read(client.descriptor()));
        self.progress = read.map(|read| FrameEnds { read, stride: 0 });
    }

    /// Where frames end, if the connection could be taken up from here with nothing else known.
    fn frame_ends(&self) -> Option<FrameEnds> {
        let at_rest = self
            .client
            .as_ref()
            .is_some_and(|client| client.unread().is_empty() && client.backlog() == 0);
        self.progress
            .filter(|_| at_rest && !self.session.visit.as_ref().is_some_and(Visit::has_asked))
    }

    fn is_waiting(&self) -> bool {
        self.session.visit.as_ref().is_some_and(Visit::is_waiting)
    }

    /// Gives the phone its time to send the next frame, unless it is we who keep it waiting.
    fn expect_frames(&self, cx: &mut Context) {
        if self.is_waiting() {
            cx.cancel(self.idle);
        } else {
            cx.after(self.idle, self.idle_timeout);
        }
    }

    fn give_up_asking(&mut self, cx: &mut Context) {
        let Some(client) = &mut self.client else { return };
        if self.session.give_up_asking(cx, client) {
            self.expect_frames(cx);
        } else {
            self.hang_up(cx, "there are no inputs to show it");
        }
    }

    fn hang_up(&mut self, cx: &mut Context, why: impl Display) {
        let Some(client) = self.client.take() else { return };
        if !client.unread().is_empty() {
            cx.count(self.cut_frames);
        }
        info!("the phone is gone: {why}");
        client.close(cx);
        cx.cancel(self.idle);
        self.session.end(cx, false);
        self.remember(cx);
    }

    fn kept(&self) -> Kept {
        Kept {
            visit: self.session.visit.clone(),
            configured: self.session.configured.clone(),
            buffers: self.client.as_ref().map(Client::buffers),
            controls: self.session.controls.memory.clone(),
            next_reminder: self.session.next_reminder,
            frame_ends: self.frame_ends(),
        }
    }

    /// So that an instance that starts after a crash can go on or announce the disconnect, and knows
    /// where the sliders were.
    fn remember(&mut self, cx: &mut Context) {
        (self.session.changed, self.vouched) = (false, self.frame_ends());
        cx.checkpoint(STATE_VERSION, &self.kept());
    }
}
