//! `web`: a live page of the robot, with a joystick and a stop, and `/metrics` and `/healthz`.
//!
//! The loop only keeps the latest bytes of each port. Threads decode them for the pages that watch.

#![forbid(unsafe_code)]

mod board;
mod config;
mod connections;
mod controls;
mod guard;
mod http;
mod live;
mod metrics;
mod shelf;
mod site;
mod state;

use std::io::ErrorKind;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use board::Board;
pub use config::Config;
use connections::Connections;
use controls::{Action, Controls};
use robot_broker_plugin::log::{info, warn};
use robot_broker_plugin::messages::broker::Status;
use robot_broker_plugin::net::Listener;
use robot_broker_plugin::{
    Context, Counter, Input, Message, MessageType, Plugin, Port, Ready, Result, Saved, Setup,
    State, Timer,
};
use shelf::Gatherer;
use site::Site;

const MAX_ACTIONS: usize = 64;
const SHELVE: Duration = Duration::from_millis(50);
const BOARD: Duration = Duration::from_secs(1);
/// How long to wait when accepting fails, as it does with no descriptor left.
const BACK_OFF: Duration = Duration::from_millis(200);

/// Actions, each with the number of its connection.
type Inbox = Receiver<(u64, Action)>;

/// The plugin.
pub struct Web {
    // Dropped before the connections, so that no thread waits on it while it is being joined.
    running: Option<(Inbox, Arc<Site>)>,
    connections: Connections,
    config: Config,
    instance: String,
    listener: Listener<TcpListener>,
    any: Input,
    status: Input<Status>,
    gatherer: Gatherer,
    board: Board,
    controls: Controls,
    /// Whether the instance is on its way out, after which only a stop is obeyed.
    leaving: bool,
    shelve: Timer,
    ask_board: Timer,
    accept: Timer,
    refused: Counter,
}

impl Plugin for Web {
    const NAME: &str = "web";
    const EXAMPLE: &str = r#"(listen: "127.0.0.1:0")"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            running: None,
            connections: Connections::default(),
            instance: setup.instance(),
            listener: setup.tcp_listener(
                "listen",
                &config.listen,
                "the page, /metrics and /healthz",
            ),
            any: setup.port("any").raw_input(&MessageType::ANY),
            status: setup.input("status"),
            gatherer: Gatherer::default(),
            controls: Controls::new(&config, setup),
            board: Board::new(setup),
            config,
            leaving: false,
            shelve: setup.timer("shelve"),
            ask_board: setup.timer("ask_board"),
            accept: setup.timer("accept"),
            refused: setup.counter("refused"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.is_live() {
            self.gatherer = Gatherer::restored(state::restore(saved)?);
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.listener.open(cx)?;
        let (actions, inbox) = mpsc::sync_channel(MAX_ACTIONS);
        let site = Site {
            config: self.config.clone(),
            instance: self.instance.clone(),
            shelf: Default::default(),
            actions,
            waker: cx.waker()?,
            viewers: Default::default(),
            refused: Default::default(),
        };
        self.running = Some((inbox, Arc::new(site)));
        let token = if self.config.token.is_some() { "?token=…" } else { "" };
        info!("see the robot at http://{}/{token}", self.listener.local_addr()?);
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        if message.port() == self.any {
            self.gatherer.take(cx, message);
        } else if let Some(status) = self.status.read(cx, message) {
            self.gatherer.take(cx, message);
            if let Some(mut shelf) = self.running.as_ref().and_then(|(_, s)| s.shelf.try_lock()) {
                shelf.status = Some((Arc::new(status), Instant::now()));
            }
            self.take_counts(cx);
        } else {
            self.board.on_message(cx, message);
        }
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, _: Ready) -> Result {
        let Some((_, site)) = &self.running else { return Ok(()) };
        match self.listener.accept().and_then(|(stream, _)| self.connections.serve(stream, site)) {
            Ok(()) => cx.again(&self.listener),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                cx.count(self.refused);
                warn!("cannot take a connection: {error}");
                cx.after(self.accept, BACK_OFF);
            }
        }
        Ok(())
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        let Some((inbox, site)) = &self.running else { return Ok(()) };
        for (connection, action) in inbox.try_iter().take(MAX_ACTIONS) {
            if !self.leaving || matches!(action, Action::Stop) {
                self.controls.act(cx, connection, action);
            }
        }
        if site.viewers.load(Relaxed) > 0 && cx.deadline(self.shelve).is_none() {
            cx.every(self.shelve, SHELVE);
            self.board.refresh(cx);
            cx.every(self.ask_board, BOARD);
        }
        self.take_counts(cx);
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        self.controls.on_latch(cx, latched);
        Ok(())
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.controls.on_room(cx);
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        let Some((_, site)) = &self.running else { return Ok(()) };
        if timer == self.controls.dead_man {
            warn!("the page that was driving has gone silent, so the robot was stopped");
            self.controls.let_go(cx);
        } else if timer == self.accept {
            cx.again(&self.listener);
        } else if site.viewers.load(Relaxed) == 0 {
            cx.cancel(self.shelve);
            cx.cancel(self.ask_board);
        } else if timer == self.ask_board {
            self.board.refresh(cx);
        } else if let Some(mut shelf) = site.shelf.try_lock() {
            self.gatherer.shelve(&mut shelf);
            shelf.board = self.board.news.take().map(Arc::new).or(shelf.board.take());
        }
        Ok(())
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.stop(cx)
    }

    fn resume(&mut self, _: &mut Context) -> Result {
        self.leaving = false;
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(state::save(self.gatherer.all()))
    }

    fn stop(&mut self, cx: &mut Context) -> Result {
        self.leaving = true;
        self.connections.hang_up();
        self.controls.let_go(cx);
        self.on_wake(cx)
    }
}

impl Web {
    fn take_counts(&self, cx: &mut Context) {
        if let Some((_, site)) = &self.running {
            cx.add(self.refused, site.refused.swap(0, Relaxed));
        }
    }
}
