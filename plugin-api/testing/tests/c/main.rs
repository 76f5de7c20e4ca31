//! The C header, the extensions for C, and the C example. They are built with `cc`, which Rust
//! itself links with.

mod example;
mod extensions;
mod header;

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

/// Compiles `source` into a library in `folder`.
fn compile(folder: &TempDir, source: &Path) -> PathBuf {
    let library = folder.path().join("libtest.so");
    let output = Command::new("cc")
        .args([
            "-std=gnu11",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-shared",
            "-fPIC",
            "-I../include",
            "-o",
        ])
        .args([&library, source])
        .output()
        .expect("cc runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    library
}
