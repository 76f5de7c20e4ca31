//! Opens the file, and leaves untouched any that is not a sound blackboard of a known format.

use std::fs::File;
use std::ops::Bound::Unbounded;
use std::panic::catch_unwind;
use std::path::Path;
use std::{fs, io};

use redb::backends::FileBackend;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, StorageBackend, TableError};
use robot_broker_plugin::log::warn;

use crate::overlay::Overlay;
use crate::tables::{FORMAT, FORMAT_KEY, META, Writer};

const CACHE_BYTES: usize = 4 << 20;
/// redb begins a file by giving it a size in this range. It then writes a header into the first
/// page, and last of all the magic number at the header's start.
const FIRST_SIZES: std::ops::RangeInclusive<u64> = 64 << 10..=2 << 20;
const PAGE_BYTES: usize = 4096;
const MAGIC_BYTES: usize = 9;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("another blackboard has it open")]
    Locked,
    #[error("it is damaged or no blackboard file ({0}); it is untouched, so move it away")]
    Damaged(String),
    #[error("it is another program's database; it is untouched, so choose another `path`")]
    Foreign,
    #[error("it has format {0}, and this build reads {FORMAT}; it is untouched, so upgrade")]
    Newer(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Database(redb::Error),
}

impl From<redb::Error> for Refusal {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::DatabaseAlreadyOpen => Self::Locked,
            other => Self::Database(other),
        }
    }
}

/// Opens a file that has been [prepared](prepare), and locks it.
pub(crate) fn open(path: &Path) -> Result<Database, redb::Error> {
    Ok(builder().open(path)?)
}

/// Creates the file, or else checks it, and opens it.
pub(crate) fn prepare(path: &Path) -> Result<Database, Refusal> {
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let file = File::options().read(true).append(true).create(true).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(Refusal::Damaged("it is not a regular file".to_owned()));
    }
    empty_if_half_made(path).map_err(Refusal::from)?;
    if file.metadata()?.len() == 0 {
        initialise(path).map_err(Refusal::from).inspect_err(|why| {
            let _ = matches!(why, Refusal::Locked) || file.set_len(0).is_ok();
        })?;
        // The new name has to be durable too. Not every file system can promise that.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
    } else {
        let damaged = |_| Refusal::Damaged("its structure is broken".to_owned());
        if !catch_unwind(|| examine(path)).map_err(damaged)?? {
            initialise(path)?;
        }
    }
    Ok(open(path)?)
}

/// Empties a file whose maker died before it was a database. Such a file holds nothing.
fn empty_if_half_made(path: &Path) -> Result<(), redb::Error> {
    let is_half_made = || -> io::Result<bool> {
        if !FIRST_SIZES.contains(&fs::metadata(path)?.len()) {
            return Ok(false);
        }
        let bytes = fs::read(path)?;
        let mut rest = bytes.iter().take(MAGIC_BYTES).chain(bytes.iter().skip(PAGE_BYTES));
        Ok(rest.all(|byte| *byte == 0))
    };
    if !is_half_made()? {
        return Ok(());
    }
    // Its maker may be alive, and then holds this lock. Ours ends when the file is closed.
    let file = FileBackend::new(File::options().read(true).write(true).open(path)?);
    if !file.try_lock_range(Unbounded, Unbounded).map_err(io::Error::other)? {
        return Err(redb::Error::DatabaseAlreadyOpen);
    }
    if is_half_made()? {
        warn!("{} was never finished and holds nothing, so it is made anew", path.display());
        file.set_len(0).map_err(io::Error::other)?;
    }
    Ok(())
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn initialise(path: &Path) -> Result<(), redb::Error> {
    let database = builder().create(path)?;
    let transaction = database.begin_write()?;
    Writer::new(&transaction)?.finish()?;
    transaction.open_table(META)?.insert(FORMAT_KEY, FORMAT)?;
    Ok(transaction.commit()?)
}

/// Verifies every page. Returns false for a database that has no tables yet.
fn examine(path: &Path) -> Result<bool, Refusal> {
    // A file that is being written would look damaged.
    if let Err(DatabaseError::DatabaseAlreadyOpen) = builder().open_read_only(path) {
        return Err(Refusal::Locked);
    }
    let overlay = Overlay::new(File::open(path)?)?;
    let format = || -> Result<_, redb::Error> {
        let database = builder().set_check_integrity_on_open(true).create_with_backend(overlay)?;
        let transaction = database.begin_read()?;
        let format = match transaction.open_table(META) {
            Ok(meta) => meta.get(FORMAT_KEY)?.map(|format| format.value()),
            Err(TableError::Storage(error)) => return Err(error.into()),
            Err(_) => None,
        };
        let tables = transaction.list_tables()?.count();
        Ok((format, tables + transaction.list_multimap_tables()?.count()))
    };
    match format().map_err(|error| Refusal::Damaged(error.to_string()))? {
        (Some(FORMAT), _) => Ok(true),
        (Some(other), _) => Err(Refusal::Newer(other)),
        (None, 0) => Ok(false),
        (None, _) => Err(Refusal::Foreign),
    }
}
