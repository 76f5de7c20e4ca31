//! A library's private copy, and the call to `dlopen`.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use abi_stable::abi_stability::abi_checking::check_layout_compatibility;
use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use robot_broker_abi::layout::{Layouts, PARTS};
use robot_broker_abi::plugin_ext::{About, Quiesce, Save};
use robot_broker_abi::{self as abi, ENTRY_SYMBOL, Extension};
use robot_broker_host::{Code, memory_file};
use rustix::fs::{SealFlags, fcntl_add_seals};
use serde::{Deserialize, Serialize};

use super::loaded::{self, Helper};
use super::neighbours::Mirror;
use super::symbols;

/// A copy in memory, sealed: nobody can change it, it needs no folder that allows execution, and
/// it goes with the last process that uses it.
pub(crate) struct Image {
    pub file: Arc<OwnedFd>,
    pub facts: ImageFacts,
}

/// What must be known of a copy to load it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ImageFacts {
    /// The path and the hash of the original.
    pub path: OsString,
    pub hash: String,
    /// How many folders above its own it may look in, if it looks around itself at all.
    pub reach: Option<u8>,
}

/// A hash and, for a library that looks around itself, its path.
pub(super) type ImageKey = (String, Option<OsString>);

/// Why a library did not load.
#[derive(Debug)]
pub(crate) struct LoadError {
    pub why: String,
    /// Whether it would in a process that has loaded fewer.
    pub no_room: bool,
}

/// A Rust library takes a key for thread-local data once it runs, and aborts if none is left.
const SPARE_KEYS: usize = 64;

impl From<String> for LoadError {
    fn from(why: String) -> Self {
        Self { why, no_room: false }
    }
}

impl ImageFacts {
    /// Copies with the same key can be one.
    pub(super) fn key(&self) -> ImageKey {
        (self.hash.clone(), self.reach.map(|_| self.path.clone()))
    }
}

impl Image {
    pub fn new(facts: ImageFacts, mut bytes: Vec<u8>) -> io::Result<Self> {
        // The name is only for the memory map, and the kernel takes at most 249 bytes.
        let name: String =
            Path::new(&facts.path).file_name().unwrap_or_default().to_string_lossy().into();
        let mut file = memory_file(&name[..name.floor_char_boundary(200)])?;
        symbols::unshare(&mut bytes);
        file.write_all(&bytes)?;
        let seals = SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL;
        fcntl_add_seals(&file, seals)?;
        Ok(Self { file: Arc::new(file.into()), facts })
    }

    /// Its bytes.
    pub fn read(&self) -> io::Result<Vec<u8>> {
        std::fs::read(own_descriptors().join(self.file.as_raw_fd().to_string()))
    }

    /// Loads it, unless the same copy is loaded already.
    pub fn load_once(&self) -> Result<Code, LoadError> {
        static LOADED: Mutex<BTreeMap<ImageKey, Code>> = Mutex::new(BTreeMap::new());
        let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(code) = loaded.get(&self.facts.key()) {
            return Ok(*code);
        } else if !has_spare_keys() {
            let why =
                "the builds that are loaded have used up the keys for thread-local data".to_owned();
            return Err(LoadError { why, no_room: true });
        }
        let (code, _) = self.load()?;
        loaded.insert(self.facts.key(), code);
        Ok(code)
    }

    /// Loads it for good, since a library with thread-locals cannot be unloaded. Also returns the
    /// helpers that it has brought in. Only one thread may call this at a time.
    pub fn load(&self) -> Result<(Code, Vec<Helper>), LoadError> {
        let copy = match std::env::var_os("BROKER_BUILD_DIR").filter(|folder| !folder.is_empty()) {
            None => self.unique_path(),
            Some(folder) => self.write_into(Path::new(&folder)).map_err(|error| {
                format!("no copy can be written to BROKER_BUILD_DIR, {}: {error}", folder.display())
            })?,
        };
        let original = Path::new(&self.facts.path);
        let mirror =
            self.facts.reach.map(|levels| Mirror::new(original, &copy, levels)).transpose();
        let path =
            mirror.as_ref().ok().and_then(Option::as_ref).map_or(&copy, |mirror| &mirror.path);
        let before = loaded::names();
        // SAFETY: running a plugin's code is what the user asked for. The first load of each build
        // is in a child process, where a crash harms nothing.
        let library = unsafe { Library::open(Some(path), RTLD_NOW | RTLD_LOCAL) };
        let library = library.map_err(|error| explain(&error, path, mirror.as_ref().err()))?;
        let settled = mirror.ok().flatten().map_or(Ok(()), Mirror::settle);
        settled.map_err(|error| format!("its folder cannot be opened: {error}"))?;
        let handle = library.into_raw();
        // SAFETY: the handle is from `dlopen`, and is never closed.
        let (helpers, library) = unsafe {
            (
                loaded::add(handle, &self.facts.hash, original, &before),
                ManuallyDrop::new(Library::from_raw(handle)),
            )
        };
        Ok((Self::enter(&library)?, helpers))
    }

