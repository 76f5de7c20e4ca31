//! The records of the hand-over, version 1. Every later program must read them, so a field is only
//! ever added, with a default. That also binds the types from elsewhere that appear here.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::PathBuf;
use std::time::Duration;

use robot_broker_host::{AbandonedCalls, MessageType, Time, Timer};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::Reload;
use crate::execution::Times;
use crate::loader::ImageFacts;
use crate::router::Counts;
use crate::stop::Stopped;
use crate::supervision::History;

/// An entry of the journal. A later one overrides what an earlier one says.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Record {
    Origin(Origin),
    /// The files of a `StoredWiring`.
    Wiring {
        blueprint: Fd,
        specs: Fd,
    },
    Instance(String, Box<StoredInstance>),
    Checkpoint(String, u32, ByteBuf),
    /// An instance, the name of a descriptor, and that descriptor unless it is closed.
    Kept(String, String, Option<Fd>),
    Live(Box<Live>),
}

/// The same as a [`Record`], for writing without an allocation.
#[derive(Serialize)]
pub(super) enum BorrowedRecord<'a> {
    Checkpoint(&'a str, u32, &'a serde_bytes::Bytes),
}

/// A descriptor. Its file is named too, in case the number has come to mean another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fd {
    pub number: RawFd,
    pub device: u64,
    pub inode: u64,
}

/// What the process was started with, and what has happened to it since.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Origin {
    pub started: Time,
    /// Its name in `ps`, its working folder and its cores.
    pub name: Option<OsString>,
    pub folder: Option<OsString>,
    pub cores: Vec<usize>,
    /// What it had before it was a broker, and so is not the broker's to close or to end.
    pub descriptors: Vec<RawFd>,
    pub children: Vec<i32>,
    pub ignores_hang_up: bool,
    /// A file that grows with each SIGINT or SIGTERM, so that none is lost as the program is replaced.
    pub interruptions: Option<Fd>,
    pub upgrades: u32,
    pub recoveries: u32,
    pub last_recovery: String,
    /// The times of the latest crashes that had no culprit.
    pub unexplained: Vec<Time>,
}

/// All that outlasts an instance's executions.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredInstance {
    pub history: History,
    /// How far the running time in the history is behind the clock.
    pub stalled: Duration,
    pub counters: BTreeMap<String, u64>,
    pub times: Times,
    pub state: Option<StoredState>,
    pub kept: Vec<(String, Fd)>,
    /// The build from before the latest swap, and what it saved.
    pub fallback: Option<(StoredBuild, Option<StoredState>)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum StoredState {
    Bytes(u32, ByteBuf),
    File(u32, Fd),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum StoredBuild {
    /// The private copy.
    Library(Fd, ImageFacts),
    /// The plugin's name.
    Linked(String),
}

/// What only an upgrade can hand over.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Live {
    /// The program to go back to, and the specs as the new one has described them.
    pub old_program: Fd,
    pub new_specs: Fd,
    /// The new program, for people.
    pub shown: String,
    /// When the instances began to be held, and when the clients.
    pub held: Time,
    pub clients_held: Time,
    pub stop: LiveStop,
    pub last_serial: u32,
    pub last_call: u64,
    pub abandoned: AbandonedCalls,
    /// The instances that were running.
    pub instances: BTreeMap<String, LiveInstance>,
    pub outputs: Vec<LiveOutput>,
    pub routes: Vec<LiveRoute>,
    pub clients: Vec<(Fd, Activity)>,
    pub errand: Option<Errand>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveStop {
    pub stopped: Option<Stopped>,
    pub released: Time,
    pub blocked: u64,
}

/// An instance's snapshot. Its state is that of its [`StoredInstance`], if it has `saved` one.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveInstance {
    pub saved: bool,
    pub timers: Vec<(String, Timer)>,
    pub waiting: Vec<String>,
    pub last_empty: Vec<(String, Time)>,
    pub last_call: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveOutput {
    pub port: (String, String),
    pub sequence: u64,
    pub retained: Option<Message>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveRoute {
    pub from: Sender,
    pub to: (String, String),
    pub counts: Counts,
    pub messages: Vec<Message>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Sender {
    Output(String, String),
    /// Commands that have sent this type.
    Commands(MessageType),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Message {
    pub time: Time,
    pub sequence: u64,
    pub call: u64,
    /// Its number among all messages.
    pub order: u64,
    pub payload: ByteBuf,
}

/// What a client of the control socket waits for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Activity {
    Idle,
    Subscribed(Listening),
    Calling(Calling),
    /// For the upgrade, or for the operation that has needed it.
    Upgrading,
    /// For another operation, which has not begun.
    Operating,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listening {
    pub ports: Vec<String>,
    pub envelopes_only: bool,
    pub encoded: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Calling {
    pub port: String,
    pub reply: String,
    pub call: u64,
    pub patience: Duration,
    pub deadline: Time,
}

/// An operation that loads builds, and so may have to be done again after an upgrade has made room.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Errand {
    Swap {
        instance: String,
        file: OsString,
        fresh: bool,
    },
    /// With the table read again or not, and with these libraries.
    Reload {
        how: Reload,
        read: bool,
        rebuilt: Vec<OsString>,
    },
}

impl Fd {
    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        let facts = rustix::fs::fstat(&fd)?;
        Ok(Self { number: fd.as_fd().as_raw_fd(), device: facts.st_dev, inode: facts.st_ino })
    }

    /// A path that leads to it in this process, and in the next program.
    pub fn path(self) -> PathBuf {
        format!("/proc/self/fd/{}", self.number).into()
    }
}
