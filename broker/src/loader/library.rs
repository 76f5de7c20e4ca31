//! A library's private copy, and the call to `dlopen`.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use abi_stable::abi_stability::abi_checking::check_layout_compatibility;
use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use robot_broker_abi::layout::{Layouts, PARTS};
use robot_broker_abi::plugin_ext::{About, Quiesce, Save};
use robot_broker_abi::{self as abi, ENTRY_SYMBOL, Extension};
use robot_broker_host::{Code, memory_file};
use rustix::fs::{SealFlags, fcntl_add_seals};

/// A copy in memory, sealed: nobody can change it, it needs no folder that allows execution, and
/// it goes with the last process that uses it.
pub(crate) struct Image(pub Arc<OwnedFd>);

impl Image {
    pub fn new(path: &Path, bytes: &[u8]) -> io::Result<Self> {
        // The name is only for the memory map, and the kernel takes at most 249 bytes.
        let name: String = path.file_name().unwrap_or_default().to_string_lossy().into();
        let name = &name[..name.floor_char_boundary(200)];
        let mut file = memory_file(name)?;
        file.write_all(bytes)?;
        let seals = SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL;
        fcntl_add_seals(&file, seals)?;
        Ok(Self(Arc::new(file.into())))
    }

    /// Loads it, unless a copy with the same `hash` is loaded already.
    pub fn load_once(&self, hash: &str) -> Result<Code, String> {
        static LOADED: Mutex<BTreeMap<String, Code>> = Mutex::new(BTreeMap::new());
        let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(code) = loaded.get(hash) {
            return Ok(*code);
        }
        let code = self.load()?;
        loaded.insert(hash.to_owned(), code);
        Ok(code)
    }

    /// Loads it for good: a library with thread-locals cannot be unloaded.
    pub fn load(&self) -> Result<Code, String> {
        let path = self.unique_path();
        // SAFETY: running a plugin's code is what the user asked for. The first load of each build
        // is in a child process, where a crash harms nothing.
        let library = unsafe { Library::open(Some(&path), RTLD_NOW | RTLD_LOCAL) };
        let library = library.map_err(|error| {
            let reason = error.source().unwrap_or(&error).to_string();
            let reason = reason.strip_prefix(&format!("{path}: ")).unwrap_or(&reason);
            match reason.split_once(": cannot open shared object file") {
                Some((needed, _)) => format!("it depends on {needed}, which cannot be found"),
                None => reason.to_owned(),
            }
        })?;
        let library = std::mem::ManuallyDrop::new(library);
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

    /// `dlopen` knows a library by its path, and descriptor numbers come round again. So each
    /// load spells the path differently, with a serial number in binary as `/` and `/.`.
    fn unique_path(&self) -> String {
        static LOADS: AtomicU64 = AtomicU64::new(1);
        let serial = format!("{:b}", LOADS.fetch_add(1, Ordering::Relaxed));
        let spelling = serial.replace('0', "/").replace('1', "/.");
        // With the number in place of `self`, a debugger finds the file too.
        let process = std::fs::read_link("/proc/self").unwrap_or_else(|_| "self".into());
        format!("/proc/{}/fd{spelling}/{}", process.display(), self.0.as_raw_fd())
    }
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
