//! From a crash to the next program. All of it may run in a signal handler, on a small stack, with
//! the heap in any state, so it allocates nothing and takes no lock of ours.

use std::ffi::{CStr, c_int, c_void};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, RawFd};
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

use rustix::fs::{Mode, OFlags, RawDir};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Resource, getpid, getrlimit};
use rustix::thread::gettid;

use super::report::{Kind, Writer};
use super::{Plan, hooks, plan};
use crate::loader::loaded;

pub(super) const FAULTS: [c_int; 7] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
];
const MAX_FRAMES: usize = 48;
/// Walking a broken stack can wait for a lock for ever.
const UNWIND_PATIENCE_S: u32 = 1;
/// How long a thread may take to obey [`interruption`]. It may have blocked the signal.
const INTERRUPT_PATIENCE_MS: u32 = 200;

/// The thread that is reporting a crash, or 0. Any other that crashes meanwhile just stands still.
static REPORTER: AtomicI32 = AtomicI32::new(0);
static LOOP_STANDS_STILL: AtomicBool = AtomicBool::new(false);
/// The instance that hangs, and for how many milliseconds it has.
static HUNG: OnceLock<(String, u64)> = OnceLock::new();

/// Makes a hung thread report where it is, and any other stand still. Valgrind has the last signal.
pub(super) fn interruption() -> c_int {
    libc::SIGRTMAX() - 2
}

