use std::fs;
use std::path::Path;

use redb::{Database, TableDefinition};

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
