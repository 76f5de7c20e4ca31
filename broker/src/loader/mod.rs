//! Finds plugins, takes private copies of their libraries, and loads them.

mod about;
pub mod elf;
mod library;
pub(crate) mod loaded;
mod neighbours;
mod search;
pub(crate) mod symbols;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Take};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

pub use about::About;
pub(crate) use library::{Image, ImageFacts, check_layout, own_descriptors};
use robot_broker_host::Code;
use robot_broker_plugin::Table;
use sha2::{Digest, Sha256};

use self::library::ImageKey;
use crate::error::refused;
use crate::{Error, Result, Text};

const MAX_LIBRARY_BYTES: u64 = 1 << 30;

/// The `path` of an instance whose plugin is linked into the broker.
pub const BUILT_IN: &str = "built-in";

/// Where plugins come from.
pub struct Loader {
    /// The `broker` program, which is run for probes and for `Process` instances.
    pub(crate) program: PathBuf,
    folders: Vec<PathBuf>,
    linked: Vec<Code>,
    images: Mutex<HashMap<ImageKey, Weak<Image>>>,
}

/// One exact version of a plugin's code.
#[derive(Clone)]
pub struct Build {
    /// The absolute path of the file that was named or found. `None` if it is linked in.
    pub path: Option<PathBuf>,
    /// The SHA-256 of that file. For a linked-in plugin, of its name and the broker's version.
    pub hash: String,
    pub(crate) origin: Origin,
}

#[derive(Clone)]
pub(crate) enum Origin {
    Library(Arc<Image>),
    Linked(Code),
}

impl Loader {
    /// Looks in `folders`, `BROKER_PLUGIN_PATH`, beside `program`, in its install prefix, and last
    /// among the linked-in standard plugins. `program` is the `broker` executable.
    pub fn new(program: PathBuf, folders: Vec<PathBuf>) -> Self {
        let folders = search::folders(&program, folders);
        let loader = Self { program, folders, linked: Vec::new(), images: Mutex::default() };
        crate::built_in::PLUGINS.iter().fold(loader, |loader, table| loader.link_table(table))
    }

    /// Makes a plugin of the calling program known by its name. It cannot run as a `Process`.
    pub fn link<P: robot_broker_plugin::Plugin>(self) -> Self {
        self.link_table(robot_broker_plugin::table::<P>())
    }

    fn link_table(mut self, table: &'static Table) -> Self {
        self.linked.push(library::linked(table));
        self
    }

    /// Takes a private copy of the library at `path`, after checking its ELF header.
    pub fn open(&self, path: &Path) -> Result<Build> {
        let path = absolute(path);
        let failed = |why: String| refused!("cannot load {}: {why}", Text(path.display()));
        let bytes = read(&path).map_err(failed)?;
        elf::check(&bytes).map_err(failed)?;
        let facts = ImageFacts {
            path: path.clone().into(),
            hash: hash(&bytes),
            reach: symbols::reach(&bytes),
        };
        let build = self.adopt(facts, |facts| Image::new(facts, bytes));
        build.map_err(|error| failed(format!("no private copy can be made: {error}")))
    }

    /// The build that has these `facts`. `copy` is called unless the loader has its copy already.
    pub(crate) fn adopt(
        &self,
        facts: ImageFacts,
        copy: impl FnOnce(ImageFacts) -> std::io::Result<Image>,
    ) -> std::io::Result<Build> {
        let (key, path, hash) = (facts.key(), Some(facts.path.clone().into()), facts.hash.clone());
        let mut images = self.images.lock().unwrap_or_else(PoisonError::into_inner);
        images.retain(|_, image| image.strong_count() > 0);
        let image = match images.get(&key).and_then(Weak::upgrade) {
            Some(image) => image,
            None => Arc::new(copy(facts)?),
        };
        images.insert(key, Arc::downgrade(&image));
        Ok(Build { path, hash, origin: Origin::Library(image) })
    }

    pub(crate) fn linked(&self, name: &str) -> Option<Build> {
        let code = *self.linked.iter().rfind(|code| code.name() == name)?;
        let hash = hash(format!("{name} {}", env!("CARGO_PKG_VERSION")).as_bytes());
        Some(Build { path: None, hash, origin: Origin::Linked(code) })
    }
}

impl Build {
    /// The path as `status` gives it.
    pub fn shown_path(&self) -> String {
        self.path.as_ref().map_or(BUILT_IN.to_owned(), |path| path.display().to_string())
    }

    /// Refuses it if this process has another library under the name of one of its helpers.
    pub(crate) fn check_helpers(&self, about: &About) -> Result {
        loaded::check_helpers(&self.shown_path(), &about.helpers)
    }

    /// Loads it into this process for good, unless that was done before. It must have passed a
    /// probe.
    pub(crate) fn code(&self) -> Result<Code> {
        match &self.origin {
            Origin::Linked(code) => Ok(*code),
            Origin::Library(image) => image.load_once().map_err(|error| {
                let text = format!("cannot load {}: {}", Text(self.shown_path()), Text(error.why));
                if error.no_room { Error::NoRoom(text) } else { Error::Refused(text) }
            }),
        }
    }
}

/// The first digits of a hash, for people.
pub fn short(hash: &str) -> &str {
    hash.get(..12).unwrap_or(hash)
}

/// The hash that the file at `path` would have as a build. It is read only if it has changed.
pub(crate) fn hash_of(path: &Path) -> Option<String> {
    const REMEMBERED: usize = 1024;
    static HASHES: Mutex<BTreeMap<Stamp, String>> = Mutex::new(BTreeMap::new());
    let stamp = Stamp::of(path)?;
    let mut hashes = HASHES.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = hashes.get(&stamp) {
        return Some(known.clone());
    } else if hashes.len() == REMEMBERED {
        hashes.pop_first();
    }
    // In pieces, since the allocator would keep a buffer of the library's size.
    let mut hasher = Sha256::new();
    std::io::copy(&mut open(path).ok()?.0, &mut hasher).ok()?;
    let found = format!("{:x}", hasher.finalize());
    hashes.insert(stamp, found.clone());
    Some(found)
}

/// Changes whenever a file is written or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp {
    changed: (i64, i64),
    file: (u64, u64),
    size: u64,
}

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        let facts = path.metadata().ok()?;
        let changed = (facts.ctime(), facts.ctime_nsec());
        Some(Self { changed, file: (facts.dev(), facts.ino()), size: facts.len() })
    }
}

fn hash(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// Resolves the folders of `path` but not its last part, which may be a link that changes.
pub(crate) fn absolute(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    if !path.components().any(|part| part == std::path::Component::ParentDir) {
        return path;
    }
    let resolved = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    resolved().unwrap_or(path)
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let (mut file, size) = open(path)?;
    let mut bytes = Vec::with_capacity(size);
    file.read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    Ok(bytes)
}

/// A file that may be a library, and its size.
fn open(path: &Path) -> Result<(Take<File>, usize), String> {
    // Without the flag, opening a named pipe would wait for a writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = file.map_err(|error| error.to_string())?;
    let facts = file.metadata().map_err(|error| error.to_string())?;
    if !facts.is_file() {
        return Err("it is not a regular file".to_owned());
    } else if facts.len() > MAX_LIBRARY_BYTES {
        return Err(format!("it is larger than the limit of {} GiB", MAX_LIBRARY_BYTES >> 30));
    }
    Ok((file.take(MAX_LIBRARY_BYTES), facts.len() as usize))
}
