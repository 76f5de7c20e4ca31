//! Answers the control socket's requests, each client on a thread of its own, so that none can hold
//! the loop. The `Door` starts those threads.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use robot_broker_host::Time;
use serde_json::{Value, json};

use super::arrival::TimedReader;
use super::door::{Door, Entrance, MAX_CLIENTS};
use super::messages::{self, Origin};
use super::{MAX_LINE_BYTES, Request, Response, Socket};
use crate::error::{During, refused};
use crate::handover::Seat;
use crate::handover::format::{Activity, Errand, Listening};
use crate::runtime::{Clients, logged};
use crate::{Handle, Outcome, Result, Subscription};

/// How long the end of the program waits for clients to get their last lines.
const FAREWELL: Duration = Duration::from_millis(500);
/// How long a client beyond the limit has for its one request, and how long that may be.
const CROWDED_PATIENCE: Duration = Duration::from_secs(1);
const CROWDED_LINE_BYTES: u64 = 64 << 10;

/// The serving of a socket. Each request that is being answered has a hold on its count.
#[derive(Default)]
pub struct Server(Arc<()>);

/// Answers the clients of `socket` from now on.
pub fn serve(socket: &Socket, handle: Handle) -> Result<Server> {
    serve_on(socket, handle, Clients::default())
}

/// The same, and goes on with the `clients` of the last program.
pub(crate) fn serve_on(socket: &Socket, handle: Handle, mut clients: Clients) -> Result<Server> {
    let server = Server::default();
    let serve = || {
        let mut door = Door::new(socket.0.clone(), handle.clone(), Arc::downgrade(&server.0))?;
        for (stream, activity, messages) in clients.connected {
            let upgrade = clients.upgrade.take_if(|_| matches!(activity, Activity::Upgrading));
            let unfinished = Unfinished { activity, messages, upgrade };
            // It fails only for a client that has left, or if there is no thread for it.
            let _ = door.converse(
                stream,
                handle.seats().take(),
                clients.unread_since,
                false,
                Some(unfinished),
            );
        }
        if let Some(upgrade) = clients.upgrade {
            crate::system::thread("errand")
                .spawn(move || drop(finish_upgrade(&handle, upgrade)))?;
        }
        std::thread::Builder::new().name("control".into()).spawn(|| door.run())
    };
    serve().during("serve the control socket")?;
    Ok(server)
}

