//! What the process has from whoever started it, and from the program that ran in it before.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::os::fd::RawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::OpenOptionsExt;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::guard::HAND_OVER_VARIABLE;
use crate::handover::Leftovers;
use crate::handover::format::Origin;
use crate::runtime::TRIAL_VARIABLE;
use crate::system::{is_ignored, take_variable};

/// Why this program runs.
pub(crate) enum Beginning {
    Start(Leftovers),
    /// After a crash, or for an upgrade.
    Resume {
        leftovers: Leftovers,
        journal: RawFd,
        reports: RawFd,
    },
    /// To see whether it could take over from another process.
    Trial {
        process: u32,
        journal: RawFd,
    },
}

impl Beginning {
    /// Call it before any file is opened or any thread is started.
    pub fn find() -> Self {
        let pair = |name| {
            let value = take_variable(name)?;
            let (first, second) = value.split_once(',')?;
            first.parse::<i32>().ok().zip(second.parse().ok())
        };
        let leftovers = Leftovers::in_this_process();
        match (pair(TRIAL_VARIABLE), pair(HAND_OVER_VARIABLE)) {
            (Some((process, journal)), _) => Self::Trial { process: process as u32, journal },
            (_, Some((journal, reports))) => Self::Resume { leftovers, journal, reports },
            (None, None) => Self::Start(leftovers),
        }
    }
}

pub(super) fn origin(leftovers: &Leftovers) -> Origin {
    let cores = sched_getaffinity(None).unwrap_or_default();
    Origin {
        started: crate::Clock::System.now(),
        name: rustix::thread::name().ok().map(|name| OsString::from_vec(name.into_bytes())),
        folder: std::env::current_dir().ok().map(Into::into),
        cores: (0..CpuSet::MAX_CPU).filter(|core| cores.is_set(*core)).collect(),
        descriptors: leftovers.numbers(),
        children: Leftovers::children(),
        ignores_hang_up: is_ignored(libc::SIGHUP),
        ..Origin::default()
    }
}

/// Undoes what the last program, a plugin in it, or `execve` has changed. What fails stays as it is.
pub(super) fn restore(origin: &Origin) {
    let name = origin.name.as_ref().and_then(|name| CString::new(name.as_bytes()).ok());
    let mut cores = CpuSet::new();
    origin.cores.iter().filter(|core| **core < CpuSet::MAX_CPU).for_each(|core| cores.set(*core));
    let _ = name.map(|name| rustix::thread::set_name(&name));
    let _ = origin.folder.as_ref().map(std::env::set_current_dir);
    let _ = sched_setaffinity(None, &cores);
}

/// Whether the process has a controlling terminal.
pub(super) fn has_terminal() -> bool {
    File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open("/dev/tty")
        .is_ok()
}
