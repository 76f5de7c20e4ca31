//! `--watch`: reloads when the table, a schema or a library has changed and come to rest. It
//! owns the files' stamps, and runs on a thread that the `broker` program starts.
//!
//! Files are polled by path. That sees through editors and linkers that rename, truncate or
//! delete, through `cargo clean`, and across network and container mounts, where inotify is blind.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use super::operations::logged;
use super::{Handle, Reload};
use crate::handover::format::Errand;
use crate::loader::Stamp;
use crate::wiring::Wiring;

const POLL: Duration = Duration::from_millis(100);
/// For how many polls nothing may change before the files count as written.
const REST: u32 = 2;

type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

pub(crate) struct Watcher {
    seen: Stamps,
    /// Libraries that have changed and are not running yet.
    rebuilt: BTreeSet<PathBuf>,
    /// Whether the table's file may differ from what runs.
    edited: bool,
    polls_to_rest: u32,
}

impl Watcher {
    /// Notes the files as they are now.
    pub fn new(wiring: &Wiring) -> Self {
        let seen = files(wiring, false).map(|path| (path.clone(), Stamp::of(&path))).collect();
        Self { seen, rebuilt: BTreeSet::new(), edited: false, polls_to_rest: 0 }
    }

    /// Runs until the broker has stopped.
    pub fn run(mut self, handle: &Handle) {
        loop {
            std::thread::sleep(POLL);
            match handle.wiring() {
                Ok(wiring) if self.poll(&wiring) => {}
                Err(crate::Error::ShuttingDown) => return,
                _ => continue,
            }
            self.apply(handle);
        }
    }

    /// Tells whether it is time to act.
    fn poll(&mut self, wiring: &Wiring) -> bool {
        let now: Stamps =
            files(wiring, self.edited).map(|path| (path.clone(), Stamp::of(&path))).collect();
        self.rebuilt.retain(|path| now.get(path).is_some_and(Option::is_some));
        let resting = self.polls_to_rest == 1;
        self.polls_to_rest = self.polls_to_rest.saturating_sub(1);
        for (path, stamp) in &now {
            // A file that has gone is about to be written.
            if self.seen.get(path).is_some_and(|seen| seen != stamp) && stamp.is_some() {
                self.polls_to_rest = REST;
                if *path == wiring.table.path || wiring.schemas.files.contains(path) {
                    self.edited = true;
                } else {
                    self.rebuilt.insert(path.clone());
                }
            }
        }
        self.seen = now;
        resting && self.polls_to_rest == 0
    }

    /// A new table and a new build may need each other; failing that, each is tried alone.
    fn apply(&mut self, handle: &Handle) {
        let _turn = handle.begin_operation();
        let rebuilt: Vec<PathBuf> = self.rebuilt.iter().cloned().collect();
        let attempt = |read, rebuilt: &[PathBuf]| {
            let rebuilt = rebuilt.iter().map(Into::into).collect();
            handle.run_with_room(Errand::Reload { how: Reload::default(), read, rebuilt })
        };
        if logged("watch", attempt(self.edited, &rebuilt)).is_ok() {
            (self.edited, self.rebuilt) = (false, BTreeSet::new());
        } else if self.edited && !rebuilt.is_empty() {
            if let Ok(outcome) = attempt(false, &rebuilt) {
                self.rebuilt.clear();
                drop(logged("watch", Ok(outcome)));
            } else if let Ok(outcome) = attempt(true, &[]) {
                self.edited = false;
                drop(logged("watch", Ok(outcome)));
            }
        }
    }
}

/// With `edited`, also what the table's file names, since it may wait for a library to be built.
fn files(wiring: &Wiring, edited: bool) -> impl Iterator<Item = PathBuf> {
    let entries = wiring.instances.iter();
    let running =
        entries.flat_map(|entry| [entry.table_path.clone(), entry.spec.build.path.clone()]);
    let mut files: BTreeSet<PathBuf> = running.flatten().collect();
    files.extend(wiring.schemas.files.iter().chain([&wiring.table.path]).cloned());
    if let Some(table) = edited.then(|| crate::Table::read(&wiring.table.path).ok()).flatten() {
        let plugins = table.instances.iter().filter_map(|instance| instance.plugin.as_ref());
        let named = plugins.filter(|plugin| plugin.text.ends_with(".so")).chain(&table.schemas);
        files.extend(named.map(|file| crate::loader::absolute(&table.folder().join(&file.text))));
    }
    files.into_iter()
}
