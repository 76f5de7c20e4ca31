//! Lets a private copy find the files beside its original, through `$ORIGIN` or `dladdr`. `library`
//! calls it around `dlopen`.
//!
//! The copy is opened as `/proc/PID/fd/N/NAME`. During the load, descriptor `N` is a temporary
//! folder with a link to the copy and one to each neighbour. Afterwards it is the original's own
//! folder, for good. So what the library reads or writes later is the real thing, and nothing is
//! left on the disk.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::io::{DupFlags, dup3};
use tempfile::TempDir;

pub(super) struct Mirror {
    /// Where the copy is to be opened.
    pub path: PathBuf,
    folder: OwnedFd,
    original: PathBuf,
    _links: TempDir,
}

impl Mirror {
    /// Puts `copy` in the place of `file`, with `levels` of folders above its own.
    pub fn new(file: &Path, copy: &Path, levels: u8) -> io::Result<Self> {
        let (Some(name), Some(original)) = (file.file_name(), file.parent()) else {
            return Err(io::ErrorKind::InvalidInput.into());
        };
        let original = original.canonicalize()?;
        let links = TempDir::with_prefix("robot-broker-")
            .or_else(|_| TempDir::with_prefix_in("robot-broker-", "/dev/shm"))?;
        let outward: Vec<&Path> = original.ancestors().take(usize::from(levels) + 1).collect();
        let mut place = links.path().to_owned();
        for (at, real) in outward.iter().enumerate().rev() {
            let inner = at.checked_sub(1).and_then(|inner| outward[inner].file_name());
            // A folder that cannot be listed has no neighbours to offer.
            for entry in fs::read_dir(real).into_iter().flatten().flatten() {
                if entry.file_name() != inner.unwrap_or(name) {
                    symlink(entry.path(), place.join(entry.file_name()))?;
                }
            }
            if let Some(inner) = inner {
                place.push(inner);
                fs::create_dir(&place)?;
            }
        }
        symlink(copy, place.join(name))?;
        let folder = open_folder(&place)?;
        let path =
            super::library::own_descriptors().join(folder.as_raw_fd().to_string()).join(name);
        Ok(Self { path, folder, original, _links: links })
    }

    /// Makes its path lead to the original's folder from now on.
    pub fn settle(mut self) -> io::Result<()> {
        dup3(open_folder(&self.original)?, &mut self.folder, DupFlags::CLOEXEC)?;
        std::mem::forget(self.folder);
        Ok(())
    }
}

fn open_folder(path: &Path) -> io::Result<OwnedFd> {
    File::options()
        .read(true)
        .custom_flags(libc::O_PATH | libc::O_DIRECTORY)
        .open(path)
        .map(Into::into)
}
