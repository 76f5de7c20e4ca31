//! What each connection's thread serves.

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use robot_broker_plugin::Waker;
use tungstenite::handshake::derive_accept_key;

use crate::controls::Action;
use crate::http::{Refusal, Request, TEXT, respond};
use crate::shelf::Shelf;
use crate::{Config, guard, live, metrics};

/// A status that is older than this says nothing about the broker.
const STALE: Duration = Duration::from_secs(3);

macro_rules! files {
    ($($name:literal),*) => {
        [$((concat!("/", $name), include_str!(concat!("../page/", $name)))),*]
    };
}

static FILES: &[(&str, &str)] = &files![
    "index.html",
    "icon.svg",
    "style.css",
    "activity.js",
    "dom.js",
    "graph.js",
    "inspector.js",
    "joystick.js",
    "link.js",
    "main.js",
    "rates.js",
    "views.js",
    "vendor/dagre.min.js",
    "vendor/uPlot.iife.min.js",
    "vendor/uPlot.min.css"
];

/// What the loop and the threads share.
pub(crate) struct Site {
    pub config: Config,
    pub instance: String,
    pub shelf: Shelf,
    pub actions: SyncSender<(u64, Action)>,
    pub waker: Waker,
    /// How many pages are open.
    pub viewers: AtomicUsize,
    /// A count that the loop has yet to take.
    pub refused: AtomicU64,
}

impl Site {
    /// An error concerns only this connection, which ends anyway.
    pub fn serve(&self, stream: &TcpStream, connection: u64) -> io::Result<()> {
        let local = stream.local_addr()?;
        let outcome = Request::read(stream).and_then(|request| {
            let extra = guard::admit(&request, local, &self.config)?;
            if request.path == "/live" {
                return Ok(self.upgrade(stream, connection, websocket_key(&request)?));
            }
            let (status, content_type, body) = self.content(&request.path)?;
            Ok(respond(stream, status, content_type, &extra, &body))
        });
        outcome.unwrap_or_else(|(status, why)| {
            // Browsers open connections in advance, and may never use them.
            self.refused.fetch_add((!status.starts_with("408")).into(), Relaxed);
            let extra = if status.starts_with("401") { "WWW-Authenticate: Bearer\r\n" } else { "" };
            respond(stream, status, TEXT, extra, &format!("{why}\n"))
        })
    }

    /// Hands the loop an action. Its queue is short, so a flood waits here.
    pub fn act(&self, connection: u64, action: Action) {
        if self.actions.send((connection, action)).is_ok() {
            self.waker.wake();
        }
    }

    fn content(&self, path: &str) -> Result<(&'static str, &'static str, String), Refusal> {
        const OK: &str = "200 OK";
        const UNAVAILABLE: &str = "503 Service Unavailable";
        let status = self.shelf.lock().status.clone().filter(|(_, came)| came.elapsed() < STALE);
        Ok(match (path, status) {
            ("/metrics", Some((status, _))) => {
                (OK, metrics::CONTENT_TYPE, metrics::render(&status))
            }
            ("/healthz", Some((status, _))) => {
                let ailing = status.plugins.iter().filter(|plugin| plugin.state != "running");
                let lines: String =
                    ailing.map(|p| format!("{} is {}\n", p.name, p.state)).collect();
                if lines.is_empty() {
                    (OK, TEXT, "ok\n".into())
                } else {
                    (UNAVAILABLE, TEXT, lines)
                }
            }
            ("/metrics" | "/healthz", None) => {
                let why = format!(
                    "no status; is `broker.status` routed to `{}.status`?\n",
                    self.instance
                );
                (UNAVAILABLE, TEXT, why)
            }
            _ => {
                let path = if path == "/" { "/index.html" } else { path };
                let file = FILES.iter().find(|(name, _)| *name == path);
                let (_, text) = file.ok_or(("404 Not Found", "there is no such page"))?;
                let content_type = match path.rsplit('.').next() {
                    Some("html") => "text/html; charset=utf-8",
                    Some("css") => "text/css; charset=utf-8",
                    Some("svg") => "image/svg+xml",
                    _ => "text/javascript; charset=utf-8",
                };
                (OK, content_type, (*text).to_owned())
            }
        })
    }

    fn upgrade(&self, mut stream: &TcpStream, connection: u64, key: &str) -> io::Result<()> {
        let accept = derive_accept_key(key.as_bytes());
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Accept: {accept}\r\n\r\n"
        );
        stream.write_all(head.as_bytes())?;
        self.viewers.fetch_add(1, Relaxed);
        self.waker.wake();
        let result = live::serve(self, stream, connection);
        self.viewers.fetch_sub(1, Relaxed);
        self.act(connection, Action::LetGo);
        result.map_err(io::Error::other)
    }
}

fn websocket_key(request: &Request) -> Result<&str, Refusal> {
    let upgrades = request.headers("upgrade").any(|to| to.eq_ignore_ascii_case("websocket"))
        && request.headers("sec-websocket-version").any(|version| version == "13");
    let key = request.headers("sec-websocket-key").next().filter(|_| upgrades);
    key.ok_or(("400 Bad Request", "/live is a WebSocket"))
}
