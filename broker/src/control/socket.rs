//! Where the control socket lives, and who may have it. It can load code, so only its owner may.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use robot_broker_host::{Clock, Time};
use rustix::fs::{Mode, fchmod};
use rustix::process::geteuid;
use socket2::{Domain, SockAddr, SockRef, Type};

use crate::error::{During, refused};
use crate::handover::Leftovers;
use crate::{Result, Text, lock};

const BACKLOG: i32 = 128;
/// The size of `sun_path`, less its terminator.
const MAX_PATH_BYTES: usize = 107;

/// In `XDG_RUNTIME_DIR`, or else in a private folder under `/tmp`.
pub fn default_path() -> PathBuf {
    let user = geteuid().as_raw();
    // After `su` or `sudo -E`, the variable still names the first user's folder.
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let runtime =
        runtime.filter(|dir| dir.is_absolute() && dir.metadata().is_ok_and(|m| m.uid() == user));
    let folder =
        runtime.map_or(format!("/tmp/robot-broker-{user}").into(), |dir| dir.join("robot-broker"));
    folder.join("control.sock")
}

/// A listening control socket. Dropping it removes its file.
pub struct Socket(pub(super) Place);

/// The socket, as its server shares it.
#[derive(Clone)]
pub(super) struct Place(Arc<Mutex<Bound>>);

struct Bound {
    listener: Arc<UnixListener>,
    path: PathBuf,
    /// That of its file, or `None` once it is closed.
    inode: Option<u64>,
    made: Time,
}

impl Socket {
    /// Takes `path`, replacing a socket that a killed broker has left.
    pub fn claim(path: &Path) -> Result<Self> {
        Ok(Self(Place(Arc::new(Mutex::new(Bound::new(path)?)))))
    }

    /// Goes on with the socket that the last program has left at `path`, so that no client is
    /// refused meanwhile. Whoever waits there has connected no earlier than `since`.
    pub(crate) fn take_over(path: &Path, leftovers: &Leftovers, since: Time) -> Result<Self> {
        let address = address(path)?;
        let is_it = |fd: BorrowedFd| {
            let socket = SockRef::from(&fd);
            // One that was made anew has the absolute path.
            let has_path =
                |own: &Path| own == path || std::path::absolute(path).is_ok_and(|path| own == path);
            socket.is_listener().unwrap_or(false)
                && socket.local_addr().is_ok_and(|own| {
                    own.family() == address.family() && own.as_pathname().is_some_and(has_path)
                })
        };
        let Some((listener, file)) = leftovers.find(is_it).zip(path.metadata().ok()) else {
            return Self::claim(path);
        };
        let path = std::path::absolute(path).during("find the current folder")?;
        let bound = Bound {
            listener: Arc::new(listener.into()),
            path,
            inode: Some(file.ino()),
            made: since,
        };
        Ok(Self(Place(Arc::new(Mutex::new(bound)))))
    }
}

impl Place {
    pub fn listener(&self) -> Arc<UnixListener> {
        lock(&self.0).listener.clone()
    }

    /// A time before any client could connect.
    pub fn made(&self) -> Time {
        lock(&self.0).made
    }

    pub fn folder(&self) -> PathBuf {
        lock(&self.0).path.parent().map(Path::to_owned).unwrap_or_default()
    }

    /// Whether it should have a file, and has none.
    pub fn is_gone(&self) -> bool {
        lock(&self.0).is_gone()
    }

    /// Makes it anew if it is gone, and tells whether it was.
    pub fn remake(&self) -> Result<bool> {
        let mut bound = lock(&self.0);
        let gone = bound.is_gone();
        if gone {
            *bound = Bound::new(&bound.path)?;
        }
        Ok(gone)
    }
}

impl Bound {
    fn is_gone(&self) -> bool {
        self.inode.is_some() && self.path.metadata().ok().map(|found| found.ino()) != self.inode
    }

    fn new(path: &Path) -> Result<Self> {
        let made = Clock::System.now();
        let shown = Text(path.display());
        let action = format!("create the control socket {shown}");
        let address = address(path)?;
        let path = std::path::absolute(path).during(&action)?;
        let folder = path.parent().unwrap_or(&path);
        let elsewhere =
            |error| refused!("cannot {action}: {error}; name another place with --control");
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(elsewhere)?;
        let facts = fs::symlink_metadata(folder).during(&action)?;
        if path == default_path()
            && (facts.uid() != geteuid().as_raw() || facts.mode() & 0o077 != 0)
        {
            let folder = Text(folder.display());
            return Err(refused!(
                "{folder} is not private to this user; remove it, or pass --control"
            ));
        }
        let _turn = lock_folder(folder);
        if let Ok(found) = fs::symlink_metadata(&path) {
            if !found.file_type().is_socket() {
                return Err(refused!("{shown} exists and is no socket; pass another --control"));
            }
            let probe = socket2::Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
            match probe.during(&action)?.connect(&address) {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(&path).during(&action)?;
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    return Err(error).during(&action);
                }
                _ => {
                    return Err(refused!(
                        "another broker is already running on {shown}; stop it, or give this one another --control"
                    ));
                }
            }
        }
        let bind = || {
            let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
            // On Linux the file gets this mode as it is made, so it is never open to others.
            fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
            socket.bind(&address)?;
            socket.listen(BACKLOG)?;
            io::Result::Ok((socket.into(), path.metadata()?.ino()))
        };
        let (listener, inode) = bind().map_err(elsewhere)?;
        Ok(Self { listener: Arc::new(listener), path, inode: Some(inode), made })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let mut bound = lock(&self.0.0);
        if !bound.is_gone() {
            let _ = fs::remove_file(&bound.path);
        }
        bound.inode = None;
    }
}

pub(super) fn address(path: &Path) -> Result<SockAddr> {
    SockAddr::unix(path).map_err(|_| {
        let path = Text(path.display());
        refused!("the control socket's path {path} is longer than {MAX_PATH_BYTES} bytes; pass a shorter --control")
    })
}

/// Keeps two brokers that start at once from both replacing a stale socket. Anyone can hold the
/// lock on a shared folder, so it is not waited for long.
fn lock_folder(folder: &Path) -> Option<File> {
    let folder = File::open(folder).ok()?;
    for _ in 0..100 {
        if folder.try_lock().is_ok() {
            return Some(folder);
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    None
}
