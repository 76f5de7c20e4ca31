#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

/// Has the kernel kill a process group when this is dropped, or when the broker dies, even of
/// `kill -9`. So nothing that a plugin's program has started can go on driving without it.
///
/// ```
/// use std::os::unix::process::{CommandExt, ExitStatusExt};
///
/// let mut child = std::process::Command::new("sleep").arg("60").process_group(0).spawn()?;
/// drop(robot_broker_plugin::Tether::new(child.id())?);
/// assert_eq!(child.wait()?.signal(), Some(9));
/// # std::io::Result::Ok(())
/// ```
#[derive(Debug)]
pub struct Tether {
    /// Each end of a pipe signals its owner when the other closes: see `F_SETSIG` in fcntl(2).
    _ends: [OwnedFd; 2],
}

impl Tether {
    /// `group` is the process id of a child that leads a group of its own.
    pub fn new(group: u32) -> io::Result<Self> {
        const F_SETSIG: libc::c_int = 10;
        let (reader, writer) = io::pipe()?;
        let ends: [OwnedFd; 2] = [reader.into(), writer.into()];
        let owner = i32::try_from(group)
            .ok()
            .filter(|group| *group > 1)
            .ok_or(io::ErrorKind::InvalidInput)?;
        for end in ends.iter().map(AsRawFd::as_raw_fd) {
            // SAFETY: these settings take a number, and touch no memory.
            let failed = unsafe {
                libc::fcntl(end, libc::F_SETOWN, -owner) == -1
                    || libc::fcntl(end, F_SETSIG, libc::SIGKILL) == -1
                    || libc::fcntl(end, libc::F_SETFL, libc::O_ASYNC) == -1
            };
            if failed {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(Self { _ends: ends })
    }
}