fn finish_upgrade(
    handle: &Handle,
    (upgraded, errand): (Result<Outcome>, Option<Errand>),
) -> Result<Outcome> {
    let upgraded = logged("upgrade", upgraded)?;
    let Some(errand) = errand else { return Ok(upgraded) };
    let mut outcome = handle.finish_errand(&errand)?;
    outcome.changes.push(format!(
        "old builds were freed first, which paused routing for {:.1?}",
        upgraded.paused
    ));
    Ok(outcome)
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

/// What is needed to answer one client.
pub(super) struct Conversation {
    pub handle: Handle,
    pub entrance: Arc<Entrance>,
    pub requests: Weak<()>,
    /// The client, for the latch and the log.
    pub by: String,
    /// Whether it is beyond the limit of clients, and so may only stop or release.
    pub crowded: bool,
    pub seat: Seat,
}

/// What a client was waiting for when the last program handed it over.
pub(super) struct Unfinished {
    activity: Activity,
    messages: Option<Subscription>,
    upgrade: Option<(Result<Outcome>, Option<Errand>)>,
}

impl Conversation {
    pub fn hold(
        mut self,
        stream: &Arc<UnixStream>,
        connected: Time,
        unfinished: Option<Unfinished>,
    ) -> io::Result<()> {
        let reader = TimedReader::new(stream, connected, self.crowded.then_some(CROWDED_PATIENCE))?;
        let (mut input, mut out) = (BufReader::new(reader), BufWriter::new(&**stream));
        let limit = if self.crowded { CROWDED_LINE_BYTES } else { MAX_LINE_BYTES };
        self.seat.socket = (!self.crowded).then(|| stream.clone());
        if let Some(Unfinished { activity, messages, upgrade }) = unfinished {
            let _answering = self.requests.upgrade();
            let origin =
                Origin { client: stream, seat: &self.seat, by: &self.by, arrived: connected };
            let result = match (activity, messages, upgrade) {
                (Activity::Subscribed(listening), Some(messages), _) => {
                    return messages::stream(&listening, &messages, origin, &mut out);
                }
                (Activity::Calling(calling), Some(replies), _) => {
                    Some(messages::await_reply(&self.handle, &calling, &replies, origin))
                }
                (_, _, Some(upgrade)) => Some(finish_upgrade(&self.handle, upgrade).map(outcome)),
                (Activity::Idle, ..) => None,
                _ => Some(Err(refused!("the broker was upgraded meanwhile; try again"))),
            };
            if let Some(result) = result {
                self.entrance.look();
                respond(&mut out, result).and_then(|()| out.flush())?;
            }
        }
        loop {
            if input.buffer().is_empty() && !self.crowded {
                self.seat.socket = Some(stream.clone());
                self.seat.rest(Activity::Idle, None, || input.get_mut().wait())?;
            }
            let mut line = Vec::new();
            let size = (&mut input).take(limit).read_until(b'\n', &mut line);
            let request = match size.map(|size| size as u64) {
                _ if self.crowded => self.admit_beyond_limit(&line),
                Ok(0) => return Ok(()),
                Ok(MAX_LINE_BYTES) => {
                    let refusal = refused!("a request may have {} MiB", MAX_LINE_BYTES >> 20);
                    return respond(&mut out, Err(refusal));
                }
                other => other.map(|_| parse(&line))?,
            };
            drop(line);
            let _answering = self.requests.upgrade();
            // What it has read ahead would be lost in an upgrade.
            self.seat.socket.take_if(|_| !input.buffer().is_empty());
            let origin = Origin {
                client: stream,
                seat: &self.seat,
                by: &self.by,
                arrived: input.get_ref().arrival(),
            };
            let result = match request {
                Ok(Request::Subscribe { ports, envelopes_only, encoded }) => {
                    return messages::subscribe(
                        &self.handle,
                        Listening { ports, envelopes_only, encoded },
                        origin,
                        &mut out,
                    );
                }
                other => other.and_then(|request| answer(request, &self.handle, origin)),
            };
            // Whatever is sent because of this answer is then known to be later than its cause.
            input.get_mut().look()?;
            self.entrance.look();
            respond(&mut out, result)?;
            out.flush()?;
            if self.crowded {
                return Ok(());
            }
        }
    }

    fn admit_beyond_limit(&self, line: &[u8]) -> Result<Request> {
        let is_for_the_stop = |request: &Request| match request {
            Request::Pub { port, .. } => messages::may_stop_or_release(&self.handle, port),
            _ => matches!(request, Request::Stop { .. } | Request::Release),
        };
        parse(line).ok().filter(is_for_the_stop).ok_or_else(|| {
            refused!("the broker has its limit of {MAX_CLIENTS} clients, and takes only a stop or a release")
        })
    }
}

fn parse(line: &[u8]) -> Result<Request> {
    robot_broker_text::check_json_size(line)
        .map_err(|why| refused!("the request is refused: {why}"))?;
    serde_json::from_slice(line).map_err(|error| refused!("not a request: {error}"))
}

pub(super) fn respond(out: &mut impl Write, result: Result<Value>) -> io::Result<()> {
    let response = result.map_or_else(|error| Response::Error(error.to_string()), Response::Ok);
    serde_json::to_writer(&mut *out, &response)?;
    out.write_all(b"\n")
}

fn answer(request: Request, handle: &Handle, origin: Origin) -> Result<Value> {
    let arrived = origin.arrived;
    let operate = |work: &dyn Fn() -> Result<Outcome>| {
        origin.seat.rest(Activity::Operating, None, work).map(outcome)
    };
    match request {
        Request::Stop { reason } => Ok(json!(handle.stop(origin.by, &reason)?)),
        Request::Release => Ok(json!(handle.release(origin.by.to_owned(), origin.arrived)?)),
        Request::Status => Ok(json!(handle.status()?)),
        Request::Play { port, payload } => handle
            .ask(move |broker| broker.impersonate(arrived, &port, &payload.0))?
            .map(|()| Value::Null),
        Request::Ports { descriptors } => messages::ports(handle, descriptors),
        Request::Pub { port, message, message_type } => {
            messages::publish(handle, origin, port, &message, message_type.as_deref())
                .map(|()| Value::Null)
        }
        Request::Call { port, message, timeout_ms } => {
            messages::call(handle, origin, port, &message, Duration::from_millis(timeout_ms.into()))
        }
        Request::Swap { file, .. } | Request::Upgrade { file: Some(file) }
            if file.is_relative() =>
        {
            Err(refused!("`file` must be an absolute path"))
        }
        Request::Swap { instance, file, fresh } => {
            operate(&|| handle.swap(&instance, &file, fresh))
        }
        Request::Reload(how) => operate(&|| handle.reload(how)),
        Request::Restart { instance, fresh } => operate(&|| handle.restart(&instance, fresh)),
        Request::Upgrade { file } => operate(&|| Err(handle.upgrade(file.as_deref()))),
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
