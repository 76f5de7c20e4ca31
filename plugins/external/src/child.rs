//! The program's process, and the thread that starts it and waits for it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use robot_broker_plugin::{Tether, Waker};
use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions};

pub(crate) enum News {
    Started,
    /// It has ended, or could not start.
    Ended(io::Result<ExitStatus>),
}

#[derive(Default)]
struct Target {
    /// Cleared before the process is reaped, so that it never names another.
    group: Option<Pid>,
    doomed: bool,
}

fn lock(target: &Mutex<Target>) -> MutexGuard<'_, Target> {
    target.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Target {
    fn enforce(&self) {
        if let Some(group) = self.group.filter(|_| self.doomed) {
            // Either fails only if there is nothing left to kill. The leader may have left its group.
            let _ = process::kill_process_group(group, Signal::KILL);
            let _ = process::kill_process(group, Signal::KILL);
        }
    }
}

/// Dropping it kills the program, with whatever that started in its process group.
pub(crate) struct Child {
    target: Arc<Mutex<Target>>,
    news: Receiver<News>,
    thread: Option<JoinHandle<()>>,
}

impl Child {
    /// The program inherits `extra` under the same number.
    pub fn spawn(command: Command, extra: OwnedFd, waker: Waker) -> io::Result<Self> {
        let (target, (sender, news)) = (Arc::default(), mpsc::sync_channel(2));
        let shared = Arc::clone(&target);
        let thread = thread::Builder::new().name("external".to_owned()).spawn(move || {
            let tell = |news| sender.send(news).map_or((), |()| waker.wake());
            tell(News::Ended(supervise(command, extra, &shared, || tell(News::Started))));
        })?;
        Ok(Self { target, news, thread: Some(thread) })
    }

    pub fn next_news(&self) -> Option<News> {
        self.news.try_recv().ok()
    }

    pub fn kill(&self) {
        let mut target = lock(&self.target);
        target.doomed = true;
        target.enforce();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
        self.thread.take().map(JoinHandle::join);
    }
}

fn supervise(
    mut command: Command,
    extra: OwnedFd,
    target: &Mutex<Target>,
    started: impl FnOnce(),
) -> io::Result<ExitStatus> {
    // In a group of its own it is spared a terminal's Ctrl-C, and stops when its input ends.
    let mut child = prepare(command.process_group(0), extra).spawn()?;
    // The command holds the program's ends of the pipes.
    drop(command);
    let pid = Pid::from_child(&child);
    // It fails only with no descriptor left. The program itself still dies with the broker.
    let _tether = Tether::new(child.id());
    lock(target).group = Some(pid);
    lock(target).enforce();
    started();
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    let waited = retry_on_intr(|| process::waitid(WaitId::Pid(pid), options));
    let mut target = lock(target);
    target.doomed = waited.is_ok();
    target.enforce();
    target.group = None;
    drop(target);
    child.wait()
}

/// Has the kernel kill the program if the broker dies, and gives it an empty signal mask and
/// `extra`.
#[allow(unsafe_code)]
fn prepare(command: &mut Command, extra: OwnedFd) -> &mut Command {
    let parent = process::getpid();
    // SAFETY: between fork and exec the closure only makes system calls, with a set of signals that
    // `sigemptyset` has initialised.
    unsafe {
        command.pre_exec(move || {
            let mut none = std::mem::MaybeUninit::uninit();
            libc::sigemptyset(none.as_mut_ptr());
            libc::sigprocmask(libc::SIG_SETMASK, none.as_ptr(), std::ptr::null_mut());
            fcntl_setfd(&extra, FdFlags::empty())?;
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            let orphaned = process::getppid() != Some(parent);
            if orphaned { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
        })
    }
}
