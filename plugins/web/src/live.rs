//! One open page: its commands in, and the latest of what it watches out.
//!
//! An update is made only when the last one has been sent, so a page that stalls holds one update
//! and nothing more. Its commands are read all the while.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use robot_broker_plugin::reflect::{MessageDescriptor, describe, to_json};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Deserialize;
use serde_json::{Value, json};
use tungstenite::protocol::{Role, WebSocketConfig};
use tungstenite::{Error, Message, WebSocket};

use crate::board::Row;
use crate::controls::Action;
use crate::shelf::Latest;
use crate::site::Site;

const UPDATE: Duration = Duration::from_millis(50);
/// A joystick position from a page whose view is older than this is not obeyed.
const MAX_LAG: Duration = Duration::from_millis(500);
/// A page that takes no update for this long is dropped.
const STALLED: Duration = Duration::from_secs(10);
/// A wait that ends later than this after its time was frozen, or kept from running.
const OVERSLEPT: Duration = Duration::from_millis(5);
const MAX_COMMAND_BYTES: usize = 4096;
const MAX_WATCHED: usize = 16;
const MAX_UNSENT_BYTES: usize = 32 << 20;
const BURST: usize = 64;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Command {
    Watch(Vec<String>),
    /// `seen` is the `tick` of the latest update that the page has had.
    Drive {
        x: f64,
        y: f64,
        seen: u64,
    },
    LetGo,
    Stop,
    Release {
        seen: u64,
    },
}

#[derive(Default)]
struct Watch {
    sent: Option<Arc<Latest>>,
    definition: Option<MessageDescriptor>,
}

struct Page<'a> {
    site: &'a Site,
    connection: u64,
    opened: Instant,
    watched: BTreeMap<String, Watch>,
    board: Option<Arc<Vec<Row>>>,
}

/// `None` if it would have to wait.
fn without_waiting<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn serve(site: &Site, stream: &TcpStream, connection: u64) -> Result<(), Error> {
    stream.set_nonblocking(true)?;
    stream.set_nodelay(true)?;
    let limits = WebSocketConfig::default()
        .read_buffer_size(MAX_COMMAND_BYTES)
        .max_message_size(Some(MAX_COMMAND_BYTES))
        .max_frame_size(Some(MAX_COMMAND_BYTES))
        .max_write_buffer_size(MAX_UNSENT_BYTES);
    let mut socket = WebSocket::from_raw_socket(stream, Role::Server, Some(limits));
    let opened = Instant::now();
    let mut page = Page { site, connection, opened, watched: BTreeMap::new(), board: None };
    let mut due = opened;
    // The last time that the socket is known to have had nothing to read.
    let mut empty = opened;
    while due.elapsed() < STALLED {
        let mut drained = false;
        for _ in 0..BURST {
            let before = Instant::now();
            match without_waiting(socket.read())? {
                Some(Message::Text(text)) => page.obey(&text, empty),
                Some(_) => {}
                None => (drained, empty) = (true, before),
            }
            if drained {
                break;
            }
        }
        let mut sent = without_waiting(socket.flush())?.is_some();
        if sent && due <= Instant::now() {
            due = Instant::now() + UPDATE;
            sent = without_waiting(socket.send(page.update().to_string().into()))?.is_some();
        }
        let (flags, wait) = match sent {
            true => (PollFlags::IN, due.saturating_duration_since(Instant::now())),
            false => (PollFlags::IN | PollFlags::OUT, UPDATE),
        };
        if drained {
            // Whatever ends the wait, the next turn finds out what there is to do.
            let _ = poll(&mut [PollFd::new(stream, flags)], Timespec::try_from(wait).ok().as_ref());
            if empty.elapsed() <= wait + OVERSLEPT {
                empty = Instant::now();
            }
        }
    }
    Ok(())
}

impl Page<'_> {
    fn obey(&mut self, text: &str, came: Instant) {
        let lags = |seen| self.opened.elapsed().abs_diff(Duration::from_millis(seen)) > MAX_LAG;
        let action = match serde_json::from_str(text) {
            Ok(Command::Watch(ports)) => {
                let mut before = std::mem::take(&mut self.watched);
                let watch = |port: String| (port.clone(), before.remove(&port).unwrap_or_default());
                self.watched = ports.into_iter().take(MAX_WATCHED).map(watch).collect();
                return;
            }
            Ok(Command::Drive { seen, .. } | Command::Release { seen }) if lags(seen) => {
                Action::Stale
            }
            Ok(Command::Drive { x, y, .. }) => Action::Drive(x, y, came),
            Ok(Command::LetGo) => Action::LetGo,
            Ok(Command::Stop) => Action::Stop,
            Ok(Command::Release { seen }) => {
                Action::Release(came.min(self.opened + Duration::from_millis(seen)))
            }
            Err(_) => {
                self.site.refused.fetch_add(1, Relaxed);
                Action::Malformed
            }
        };
        self.site.act(self.connection, action);
    }

    fn update(&mut self) -> Value {
        let shelf = self.site.shelf.lock();
        let latest = Vec::from_iter(self.watched.keys().map(|port| shelf.ports.get(port).cloned()));
        let board = shelf.board.clone();
        drop(shelf);
        let news = self.watched.values_mut().zip(latest);
        let messages = Vec::from_iter(news.filter_map(|(watch, latest)| watch.show(latest?)));
        let tick = self.opened.elapsed().as_millis() as u64;
        let mut update =
            json!({"tick": tick, "instance": self.site.instance, "messages": messages});
        if board != self.board {
            update["board"] = json!(board);
            self.board = board;
        }
        update
    }
}

impl Watch {
    /// `None` if the page has this message already.
    fn show(&mut self, latest: Arc<Latest>) -> Option<Value> {
        let before = self.sent.replace(latest.clone());
        if before.as_ref().is_some_and(|before| Arc::ptr_eq(before, &latest)) {
            return None;
        }
        let Latest { origin, time, sequence, size, payload } = &*latest;
        if before.is_none_or(|before| !Arc::ptr_eq(&before.origin, origin)) {
            self.definition = describe(&origin.type_name, &origin.descriptor).ok();
        }
        let message = match &self.definition {
            _ if payload.len() < *size => Err(format!("{size} bytes is too large to show")),
            Some(definition) => to_json(definition, payload).map_err(|error| error.to_string()),
            None => Err("its type has no definition".to_owned()),
        };
        let time = time.as_nanos() as f64 / 1e9;
        let mut shown = json!({"port": origin.port, "time": time, "sequence": sequence});
        match message {
            Ok(message) => shown["message"] = message,
            Err(why) => shown["error"] = why.into(),
        }
        Some(shown)
    }
}
