//! The libraries that are in this process for good, and the helpers that they have brought in. It
//! owns both lists. `library` adds to them, and the guard reads the first in a crash.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicPtr, Ordering};

use serde::{Deserialize, Serialize};

use crate::error::refused;
use crate::{Result, Text, lock};

/// A list that can be read without a lock, newest first.
static NEWEST: AtomicPtr<Library> = AtomicPtr::new(std::ptr::null_mut());
/// By name, each with the plugin that brought it in.
static HELPERS: Mutex<BTreeMap<String, (Helper, String)>> = Mutex::new(BTreeMap::new());

/// A plugin's library.
pub(crate) struct Library {
    pub base: usize,
    pub hash: String,
    /// The file that it is a copy of.
    pub file: CString,
    entry: *mut LinkMap,
    older: *const Library,
}

/// The start of the dynamic loader's entry for a library, as `<link.h>` gives it to debuggers.
#[repr(C)]
struct LinkMap {
    base: usize,
    name: *const c_char,
}

/// A library that a plugin depends on, and that the broker does not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Helper {
    name: String,
    path: String,
    hash: String,
}

pub(crate) fn all() -> impl Iterator<Item = &'static Library> {
    // SAFETY: each pointer is null or leads to a library that is never freed or changed.
    unsafe {
        std::iter::successors(NEWEST.load(Ordering::Acquire).as_ref(), |library| {
            library.older.as_ref()
        })
    }
}

/// For a process that is about to dump core: a debugger cannot find a private copy afterwards.
pub(crate) fn name_by_their_files() {
    // SAFETY: the entry stays for as long as the library, and the name is never freed.
    all().for_each(|library| unsafe { (*library.entry).name = library.file.as_ptr() });
}

/// Notes a plugin's library, and returns the helpers that are loaded now and were not `before`.
///
/// # Safety
/// `handle` must come from `dlopen` and never be closed, and no other thread may be adding.
pub(super) unsafe fn add(
    handle: *mut c_void,
    hash: &str,
    file: &Path,
    before: &[CString],
) -> Vec<Helper> {
    let mut entry: *mut LinkMap = std::ptr::null_mut();
    // SAFETY: promised by the caller. On success, `entry` is the loader's.
    let (base, own) = unsafe {
        if libc::dlinfo(handle, libc::RTLD_DI_LINKMAP, (&raw mut entry).cast()) != 0 {
            return Vec::new();
        }
        ((*entry).base, CStr::from_ptr((*entry).name))
    };
    let (plugin, older) = (file.display().to_string(), NEWEST.load(Ordering::Acquire).cast_const());
    let file = CString::new(file.as_os_str().as_bytes()).unwrap_or_default();
    let library = Library { base, hash: hash.to_owned(), file, entry, older };
    NEWEST.store(Box::leak(Box::new(library)), Ordering::Release);
    let new = names().into_iter().filter(|name| !before.contains(name) && **name != *own);
    let helpers: Vec<Helper> =
        new.filter_map(|name| Helper::at(Path::new(OsStr::from_bytes(name.to_bytes())))).collect();
    lock(&HELPERS).extend(
        helpers.iter().map(|helper| (helper.name.clone(), (helper.clone(), plugin.clone()))),
    );
    helpers
}

/// The path of everything that is loaded.
pub(super) fn names() -> Vec<CString> {
    unsafe extern "C" fn note(
        object: *mut libc::dl_phdr_info,
        _: usize,
        names: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid entry, and `names` is the vector below.
        unsafe {
            (*names.cast::<Vec<CString>>()).push(CStr::from_ptr((*object).dlpi_name).to_owned())
        };
        0
    }
    let mut names = Vec::<CString>::new();
    // SAFETY: the vector outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut names).cast()) };
    names
}

/// The dynamic loader knows a helper by its name alone, and would use the one that it has. `needed`
/// is what `plugin` gets in a process of its own.
pub(super) fn check_helpers(plugin: &str, needed: &[Helper]) -> Result {
    let helpers = lock(&HELPERS);
    let clash = needed.iter().find_map(|new| {
        Some((new, helpers.get(&new.name).filter(|(old, _)| old.hash != new.hash)?))
    });
    let Some((new, (old, owner))) = clash else { return Ok(()) };
    let (other, remedy) = match old.path == new.path {
        true => (
            "an earlier build of it".to_owned(),
            ", or run `broker upgrade`, which loads every helper anew",
        ),
        false => (old.path.clone(), ""),
    };
    Err(refused!(
        "{} needs {}, but {} is loaded as `{}` for {}, and would run in its place; use `run: Process`, or give the helper another soname{remedy}",
        Text(plugin),
        Text(&new.path),
        Text(other),
        Text(&new.name),
        Text(owner)
    ))
}

impl Helper {
    fn at(path: &Path) -> Option<Self> {
        let (name, real) =
            (path.file_name()?.to_string_lossy().into_owned(), path.canonicalize().ok()?);
        Some(Self { name, hash: super::hash_of(&real)?, path: real.display().to_string() })
    }
}
