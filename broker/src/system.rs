//! What the broker asks of the kernel beyond its loop. It holds no state, and any part may call it.

#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::event::{EventfdFlags, eventfd};
use rustix::net::SocketType;
use rustix::process::{Pid, Resource, Rlimit, WaitOptions, getrlimit, setrlimit};

/// Wakes a reactor from another thread. Each write to an eventfd is an edge, so it is never read.
#[derive(Clone)]
pub(crate) struct Bell(Arc<OwnedFd>);

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    pub fn ring(&self) {
        // It refuses only when its 64-bit count is full.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A thread on which plugin code may run. It gets the stack that the main thread usually has, so
/// that what works at the start also works at a swap. Only the pages that it touches cost memory.
pub(crate) fn thread(name: &str) -> std::thread::Builder {
    const USUAL_STACK: u64 = 8 << 20;
    const LARGEST_STACK: u64 = 256 << 20;
    let main = getrlimit(Resource::Stack).current.unwrap_or(LARGEST_STACK);
    let size = main.clamp(USUAL_STACK, LARGEST_STACK) as usize;
    std::thread::Builder::new().name(name.to_owned()).stack_size(size)
}

/// The user at the other end of a Unix socket. From another PID namespace its process is given as
/// 0, which rustix takes for an error.
pub(crate) fn peer_user(socket: impl AsFd) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut size = size_of_val(&peer) as libc::socklen_t;
    let (fd, buffer) = (socket.as_fd().as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the kernel writes at most `size` bytes to the buffer.
    match unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, buffer, &mut size) } {
        0 => Ok(peer.uid),
        _ => Err(io::Error::last_os_error()),
    }
}

/// How many datagrams the kernel has dropped on `socket`, mostly for a full receive buffer.
/// `None` for anything but a datagram or raw socket.
pub(crate) fn kernel_drops(socket: BorrowedFd) -> Option<u64> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let kind = rustix::net::sockopt::socket_type(socket).ok()?;
    if kind != SocketType::DGRAM && kind != SocketType::RAW {
        return None;
    }
    let mut facts = [0_u32; DROPS + 1];
    let mut size = size_of_val(&facts) as libc::socklen_t;
    let (fd, buffer) = (socket.as_raw_fd(), facts.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `size` bytes to the buffer.
    let failed =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, buffer, &mut size) };
    (failed == 0).then_some(facts[DROPS].into())
}

/// Takes as many descriptors as the system allows. The usual 1,024 are 300 UDP instances.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // On failure the old limit stands, and whatever reaches it says so.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// For a child: a service manager signals every process at once, but the broker must stop its
/// instances in order. Unlike an ignored signal, a handled one is reset for programs it starts.
pub(crate) fn outlast_stop_signals() -> io::Result<()> {
    let unread = Arc::default();
    [libc::SIGINT, libc::SIGTERM, libc::SIGHUP]
        .into_iter()
        .try_for_each(|signal| signal_hook::flag::register(signal, Arc::clone(&unread)).map(drop))
}

/// Runs the calling thread at a real-time priority, which threads that it starts do not inherit.
pub(crate) fn set_real_time(priority: u8) -> io::Result<()> {
    let setting = libc::sched_param { sched_priority: priority.into() };
    // SAFETY: the setting outlives the call.
    match unsafe {
        libc::sched_setscheduler(0, libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, &setting)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// What a signal has done to a process, in words that follow "it".
pub(crate) fn describe_signal(signal: i32) -> String {
    match (signal, signal_hook::low_level::signal_name(signal)) {
        (libc::SIGSEGV, _) => "crashed with a segmentation fault (SIGSEGV)".to_owned(),
        (libc::SIGABRT, _) => "aborted (SIGABRT)".to_owned(),
        (libc::SIGKILL, _) => "was killed (SIGKILL)".to_owned(),
        (_, Some(name)) => format!("crashed ({name})"),
        (_, None) => format!("was ended by signal {signal}"),
    }
}

/// Where `program` was started from, even if that file has been replaced since.
pub(crate) fn place_of(program: &Path) -> PathBuf {
    let replaced = || {
        let link = program.read_link().ok()?;
        Some(OsStr::from_bytes(link.as_os_str().as_bytes().strip_suffix(b" (deleted)")?).into())
    };
    program.canonicalize().ok().or_else(replaced).unwrap_or_else(|| program.to_owned())
}

/// Whether the program was started with `signal` ignored, as `nohup` does for SIGHUP.
pub(crate) fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros are a valid action, and the call only fills it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Takes a variable out of the environment, so that no child gets it. Call it before any thread starts.
pub(crate) fn take_variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    // SAFETY: no other thread runs yet.
    unsafe { std::env::remove_var(name) };
    Some(value)
}

/// Reaps a child whenever it ends.
pub(crate) fn reap_later(child: i32) {
    let wait = move || rustix::process::waitpid(Pid::from_raw(child), WaitOptions::empty());
    // Without a thread, it only stays in the list of processes.
    let _ = std::thread::Builder::new().name("reaper".into()).spawn(wait);
}
