//! Keeps the process alive whatever a plugin in it does. It owns the process's signal handlers and
//! the prepared arguments with which a program is executed in its place. The `broker` program
//! installs it, the journal arms it, and `runtime::resume` reads its [`Report`] afterwards.
//!
//! A library's user gets none of this: until [`install`], every function here does nothing.

#![allow(unsafe_code)]

mod handler;
#[doc(hidden)]
pub mod hooks;
mod report;
mod watcher;

use std::ffi::{CString, OsStr, c_char};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU64, Ordering};

pub(crate) use handler::{hang, keep_core_readable, unblock_signals};
pub(crate) use report::{Frame, Kind, Report};
pub(crate) use watcher::{is_traced, watch_loop};

/// Names the descriptors of the hand-over and of the reports, for the next program.
pub(crate) const HAND_OVER_VARIABLE: &str = "BROKER_HAND_OVER";

/// The process in which the guard is installed, or 0. A forked child has another number.
static PROCESS: AtomicI32 = AtomicI32::new(0);
/// What to execute after a crash, while there is a hand-over to go on from.
static ARMED: AtomicBool = AtomicBool::new(false);
static PLAN: AtomicPtr<Plan> = AtomicPtr::new(std::ptr::null_mut());
/// What the next program must know, and what no lock may stand before.
static LATCHED: AtomicBool = AtomicBool::new(false);
static SHUTTING_DOWN: AtomicBool = AtomicBool::new(false);
/// For how many nanoseconds the loop has been in one callback, as far as is known.
static STUCK: AtomicU64 = AtomicU64::new(0);

/// The arguments of `execve`, ready for a signal handler, which cannot allocate.
pub(crate) struct Plan {
    program: CString,
    arguments: Vec<*const c_char>,
    variables: Vec<*const c_char>,
    reports: RawFd,
    /// What the two lists point to.
    _strings: [Vec<CString>; 2],
}

// SAFETY: the pointers lead into the plan's own strings, which never change.
unsafe impl Send for Plan {}
// SAFETY: as above.
unsafe impl Sync for Plan {}

impl Plan {
    /// To run `program` with this one's arguments and variables. Both files must stay open.
    pub fn new(program: &Path, hand_over: &impl AsRawFd, reports: &impl AsRawFd) -> Self {
        let text = |bytes: Vec<u8>| CString::new(bytes).unwrap_or_default();
        let pair = |name: &OsStr, value: &OsStr| [name.as_bytes(), value.as_bytes()].join(&b'=');
        let (hand_over, reports) = (hand_over.as_raw_fd(), reports.as_raw_fd());
        let variables = std::env::vars_os().map(|(name, value)| pair(&name, &value));
        let own = format!("{HAND_OVER_VARIABLE}={hand_over},{reports}").into_bytes();
        let strings: [Vec<CString>; 2] = [
            std::env::args_os().map(|argument| text(argument.into_vec())).collect(),
            variables.chain([own]).map(text).collect(),
        ];
        let [arguments, variables] = strings
            .each_ref()
            .map(|list| list.iter().map(|item| item.as_ptr()).chain([std::ptr::null()]).collect());
        let program = text(program.as_os_str().as_bytes().to_vec());
        Self { program, arguments, variables, reports, _strings: strings }
    }

    /// Executes it now, with every descriptor left open. Returns only if that fails.
    pub fn execute(&self) -> io::Error {
        handler::execute_or_undo(self)
    }
}

/// Takes the signals that a crash raises. Call it on the main thread, before any plugin is loaded.
pub(crate) fn install() -> io::Result<()> {
    handler::install()?;
    hooks::note_cores();
    PROCESS.store(rustix::process::getpid().as_raw_pid(), Ordering::Release);
    Ok(())
}

/// Says what follows a crash from now on. With `None`, the process dies of it.
pub(crate) fn arm(plan: Option<&'static Plan>) {
    if let Some(plan) = plan {
        PLAN.store(std::ptr::from_ref(plan).cast_mut(), Ordering::Release);
    }
    ARMED.store(plan.is_some(), Ordering::Release);
}

/// The plan, if this is the guarded process and it has one.
fn plan() -> Option<&'static Plan> {
    let armed = ARMED.load(Ordering::Acquire) && is_installed();
    // SAFETY: it is null or came from a static reference.
    armed.then(|| unsafe { PLAN.load(Ordering::Acquire).as_ref() }).flatten()
}

fn is_installed() -> bool {
    PROCESS.load(Ordering::Acquire) == rustix::process::getpid().as_raw_pid()
}

pub(crate) fn note_latched(latched: bool) {
    LATCHED.store(latched, Ordering::Release);
}

pub(crate) fn note_shutdown() {
    SHUTTING_DOWN.store(true, Ordering::Release);
}

/// Goes to the armed program as after a crash, since this one cannot take over. Returns if none is.
pub(crate) fn give_up(why: &str) {
    let Some(plan) = plan() else { return };
    let mut out = report::Writer(plan.reports);
    let why = robot_broker_host::log::printable(why, 2000);
    // Without the report, the next program would take this for a first attempt.
    if out.begin(Kind::Failed).and_then(|()| writeln!(out, "detail {why}")).is_ok() {
        plan.execute();
    }
}
