//! What the last program has left in the process: open descriptors and children. A `HandOver` owns
//! them, takes duplicates of those that it names, and gets rid of the rest.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use robot_broker_host::{Descriptor, State};
use rustix::io::{FdFlags, fcntl_getfd, fcntl_setfd};
use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process, kill_process_group, waitid,
};

use super::format::{Fd, StoredBuild, StoredState};
use crate::loader::{Build, Image, Loader};

/// How long killed children may take to let go of their devices.
const REAP_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Leftovers {
    /// With a process, they are that one's, and only files among them can be opened.
    process: Option<u32>,
    open: BTreeSet<RawFd>,
    /// Those that must stay open for as long as the last program may be gone back to.
    named: RefCell<BTreeSet<RawFd>>,
}

impl Leftovers {
    /// Call it before this program opens anything.
    pub fn in_this_process() -> Self {
        // The descriptor that lists them is closed again by the time that they are tried.
        let open = numbers_in("/proc/self/fd").into_iter().filter(|number| *number > 2);
        let open = open.filter(|number| fcntl_getfd(borrow(*number)).is_ok()).collect();
        Self { process: None, open, named: RefCell::default() }
    }

    /// Those of a running broker, for a trial.
    pub fn in_process(process: u32) -> Self {
        Self { process: Some(process), open: BTreeSet::new(), named: RefCell::default() }
    }

    pub fn numbers(&self) -> Vec<RawFd> {
        self.open.iter().copied().collect()
    }

    /// Leaves those of `own` alone from now on, and keeps the others from children.
    pub fn spare(&mut self, own: &[RawFd]) {
        self.open.retain(|number| !own.contains(number));
        self.open.iter().for_each(|number| _ = fcntl_setfd(borrow(*number), FdFlags::CLOEXEC));
    }

    /// A duplicate of the descriptor with this number.
    pub fn take_number(&self, number: RawFd) -> io::Result<OwnedFd> {
        self.named.borrow_mut().insert(number);
        match self.process {
            Some(process) => File::open(format!("/proc/{process}/fd/{number}")).map(Into::into),
            None if self.open.contains(&number) => borrow(number).try_clone_to_owned(),
            None => Err(io::Error::other("a descriptor was closed in the crash")),
        }
    }

    pub fn take(&self, fd: Fd) -> io::Result<OwnedFd> {
        let found = self.take_number(fd.number)?;
        match (Fd { number: fd.number, ..Fd::of(&found)? }) == fd {
            true => Ok(found),
            false => Err(io::Error::other("a descriptor was replaced in the crash")),
        }
    }

    /// A duplicate of the first for which `wanted` holds.
    pub fn find(&self, wanted: impl Fn(BorrowedFd) -> bool) -> Option<OwnedFd> {
        self.take_number(*self.open.iter().find(|number| wanted(borrow(**number)))?).ok()
    }

    /// One that is gone is left out, and its instance opens or binds it anew.
    pub fn descriptors(&self, named: &[(String, Fd)], listener: bool) -> Vec<Descriptor> {
        let take = |(name, fd): &(String, Fd)| {
            Some(Descriptor {
                name: name.clone(),
                listener,
                fd: Some(Arc::new(self.take(*fd).ok()?)),
            })
        };
        named.iter().filter_map(take).collect()
    }

    pub fn state(&self, state: &StoredState) -> io::Result<State> {
        match state {
            StoredState::Bytes(version, bytes) => Ok(State::new(*version, bytes)),
            StoredState::File(version, fd) => State::in_file(*version, Arc::new(self.take(*fd)?)),
        }
    }

    pub fn build(&self, build: &StoredBuild, loader: &Loader) -> io::Result<Build> {
        match build {
            StoredBuild::Library(fd, facts) => {
                let file = Arc::new(self.take(*fd)?);
                loader.adopt(facts.clone(), |facts| Ok(Image { file, facts }))
            }
            StoredBuild::Linked(name) => loader.linked(name).ok_or_else(|| {
                io::Error::other(format!("`{name}` is not built into this program"))
            }),
        }
    }

    /// Closes those that nothing has named. They may hold a lock, a port or a client.
    pub fn close_unnamed(&mut self) {
        let named = self.named.get_mut();
        for number in self.open.extract_if(.., |number| !named.contains(number)) {
            // SAFETY: it has been open since before this program, and nothing in it owns it.
            unsafe { libc::close(number) };
        }
    }

    pub fn close_all(mut self) {
        self.named.get_mut().clear();
        self.close_unnamed();
    }

    /// This process's children, ended or not.
    pub fn children() -> Vec<i32> {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let is_child = |pid: &i32| {
            Pid::from_raw(*pid).is_some_and(|pid| waitid(WaitId::Pid(pid), peek).is_ok())
        };
        numbers_in("/proc").into_iter().filter(is_child).collect()
    }

    /// Kills every child but the `spared`, with any group that it leads, and reaps them.
    pub fn end_children(spared: &[i32]) {
        let doomed = Self::children().into_iter().filter(|child| !spared.contains(child));
        let mut doomed: Vec<Pid> = doomed.filter_map(Pid::from_raw).collect();
        for &child in &doomed {
            // Until it is reaped, its number is its own. It may lead no group.
            let _ = (kill_process_group(child, Signal::KILL), kill_process(child, Signal::KILL));
        }
        let (began, reap) = (Instant::now(), WaitIdOptions::EXITED | WaitIdOptions::NOHANG);
        loop {
            doomed.retain(|child| matches!(waitid(WaitId::Pid(*child), reap), Ok(None)));
            if doomed.is_empty() || began.elapsed() > REAP_PATIENCE {
                return;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

fn numbers_in(folder: &str) -> Vec<i32> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

fn borrow(number: RawFd) -> BorrowedFd<'static> {
    // SAFETY: only `Leftovers` closes these, and on a closed one a call only fails.
    unsafe { BorrowedFd::borrow_raw(number) }
}
