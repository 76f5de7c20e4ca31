use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use redb::backends::InMemoryBackend;
use redb::{BackendError, Database, StorageBackend, TableDefinition};

use crate::board::{Board, int, number};

fn assert_refused(path: &Path, expected: &str) {
    let before = fs::read(path).unwrap();
    let error = Board::at(path).err().expect("a refusal").to_string();
    assert!(error.contains(path.to_str().unwrap()) && error.contains(expected), "{error}");
    assert!(fs::read(path).unwrap() == before, "the file was changed");
}

/// Also copies the file while it is open, as a crash would leave it.
fn put(path: &Path, table: &str, key: &str, value: u64) {
    let database = Database::create(path).unwrap();
    let transaction = database.begin_write().unwrap();
    let table = TableDefinition::<&str, u64>::new(table);
    transaction.open_table(table).unwrap().insert(key, value).unwrap();
    transaction.commit().unwrap();
    fs::copy(path, path.with_extension("crashed")).unwrap();
}

#[test]
fn values_outlive_a_stop_and_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let [path, crashed] = ["new/b.redb", "crashed"].map(|name| folder.path().join(name));
    let mut board = Board::at(&path).unwrap();
    board.set(&number("n", 7));
    fs::copy(&path, &crashed).unwrap();
    board.0.stop();
    for path in [path, crashed] {
        assert_eq!(Board::at(&path).unwrap().get(&["n"]).msgs, [int(7)]);
    }
}

#[test]
fn foreign_and_newer_files_are_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let [text, foreign, newer] = ["text", "foreign", "newer"].map(|name| folder.path().join(name));
    fs::write(&text, "my notes\n").unwrap();
    assert_refused(&text, "no blackboard file");
    put(&foreign, "accounts", "alice", 3);
    drop(Board::at(&newer).unwrap());
    put(&newer, "robot-broker blackboard", "format", 2);
    for ending in ["", "crashed"] {
        assert_refused(&foreign.with_extension(ending), "another program's database");
        assert_refused(&newer.with_extension(ending), "it has format 2, and this build reads 1");
    }
}

#[test]
fn damaged_files_are_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("b.redb");
    Board::at(&path).unwrap().set(&number("n", 1234567));
    let whole = fs::read(&path).unwrap();
    let mut flipped = whole.clone();
    (0..whole.len())
        .filter(|at| whole[*at..].starts_with(b"1234567"))
        .for_each(|at| flipped[at] ^= 1);
    for bytes in [&flipped, &whole[..100], &whole[..5000]] {
        fs::write(&path, bytes).unwrap();
        assert_refused(&path, "damaged");
    }
}

#[test]
fn two_instances_cannot_share_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("b.redb");
    let _first = Board::at(&path).unwrap();
    assert_refused(&path, "another blackboard has it open");
}

/// Keeps a copy of the file after each change, as `kill -9` at that moment would leave it.
#[derive(Debug)]
struct Watched(InMemoryBackend, Arc<Mutex<Vec<Vec<u8>>>>);

impl Watched {
    fn copy(&self) -> Result<(), BackendError> {
        let mut bytes = vec![0; self.len()? as usize];
        self.read(0, &mut bytes).map(|()| self.1.lock().unwrap().push(bytes))
    }
}

impl StorageBackend for Watched {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.set_len(length).and_then(|()| self.copy())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset, data).and_then(|()| self.copy())
    }
}

#[test]
fn a_file_that_was_cut_off_at_any_step_of_its_making_is_made_anew() {
    let steps = Arc::<Mutex<Vec<Vec<u8>>>>::default();
    let backend = Watched(InMemoryBackend::new(), steps.clone());
    let database = Database::builder().create_with_backend(backend).unwrap();
    let transaction = database.begin_write().unwrap();
    let table = TableDefinition::<&str, u64>::new("robot-broker blackboard");
    transaction.open_table(table).unwrap().insert("format", 1).unwrap();
    transaction.commit().unwrap();

    let folder = tempfile::tempdir().unwrap();
    let steps = steps.lock().unwrap().clone();
    assert!(steps.len() > 3);
    for (step, bytes) in steps.iter().enumerate() {
        let path = folder.path().join(format!("{step}.redb"));
        fs::write(&path, bytes).unwrap();
        let mut board = Board::at(&path).unwrap();
        assert_eq!(board.set(&number("n", step)), "");
    }
}

#[test]
fn a_file_with_values_that_has_lost_its_first_page_is_not_taken_for_half_made() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("b.redb");
    Board::at(&path).unwrap().set(&number("n", 1));
    let mut bytes = fs::read(&path).unwrap();
    bytes[..4096].fill(0);
    fs::write(&path, bytes).unwrap();
    assert_refused(&path, "damaged");
}
