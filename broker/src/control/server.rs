//! Serves the control socket on threads, so that no client can hold the loop.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use robot_broker_host::log;
use serde_json::{Value, json};
use tracing::Level;

use super::{MAX_LINE_BYTES, Request, Response, Socket, messages, socket};
use crate::error::{During, refused};
use crate::{Handle, Outcome, Result};

const MAX_CLIENTS: usize = 64;

/// How long the end of the program waits for clients to get their last lines.
const FAREWELL: Duration = Duration::from_millis(500);

/// The serving of a socket. Each request that is being answered has a hold on its count.
#[derive(Default)]
pub struct Server(Arc<()>);

/// Answers the clients of `socket` from now on.
pub fn serve(socket: &Socket, handle: Handle) -> Result<Server> {
    let listener = socket.listener.try_clone().during("serve the control socket")?;
    let server = Server::default();
    let requests = Arc::downgrade(&server.0);
    let thread = std::thread::Builder::new().name("control".into());
    thread
        .spawn(move || accept(&listener, &handle, &requests))
        .during("serve the control socket")?;
    Ok(server)
}

impl Server {
    /// Once the broker has ended, waits for its last messages to be written.
    pub fn finish(self) {
        let deadline = Instant::now() + FAREWELL;
        while Arc::strong_count(&self.0) > 1 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn accept(listener: &UnixListener, handle: &Handle, requests: &Weak<()>) {
    let clients = Arc::new(());
    for stream in listener.incoming() {
        let admit = |stream: UnixStream| {
            let user = socket::peer(&stream)?;
            let refusal = if user != 0 && user != rustix::process::geteuid().as_raw() {
                Some(refused!("this broker belongs to another user"))
            } else {
                (Arc::strong_count(&clients) > MAX_CLIENTS)
                    .then(|| refused!("the broker has its limit of {MAX_CLIENTS} clients"))
            };
            if let Some(refusal) = refusal {
                return respond(&mut &stream, Err(refusal));
            }
            let (handle, seat, requests) = (handle.clone(), clients.clone(), requests.clone());
            let thread = std::thread::Builder::new().name("client".into());
            // A client that goes away in the middle is its own business.
            thread.spawn(move || drop((converse(&stream, &handle, &requests), seat))).map(drop)
        };
        if let Err(error) = stream.and_then(admit) {
            log::limited(Level::WARN, "control", format_args!("cannot take a client: {error}"));
            // With no descriptor left, accepting fails at once and for ever.
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

fn converse(stream: &UnixStream, handle: &Handle, requests: &Weak<()>) -> io::Result<()> {
    let (mut input, mut out) = (BufReader::new(stream), BufWriter::new(stream));
    loop {
        let mut line = Vec::new();
        match (&mut input).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            MAX_LINE_BYTES => {
                let refusal = refused!("a request may have {} MiB", MAX_LINE_BYTES >> 20);
                return respond(&mut out, Err(refusal));
            }
            _ => {}
        }
        let _answering = requests.upgrade();
        let result = match serde_json::from_slice(&line) {
            Ok(Request::Subscribe { ports, envelopes_only, encoded }) => {
                return messages::stream(handle, ports, envelopes_only, encoded, stream, &mut out);
            }
            Ok(request) => answer(request, handle),
            Err(error) => Err(refused!("not a request: {error}")),
        };
        respond(&mut out, result)?;
        out.flush()?;
    }
}

pub(super) fn respond(out: &mut impl Write, result: Result<Value>) -> io::Result<()> {
    let response = result.map_or_else(|error| Response::Error(error.to_string()), Response::Ok);
    serde_json::to_writer(&mut *out, &response)?;
    out.write_all(b"\n")
}

fn answer(request: Request, handle: &Handle) -> Result<Value> {
    match request {
        Request::Status => Ok(json!(handle.status()?)),
        Request::Play { port, payload } => handle
            .ask(move |broker| broker.impersonate(&port, 0, &payload.0))?
            .map(|()| Value::Null),
        Request::Ports { descriptors } => messages::ports(handle, descriptors),
        Request::Pub { port, message, message_type } => {
            messages::publish(handle, port, &message, message_type.as_deref()).map(|()| Value::Null)
        }
        Request::Call { port, message, timeout_ms } => {
            messages::call(handle, port, &message, Duration::from_millis(timeout_ms.into()))
        }
        Request::Swap { file, .. } if file.is_relative() => {
            Err(refused!("`file` must be an absolute path"))
        }
        Request::Swap { instance, file, fresh } => {
            handle.swap(&instance, &file, fresh).map(outcome)
        }
        Request::Reload(how) => handle.reload(how).map(outcome),
        Request::Restart { instance, fresh } => handle.restart(&instance, fresh).map(outcome),
        Request::Subscribe { .. } => Err(refused!("a subscription takes the whole connection")),
    }
}

fn outcome(outcome: Outcome) -> Value {
    json!({
        "text": outcome.to_string(),
        "changes": outcome.changes,
        "paused_ns": outcome.paused.as_nanos() as u64,
        "waited_ns": outcome.waited.as_nanos() as u64,
    })
}