    fn enter(library: &Library) -> Result<Code, String> {
        // SAFETY: the ABI gives this symbol its type.
        let entry = unsafe { library.get::<abi::Entry>(ENTRY_SYMBOL) }.map_err(|_| {
            format!(
                "it is no broker plugin: it lacks the symbol `{ENTRY_SYMBOL}`, which `export!` adds"
            )
        })?;
        // SAFETY: the ABI lets it be called at any time.
        let table = unsafe { entry() };
        if table.is_null() {
            return Err(format!("`{ENTRY_SYMBOL}` returned null"));
        }
        // SAFETY: every version of the table begins with its number.
        let version = unsafe { table.cast::<u32>().read() };
        if version != abi::VERSION {
            let own = abi::VERSION;
            return Err(format!(
                "it is built for ABI version {version}, and this broker has {own}"
            ));
        }
        // SAFETY: from `create` on, the table holds only pointers to functions, as these extensions
        // do throughout. Once whole, it is never unloaded, and its author keeps the ABI.
        unsafe {
            require_whole(table, std::mem::offset_of!(abi::Plugin, create), "functions")?;
            require_whole_extension::<Save>(&*table)?;
            require_whole_extension::<Quiesce>(&*table)?;
            require_whole_extension::<About>(&*table)?;
            Ok(Code::new(&*table))
        }
    }

    /// A copy on the disk, for profilers, which cannot read one in memory. Returns its path.
    fn write_into(&self, folder: &Path) -> io::Result<PathBuf> {
        let folder = std::path::absolute(folder)?.join(&self.facts.hash);
        let path = folder.join(Path::new(&self.facts.path).file_name().unwrap_or_default());
        let bytes = self.read()?;
        if !std::fs::read(&path).is_ok_and(|there| there == bytes) {
            std::fs::create_dir_all(&folder)?;
            let mut whole = tempfile::NamedTempFile::new_in(&folder)?;
            whole.write_all(&bytes)?;
            whole.persist(&path)?;
        }
        Ok(path)
    }

    /// `dlopen` knows a library by its path, and descriptor numbers come round again. So each
    /// load spells the path differently, with a serial number in binary as `/` and `/.`.
    fn unique_path(&self) -> PathBuf {
        static LOADS: AtomicU64 = AtomicU64::new(1);
        let serial = format!("{:b}", LOADS.fetch_add(1, Ordering::Relaxed));
        let spelling = serial.replace('0', "/").replace('1', "/.");
        format!("{}{spelling}/{}", own_descriptors().display(), self.file.as_raw_fd()).into()
    }
}

/// With the process's number in place of `self`, a debugger finds a file there too.
pub(crate) fn own_descriptors() -> PathBuf {
    Path::new("/proc")
        .join(std::fs::read_link("/proc/self").unwrap_or_else(|_| "self".into()))
        .join("fd")
}

fn explain(error: &libloading::Error, path: &Path, no_mirror: Option<&io::Error>) -> LoadError {
    let reason = error.source().unwrap_or(error).to_string();
    let reason = reason.strip_prefix(&format!("{}: ", path.display())).unwrap_or(&reason);
    let why = match (reason.split_once(": cannot open shared object file"), no_mirror) {
        (Some((needed, _)), None) => format!("it depends on {needed}, which cannot be found"),
        (Some((needed, _)), Some(error)) => format!(
            "it depends on {needed}, and `$ORIGIN` needs the library's folder and a temporary one: {error}"
        ),
        (None, _) => reason.to_owned(),
    };
    LoadError { no_room: why.contains("static TLS block"), why }
}

fn has_spare_keys() -> bool {
    let take = |_| {
        let mut key = 0;
        // SAFETY: the key outlives the call.
        (unsafe { libc::pthread_key_create(&mut key, None) } == 0).then_some(key)
    };
    let keys: Vec<libc::pthread_key_t> = (0..SPARE_KEYS).map_while(take).collect();
    // SAFETY: nobody else knows these keys.
    keys.iter().for_each(|key| _ = unsafe { libc::pthread_key_delete(*key) });
    keys.len() == SPARE_KEYS
}

/// Refuses a table of which a C author has left a part unset.
///
/// # Safety
/// From the offset `first` on, `table` must hold only pointers.
unsafe fn require_whole<T>(table: *const T, first: usize, what: &str) -> Result<(), String> {
    let mut offsets = (first..size_of::<T>()).step_by(size_of::<usize>());
    // SAFETY: promised by the caller.
    match offsets.any(|offset| unsafe { table.byte_add(offset).cast::<usize>().read() } == 0) {
        true => Err(format!("its table of {what} has a null entry; set every one")),
        false => Ok(()),
    }
}

/// # Safety
/// `plugin` must keep the ABI, and `E` hold only pointers.
unsafe fn require_whole_extension<E: Extension>(plugin: &abi::Plugin) -> Result<(), String> {
    // SAFETY: promised by the caller.
    unsafe {
        let table = (plugin.get_extension)(E::NAME.into()).cast::<E>();
        if table.is_null() { Ok(()) } else { require_whole(table, 0, &format!("`{}`", E::NAME)) }
    }
}

/// Wraps a table that the SDK made.
pub(super) fn linked(table: &'static abi::Plugin) -> Code {
    // SAFETY: the loader passes only tables from `robot_broker_plugin::table`.
    unsafe { Code::new(table) }
}

/// Compares a Rust plugin's view of the ABI with the broker's. The checker keeps pointers into
/// the library, so this is for the probe process.
pub(crate) fn check_layout(code: Code) -> Result<(), String> {
    let Some(layouts) = code.extension::<Layouts>() else { return Ok(()) };
    if !layouts.header.is_valid() {
        return Err("its ABI layout is described by another version of abi_stable".to_owned());
    }
    for (part, own) in PARTS {
        // SAFETY: the answer is null or static.
        let Some(theirs) = (unsafe { (layouts.get)((*part).into()).as_ref() }) else { continue };
        if check_layout_compatibility(own, theirs).is_err() {
            return Err(format!(
                "the layout of its ABI differs from the broker's in `{part}`; rebuild it with an unchanged SDK"
            ));
        }
    }
    Ok(())
}