pub(super) fn install() -> io::Result<()> {
    hooks::give_signal_stack();
    // The first walk loads the unwinder, which a handler could not.
    // SAFETY: there is room for the one address that is asked for.
    unsafe { libc::backtrace([null_mut()].as_mut_ptr(), 1) };
    // For an `exit` that the C library makes itself, as in `err`.
    extern "C" fn at_exit() {
        end(Kind::Exit(1));
    }
    // SAFETY: the function is never unloaded.
    unsafe { libc::atexit(at_exit) };
    // A driver's timer or signal must not end the process, as when its handler is gone with the last
    // program. Unlike an ignored signal, a handled one is reset for children.
    extern "C" fn do_nothing(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {}
    let drivers = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGALRM, libc::SIGVTALRM, libc::SIGIO];
    for signal in drivers.into_iter().chain(libc::SIGRTMIN()..interruption()) {
        // An emulator keeps some for itself.
        let _ = handle(signal, Some(do_nothing));
    }
    FAULTS
        .into_iter()
        .chain([interruption()])
        .try_for_each(|signal| handle(signal, Some(on_signal)))
}

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn handle(signal: c_int, handler: Option<Handler>) -> io::Result<()> {
    // SAFETY: all zeros are a valid action: the default one, with an empty mask.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    action.sa_sigaction = handler.map_or(libc::SIG_DFL, |handler| handler as usize);
    action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER | libc::SA_RESTART;
    // SAFETY: the action outlives the call, and its handler is never unloaded.
    match hooks::as_the_broker(|| unsafe { libc::sigaction(signal, &action, null_mut()) }) {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

extern "C" fn on_signal(signal: c_int, facts: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes the facts, and for these two codes they have a sender.
    let sender = unsafe {
        matches!((*facts).si_code, libc::SI_USER | libc::SI_QUEUE).then(|| (*facts).si_pid())
    };
    let sender = sender.filter(|sender| *sender != getpid().as_raw_pid());
    let kind = match HUNG.get() {
        Some((_, millis)) if signal == interruption() => Kind::Hang(*millis),
        _ => Kind::Signal(signal),
    };
    if let Some(plan) = plan() {
        report_and_execute(plan, kind, sender, signal == libc::SIGALRM);
    }
    die_of(signal);
}

/// For the process of a `Process` instance, which dies of a crash as any program does.
pub(crate) fn keep_core_readable() -> io::Result<()> {
    hooks::give_signal_stack();
    FAULTS.into_iter().try_for_each(|signal| handle(signal, Some(on_signal)))
}

/// Returns only if the guard is not armed.
pub(super) fn end(kind: Kind) {
    if let Some(plan) = plan() {
        report_and_execute(plan, kind, None, false);
    }
}

/// Recovers from a callback of `instance` that does not return on `thread`, or on the loop for
/// `None`. Returns only if the guard is not armed.
pub(crate) fn hang(thread: Option<libc::pthread_t>, instance: &str, took: Duration) {
    let (Some(plan), millis) = (plan(), took.as_millis() as u64) else { return };
    HUNG.get_or_init(|| (instance.to_owned(), millis));
    match thread {
        // SAFETY: the caller holds the thread's handle, so it has not been joined.
        Some(thread) => _ = unsafe { libc::pthread_kill(thread, interruption()) },
        None => interrupt_loop(),
    }
    std::thread::sleep(Duration::from_millis(INTERRUPT_PATIENCE_MS.into()));
    report_and_execute(plan, Kind::Hang(millis), None, false);
}

fn report_and_execute(plan: &Plan, kind: Kind, sender: Option<i32>, overdue: bool) {
    let (own, mut out) = (gettid().as_raw_pid(), Writer(plan.reports));
    match REPORTER.compare_exchange(0, own, Ordering::AcqRel, Ordering::Acquire) {
        // What cannot be written is only not known.
        Ok(_) => drop(report(&mut out, kind, sender)),
        // The report has crashed in its turn, or does not end.
        Err(reporter) if reporter == own || overdue => {}
        Err(_) => loop {
            LOOP_STANDS_STILL.fetch_or(gettid() == getpid(), Ordering::AcqRel);
            std::thread::sleep(Duration::from_secs(60));
        },
    }
    // The loop must not replace the hand-over, or open what it names, from here on.
    if gettid() != getpid() {
        interrupt_loop();
        let mut waits = 0..10 * INTERRUPT_PATIENCE_MS;
        while !LOOP_STANDS_STILL.load(Ordering::Acquire) && waits.next().is_some() {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
    let _ = out.flags();
    execute(plan);
    die_of(libc::SIGABRT);
}

fn report(out: &mut Writer, kind: Kind, sender: Option<i32>) -> io::Result<()> {
    out.begin(kind)?;
    if let Kind::Hang(millis) = kind {
        writeln!(out, "stuck {}", millis.saturating_mul(1_000_000))?;
    }
    match (sender, kind, HUNG.get()) {
        (Some(sender), ..) => writeln!(out, "sender {sender}")?,
        (_, Kind::Hang(_), Some((instance, _))) => writeln!(out, "instance {instance}")?,
        _ => hooks::with_instance(|name| writeln!(out, "instance {name}")).transpose().map(drop)?,
    }
    if let Some(dumper) = dump_core(kind) {
        writeln!(out, "dumper {dumper}")?;
    }
    handle(libc::SIGALRM, Some(on_signal))?;
    let mut addresses = [null_mut(); MAX_FRAMES];
    // SAFETY: there is room for as many addresses as are asked for.
    let count = unsafe {
        libc::alarm(UNWIND_PATIENCE_S);
        libc::backtrace(addresses.as_mut_ptr(), MAX_FRAMES as c_int)
    };
    for &address in addresses.iter().take(count as usize) {
        let mut found = MaybeUninit::<libc::Dl_info>::uninit();
        // SAFETY: on success it fills `found`, with the name of a file that stays loaded.
        let (file, base) = unsafe {
            if libc::dladdr(address, found.as_mut_ptr()) == 0 {
                continue;
            }
            (CStr::from_ptr(found.assume_init().dli_fname), found.assume_init().dli_fbase as usize)
        };
        let plugin = loaded::all().find(|library| library.base == base);
        let (build, file) = plugin.map_or(("-", file), |library| (&library.hash, &library.file));
        write!(out, "frame {build} {:x} ", address as usize - base)?;
        [file.to_bytes(), b"\n"].into_iter().try_for_each(|part| out.write_all(part))?;
    }
    Ok(())
}

/// If core dumps are on, has a copy of this thread and of the memory die of the crash.
fn dump_core(kind: Kind) -> Option<i32> {
    if getrlimit(Resource::Core).current == Some(0) {
        return None;
    }
    // SAFETY: unlike `fork`, this runs no handlers and takes no locks. The child only makes system
    // calls, and closes what could keep a device or a file locked while it is being dumped.
    unsafe {
        let child = libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0);
        if child == 0 {
            each_descriptor(|number| _ = libc::close(number));
            die_of(if let Kind::Signal(signal) = kind { signal } else { libc::SIGABRT });
        }
        (child > 0).then_some(child as i32)
    }
}

fn die_of(signal: c_int) -> ! {
    loaded::name_by_their_files();
    let _ = handle(signal, None);
    unblock_signals();
    let (process, thread) = (getpid().as_raw_pid(), gettid().as_raw_pid());
    // SAFETY: neither call touches memory. `raise` would use a thread id from before a `clone`.
    unsafe {
        libc::syscall(libc::SYS_tgkill, process, thread, signal);
        loop {
            libc::syscall(libc::SYS_exit_group, 128 + signal);
        }
    }
}

fn interrupt_loop() {
    let process = getpid().as_raw_pid();
    // SAFETY: it touches no memory. The loop is on the main thread, whose id is the process's.
    unsafe { libc::syscall(libc::SYS_tgkill, process, process, interruption()) };
}

/// Signals stay blocked until the next program has its handlers, so that none ends it meanwhile.
fn execute(plan: &Plan) -> io::Error {
    set_signal_mask(true);
    each_descriptor(|number| set_flags(number, FdFlags::empty()));
    // SAFETY: zeros turn a timer off, and the plan's lists end with null pointers.
    unsafe {
        for timer in [libc::ITIMER_REAL, libc::ITIMER_VIRTUAL, libc::ITIMER_PROF] {
            libc::setitimer(timer, &std::mem::zeroed(), null_mut());
        }
        libc::execve(plan.program.as_ptr(), plan.arguments.as_ptr(), plan.variables.as_ptr());
    }
    io::Error::last_os_error()
}

pub(super) fn execute_or_undo(plan: &Plan) -> io::Error {
    let error = execute(plan);
    each_descriptor(|number| set_flags(number, FdFlags::CLOEXEC));
    unblock_signals();
    error
}

/// For the calling thread, and those that it starts.
pub(crate) fn unblock_signals() {
    set_signal_mask(false);
}

fn set_signal_mask(blocked: bool) {
    let mut mask = MaybeUninit::<libc::sigset_t>::uninit();
    // SAFETY: the first call fills the mask.
    unsafe {
        (if blocked { libc::sigfillset } else { libc::sigemptyset })(mask.as_mut_ptr());
        hooks::as_the_broker(|| {
            libc::pthread_sigmask(libc::SIG_SETMASK, mask.as_ptr(), null_mut())
        });
    }
}

fn set_flags(number: RawFd, flags: FdFlags) {
    // SAFETY: if it has been closed since, the call only fails.
    let _ = fcntl_setfd(unsafe { BorrowedFd::borrow_raw(number) }, flags);
}

/// Every open descriptor but the standard three. With none left to list them, it tries each number.
fn each_descriptor(mut visit: impl FnMut(RawFd)) {
    const MOST: u64 = 1 << 20;
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let Ok(folder) = rustix::fs::open(c"/proc/self/fd", flags, Mode::empty()) else {
        return (3..getrlimit(Resource::Nofile).current.unwrap_or(MOST).min(MOST) as RawFd)
            .for_each(visit);
    };
    let (own, mut buffer) =
        (std::os::fd::AsRawFd::as_raw_fd(&folder), [MaybeUninit::uninit(); 2048]);
    let mut entries = RawDir::new(&folder, &mut buffer);
    while let Some(Ok(entry)) = entries.next() {
        let number = entry.file_name().to_str().ok().and_then(|name| name.parse().ok());
        number.into_iter().filter(|number| *number > 2 && *number != own).for_each(&mut visit);
    }
}
