//! The numbered files of one recorder.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// The file with `number` in the series that `first` begins.
fn member(first: &Path, number: u64) -> PathBuf {
    match (number, first.extension()) {
        (0, _) => first.to_owned(),
        (_, Some(ending)) => first.with_extension(format!("{number:04}.{}", ending.display())),
        (_, None) => first.with_extension(format!("{number:04}")),
    }
}

/// The numbers of the files that exist, in order.
fn numbers(first: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in first.parent().unwrap_or(first).read_dir()? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let mut guesses = name.split('.').filter_map(|part| part.parse().ok()).chain([0]);
        numbers.extend(guesses.find(|number| member(first, *number) == path));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// Creates the file after the last. Nothing is ever overwritten.
pub(crate) fn create_next(first: &Path) -> io::Result<(PathBuf, File)> {
    fs::create_dir_all(first.parent().unwrap_or(first))?;
    let path = member(first, numbers(first)?.last().map_or(0, |last| last.saturating_add(1)));
    File::create_new(&path).map(|file| (path, file))
}

/// Deletes the oldest files until the rest take at most `bytes`, but never the newest, whose
/// number the next one follows.
pub(crate) fn trim(first: &Path, bytes: u64) -> io::Result<()> {
    let mut total = 0;
    for (age, number) in numbers(first)?.into_iter().rev().enumerate() {
        let path = member(first, number);
        total += path.metadata()?.len();
        if age > 0 && total > bytes {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}
