//! What the guard does when a plugin calls the C library in a way that would change the process for
//! all. The `broker` program puts functions of the same names before the library's, and they call
//! these. It owns each thread's signal stack, and knows which instance has started a thread.

use std::cell::{Cell, OnceCell};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

use robot_broker_host::log;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use rustix::process::getpid;
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};
use tracing::Level;

use super::handler::{FAULTS, end, interruption};
use super::{Kind, is_installed};

/// Only the pages that a crash touches cost memory.
const SIGNAL_STACK_BYTES: usize = 128 << 10;
/// The shutdown, the reload, and waiting for children depend on these, and on ignoring a broken pipe.
const OWN_SIGNALS: [c_int; 5] =
    [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGPIPE, libc::SIGCHLD];

/// The cores that the process had before its loop was pinned.
static CORES: OnceLock<CpuSet> = OnceLock::new();

thread_local! {
    static IS_THE_BROKER: Cell<bool> = const { Cell::new(false) };
    /// The instance that has started this thread. It points into `THREAD`.
    static STARTER: Cell<*const str> = const { Cell::new("") };
    static THREAD: OnceCell<ThreadParts> = const { OnceCell::new() };
}

/// What is freed as a thread ends.
struct ThreadParts {
    signal_stack: *mut c_void,
    starter: Box<str>,
}

/// The function that a thread begins with. `pthread_exit` unwinds through it.
pub type ThreadStart = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;

struct NewThread {
    start: ThreadStart,
    argument: *mut c_void,
    starter: Box<str>,
}

/// Called before the process exits. If a plugin is the cause, the broker recovers in place of that.
pub fn on_exit(status: c_int) {
    end(Kind::Exit(status));
}

/// Whether a new action for `signal` is to be ignored, since the broker depends on its own.
pub fn keeps_signal(signal: c_int) -> bool {
    let own = OWN_SIGNALS.contains(&signal) || FAULTS.contains(&signal) || signal == interruption();
    if !own || IS_THE_BROKER.get() || !is_installed() {
        return false;
    }
    // Many libraries ignore SIGPIPE, as the broker does.
    if signal != libc::SIGPIPE {
        let name = signal_hook::low_level::signal_name(signal).unwrap_or("a signal");
        let who = with_instance(str::to_owned).unwrap_or_else(|| "a plugin".to_owned());
        let text = format_args!(
            "it may not take over {name}, which the broker needs; with `run: Process` it can"
        );
        log::limited(Level::WARN, &who, text);
    }
    true
}

/// `mask` without the signals of a crash: one that is blocked kills the process, with no recovery.
pub fn allowed_mask(how: c_int, mut mask: libc::sigset_t) -> libc::sigset_t {
    if how != libc::SIG_UNBLOCK && !IS_THE_BROKER.get() && is_installed() {
        for signal in FAULTS.into_iter().chain([interruption()]) {
            // SAFETY: it only clears a bit.
            unsafe { libc::sigdelset(&mut mask, signal) };
        }
    }
    mask
}

/// Runs `start`, which starts a thread or a program, so that this does not inherit the loop's core.
pub fn unpinned<R>(start: impl FnOnce() -> R) -> R {
    let process = getpid();
    let usual = CORES.get().filter(|_| gettid() == process && is_installed());
    let pinned = usual.and_then(|usual| sched_getaffinity(None).ok().filter(|now| now != usual));
    let Some((usual, pinned)) = usual.zip(pinned) else { return start() };
    // These fail only if the cores have been taken from the process since.
    let _ = sched_setaffinity(None, usual);
    let result = start();
    if getpid() == process {
        let _ = sched_setaffinity(None, &pinned);
    }
    result
}

/// Has `create` start a thread that gets a signal stack and knows its instance, and then runs `start`.
pub fn start_thread(
    start: ThreadStart,
    argument: *mut c_void,
    create: impl FnOnce(ThreadStart, *mut c_void) -> c_int,
) -> c_int {
    unsafe extern "C-unwind" fn begin(new: *mut c_void) -> *mut c_void {
        // SAFETY: it is the box from below, and nothing that needs dropping is left on this stack.
        let NewThread { start, argument, starter } = *unsafe { Box::from_raw(new.cast()) };
        equip_thread(starter);
        // SAFETY: this is the call that the thread's creator asked for.
        unsafe { start(argument) }
    }
    if !is_installed() {
        return create(start, argument);
    }
    let starter = with_instance(|name| Box::from(name)).unwrap_or_default();
    let new = Box::into_raw(Box::new(NewThread { start, argument, starter }));
    let failure = unpinned(|| create(begin, new.cast()));
    if failure != 0 {
        // SAFETY: no thread has got it.
        drop(unsafe { Box::from_raw(new) });
    }
    failure
}

/// Lets `work` handle or block the broker's own signals.
pub(crate) fn as_the_broker<R>(work: impl FnOnce() -> R) -> R {
    let before = IS_THE_BROKER.replace(true);
    let result = work();
    IS_THE_BROKER.set(before);
    result
}

/// Calls `read` with the instance whose callback or thread this is, if there is one.
pub(super) fn with_instance<R>(read: impl FnOnce(&str) -> R) -> Option<R> {
    log::with_speaker(|speaker| {
        // SAFETY: it is static, or is reset before what it points to is freed.
        let name = if speaker.is_empty() { unsafe { &*STARTER.get() } } else { speaker };
        (!name.is_empty()).then(|| read(name))
    })
}

pub(super) fn note_cores() {
    sched_getaffinity(None).into_iter().for_each(|cores| _ = CORES.set(cores));
}

pub(super) fn give_signal_stack() {
    equip_thread(Box::default());
}

/// A thread whose stack has overflowed can run a handler only on another.
fn equip_thread(starter: Box<str>) {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses the place, so nothing is mapped over.
    let mapped =
        unsafe { mmap_anonymous(null_mut(), SIGNAL_STACK_BYTES, access, MapFlags::PRIVATE) };
    let Ok(signal_stack) = mapped else { return };
    let stack = libc::stack_t { ss_sp: signal_stack, ss_flags: 0, ss_size: SIGNAL_STACK_BYTES };
    // SAFETY: the stack stays mapped until it is disabled.
    unsafe { libc::sigaltstack(&stack, null_mut()) };
    THREAD.with(|own| {
        STARTER.set(&*own.get_or_init(|| ThreadParts { signal_stack, starter }).starter)
    });
}

impl Drop for ThreadParts {
    fn drop(&mut self) {
        STARTER.set("");
        let none = libc::stack_t { ss_sp: null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
        // SAFETY: it is unmapped only once the kernel has let go of it.
        unsafe {
            if libc::sigaltstack(&none, null_mut()) == 0 {
                let _ = munmap(self.signal_stack, SIGNAL_STACK_BYTES);
            }
        }
    }
}
