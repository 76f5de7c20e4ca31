//! Starts child processes and sees them end.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use robot_broker_plugin::Tether;
use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, WaitIdStatus, kill_process_group, waitid,
};
use serde::de::DeserializeOwned;

use super::child::Instructions;
use super::{CHILD_COMMAND, CreateRequest, Created, Place, Worker};
use crate::link::{Link, Stream};
use crate::loader::{About, Build, Loader, Origin};
use crate::system::describe_signal;
use crate::types::Catalog;

/// How long a library may take to load, and then to read each config.
const PATIENCE: Duration = Duration::from_secs(5);

/// A child that leads its own process group. Dropping it kills the group.
pub(crate) struct Process(Child, #[expect(dead_code)] Option<Tether>);

impl Process {
    /// Starts `command`, with its output in the log.
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        // What a plugin prints must not end up in the output of `broker graph`.
        command.stdout(io::stderr());
        Self::spawn_as_it_is(command)
    }

    /// Starts `command`, which gets none of what the service manager has lent the broker.
    pub fn spawn_as_it_is(mut command: Command) -> io::Result<Self> {
        for name in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"] {
            command.env_remove(name);
        }
        command.process_group(0);
        let child = spawn(command)?;
        let tether = Tether::new(child.id()).ok();
        Ok(Self(child, tether))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn kill(&self) {
        // The child is reaped only on drop, so the number is still its own.
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
    }

    pub fn has_succeeded(&self) -> bool {
        self.status().is_some_and(|status| status.exit_status() == Some(0))
    }

    fn status(&self) -> Option<WaitIdStatus> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.0)), options).ok()?
    }

    /// How it ended, if it has.
    pub fn exit_reason(&self) -> Option<String> {
        let status = self.status()?;
        Some(match status.terminating_signal() {
            Some(signal) => describe_signal(signal),
            None => format!("exited with status {}", status.exit_status().unwrap_or_default()),
        })
    }

    /// How it ended, if it does so within `patience`.
    pub fn wait(&mut self, patience: Duration) -> Option<String> {
        let deadline = Instant::now() + patience;
        while self.exit_reason().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(500));
        }
        self.exit_reason()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let _ = self.0.wait();
    }
}

/// The kernel sends a child its death signal when the *thread* that started it ends, so children
/// are started by one that never does.
fn spawn(command: Command) -> io::Result<Child> {
    type Request = (Command, Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<Sender<Request>> = LazyLock::new(|| {
        let (requests, inbox) = bounded::<Request>(0);
        // If this fails, the inbox is dropped and every request says so.
        let _ = std::thread::Builder::new().name("spawner".into()).spawn(move || {
            for (mut command, reply) in inbox {
                let child = command.spawn();
                drop(command); // It holds the child's end of the link.
                let _ = reply.send(child);
            }
        });
        requests
    });
    let (reply, child) = bounded(1);
    let no_thread = || io::Error::other("no thread could be started");
    SPAWNER.send((command, reply)).map_err(|_| no_thread())?;
    child.recv().map_err(|_| no_thread())?
}

struct Handshake {
    process: Process,
    stream: Stream,
}

impl Handshake {
    /// Starts a child and has it load `build`. Errors, here and below, complete "cannot load X: ".
    fn begin(
        loader: &Loader,
        build: &Build,
        catalog: Catalog,
        requests: Vec<CreateRequest>,
        run: bool,
    ) -> Result<(Self, About), String> {
        let (linked, image) = match &build.origin {
            Origin::Linked(code) => (Some(code.name()), None),
            Origin::Library(image) => (None, Some(image)),
        };
        let start = || {
            let (own, theirs) = UnixStream::pair()?;
            let mut command = Command::new(&loader.program);
            command.arg0("broker").arg(CHILD_COMMAND).stdin(OwnedFd::from(theirs));
            command.args(requests.first().filter(|_| run).map(|request| &request.instance));
            io::Result::Ok(Self { process: Process::spawn(command)?, stream: Stream::new(own)? })
        };
        let mut handshake = start().map_err(|error| format!("no child process starts: {error}"))?;
        let (file, image) = image.map(|image| (image.file.clone(), image.facts.clone())).unzip();
        let instructions =
            Instructions { parent: std::process::id(), linked, image, catalog, requests, run };
        let told = handshake.stream.tell(&instructions, file, Some(Instant::now() + PATIENCE));
        told.map_err(|error| handshake.explain(&error, "loading"))?;
        let about = handshake.hear::<Result<About, String>>("loading")??;
        Ok((handshake, about))
    }

    fn hear<T: DeserializeOwned>(&mut self, doing: &str) -> Result<T, String> {
        let heard = self.stream.hear(Some(Instant::now() + PATIENCE));
        heard.map(|(record, _)| record).map_err(|error| self.explain(&error, doing))
    }

    fn answer(&mut self, instance: &str) -> Result<Created, String> {
        self.hear(&format!("reading the config of `{instance}`"))
    }

    fn explain(&mut self, error: &io::Error, doing: &str) -> String {
        if error.kind() == io::ErrorKind::TimedOut {
            return format!("it hangs while {doing}: no answer in {} s", PATIENCE.as_secs());
        }
        let reason = self.process.wait(Duration::from_secs(1));
        format!("it {} while {doing}", reason.unwrap_or_else(|| format!("failed ({error})")))
    }
}

/// Loads `build` in a short-lived child, checks its ABI, and describes `requests` there.
pub(crate) fn probe(
    loader: &Loader,
    build: &Build,
    catalog: &Catalog,
    requests: &[CreateRequest],
) -> Result<(About, Vec<Created>), String> {
    if let Origin::Linked(code) = build.origin {
        let mut catalog = catalog.clone();
        let answers = requests.iter().map(|request| super::create(code, request, &mut catalog).1);
        return Ok((About::of(code, Vec::new()), answers.collect()));
    }
    let (mut handshake, about) =
        Handshake::begin(loader, build, catalog.clone(), requests.to_vec(), false)?;
    let answers = requests.iter().map(|request| handshake.answer(&request.instance));
    Ok((about, answers.collect::<Result<_, _>>()?))
}

/// Creates an instance in a child of its own.
pub(crate) fn start_process(
    loader: &Loader,
    build: &Build,
    request: &CreateRequest,
) -> Result<(Worker, Created), String> {
    let (mut handshake, _) =
        Handshake::begin(loader, build, Catalog::default(), vec![request.clone()], true)?;
    let answer = handshake.answer(&request.instance)?;
    Ok((
        Worker { link: Link::Stream(handshake.stream), place: Place::Process(handshake.process) },
        answer,
    ))
}
