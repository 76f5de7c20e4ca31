//! A plugin's saved bytes. They are copied once, out of the plugin, and shared from then on: a
//! large state lies in a sealed memory file, and only its descriptor crosses a link.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::ptr::NonNull;
use std::sync::Arc;

use robot_broker_abi::MAX_STATE_BYTES;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A state of more than this goes into a memory file.
const SMALL: usize = 64 << 10;
const SEALS: SealFlags = SealFlags::WRITE.union(SealFlags::SHRINK).union(SealFlags::GROW);

/// A plugin's versioned bytes. A clone shares them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct State {
    /// The plugin's format version.
    pub version: u32,
    storage: Arc<Storage>,
}

#[derive(Debug)]
enum Storage {
    Heap(Vec<u8>),
    File(Mapping),
    /// Between deserialising and [`State::attach`].
    Awaited,
}

/// A read-only view of a whole file that can no longer change.
#[derive(Debug)]
struct Mapping {
    file: Arc<OwnedFd>,
    start: NonNull<u8>,
    size: usize,
}

// SAFETY: the bytes never change, and any thread may unmap them.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl State {
    /// A copy of `bytes`.
    pub fn new(version: u32, bytes: &[u8]) -> Self {
        // Without a descriptor to spare, the heap does as well, and only costs a link more time.
        let mapping = (bytes.len() > SMALL).then(|| Mapping::of(bytes).ok()).flatten();
        let storage = mapping.map_or_else(|| Storage::Heap(bytes.to_vec()), Storage::File);
        Self { version, storage: Arc::new(storage) }
    }

    /// The state that lies in `file`, which came from [`State::file`].
    pub fn in_file(version: u32, file: Arc<OwnedFd>) -> io::Result<Self> {
        Ok(Self { version, storage: Arc::new(Storage::File(Mapping::open(file)?)) })
    }

    /// Replaces it, with no allocation if nobody shares the old bytes and the new ones fit.
    pub fn overwrite(&mut self, version: u32, bytes: &[u8]) {
        self.version = version;
        match Arc::get_mut(&mut self.storage) {
            Some(Storage::Heap(own)) => bytes.clone_into(own),
            _ => self.storage = Arc::new(Storage::Heap(bytes.to_vec())),
        }
    }

    /// The bytes.
    pub fn bytes(&self) -> &[u8] {
        match &*self.storage {
            Storage::Heap(bytes) => bytes,
            // SAFETY: the file is sealed against writing and shrinking, and mapped until the drop.
            Storage::File(Mapping { start, size, .. }) => unsafe {
                std::slice::from_raw_parts(start.as_ptr(), *size)
            },
            Storage::Awaited => &[],
        }
    }

    /// The file that must travel beside its serialised form, if it is in one.
    pub fn file(&self) -> Option<&Arc<OwnedFd>> {
        match &*self.storage {
            Storage::File(mapping) => Some(&mapping.file),
            _ => None,
        }
    }

    /// Completes a state that was just deserialised. `file` is called if it travelled in one.
    pub fn attach(&mut self, file: impl FnOnce() -> io::Result<Arc<OwnedFd>>) -> io::Result<()> {
        if let Storage::Awaited = *self.storage {
            self.storage = Arc::new(Storage::File(Mapping::open(file()?)?));
        }
        Ok(())
    }
}

impl Mapping {
    fn of(bytes: &[u8]) -> io::Result<Self> {
        let mut file = memory_file("state")?;
        file.write_all(bytes)?;
        fcntl_add_seals(&file, SEALS)?;
        Self::open(Arc::new(file.into()))
    }

    /// The file may come from a child whose memory is corrupt.
    fn open(file: Arc<OwnedFd>) -> io::Result<Self> {
        let sealed = fcntl_get_seals(&file)?.contains(SEALS);
        let size = fstat(&file)?.st_size as usize;
        if !sealed || size > MAX_STATE_BYTES {
            return Err(io::Error::other("a state's file is not sealed, or is past the limit"));
        }
        // SAFETY: the kernel chooses the place, so nothing is mapped over.
        let start = unsafe {
            mmap(std::ptr::null_mut(), size, ProtFlags::READ, MapFlags::PRIVATE, &file, 0)
        };
        let start = NonNull::new(start?.cast()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Self { file, start, size })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no slice of it outlives its `State`.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.size) };
    }
}

/// A new file in memory that can be sealed, and that is closed when a program is executed.
pub fn memory_file(name: &str) -> io::Result<File> {
    // A library can be mapped from it all the same, and `vm.memfd_noexec=2` allows no other kind.
    // Kernels before 6.3 do not know the flag.
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    match memfd_create(name, flags | MemfdFlags::NOEXEC_SEAL) {
        Err(rustix::io::Errno::INVAL) => Ok(memfd_create(name, flags)?.into()),
        other => Ok(other?.into()),
    }
}

impl Default for Storage {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl Serialize for Storage {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Heap(bytes) => serializer.serialize_some(serde_bytes::Bytes::new(bytes)),
            _ => serializer.serialize_none(),
        }
    }
}

impl<'de> Deserialize<'de> for Storage {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let inline = Option::<serde_bytes::ByteBuf>::deserialize(deserializer)?;
        Ok(inline.map_or(Self::Awaited, |bytes| Self::Heap(bytes.into_vec())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_state_travels_as_a_descriptor() {
        let bytes: Vec<u8> = (0..1_000_000_u32).map(|n| n as u8).collect();
        let state = State::new(3, &bytes);
        let text = serde_json::to_string(&state).unwrap();
        let mut read: State = serde_json::from_str(&text).unwrap();
        read.attach(|| Ok(state.file().unwrap().clone())).unwrap();
        assert!(text.len() < 100 && read.version == 3 && read.bytes() == bytes);
    }

    #[test]
    fn a_file_that_could_still_change_is_refused() {
        let mut file = memory_file("open").unwrap();
        file.write_all(b"bytes").unwrap();
        assert!(Mapping::open(Arc::new(file.into())).is_err());
    }

    #[test]
    fn overwriting_leaves_a_clone_as_it_was() {
        let mut state = State::new(1, b"old");
        let clone = state.clone();
        state.overwrite(2, b"new");
        assert_eq!((clone.bytes(), state.bytes()), (&b"old"[..], &b"new"[..]));
    }
}
