//! Packs what `broker new` and `broker init` write, so that an installed broker needs no checkout.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

/// The files under each of these, as paths from the root of the checkout.
const PACKED: [&str; 8] = [
    "Cargo.lock",
    "Cargo.toml",
    "LICENSE-MIT",
    "examples/c",
    "examples/device",
    "examples/python",
    "examples/rust",
    "plugin-api",
];
/// Packed too, but not watched: users edit it, and that must not cost them a rebuild.
const CONFIG: &str = "config";
/// `mocks` holds links to the pseudo-terminals of `rover_mocks.py`, which must not be read.
const LEFT_OUT: [&str; 4] = ["__pycache__", "mocks", "target", "tests"];

fn main() -> io::Result<()> {
    let mut names = Vec::new();
    for name in PACKED {
        println!("cargo::rerun-if-changed=../{name}");
        find(name.to_owned(), &mut names)?;
    }
    find(CONFIG.to_owned(), &mut names)?;
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    let mut list = String::new();
    for (number, name) in names.iter().enumerate() {
        // What a running robot has left there, such as a blackboard, is not text.
        let Ok(text) = fs::read_to_string(Path::new("..").join(name)) else { continue };
        let copy = out.join(number.to_string());
        fs::write(&copy, text)?;
        list += &format!("({name:?}, include_str!({copy:?})),\n");
    }
    fs::write(out.join("packed.rs"), format!("&[\n{list}]\n"))
}

fn find(name: String, names: &mut Vec<String>) -> io::Result<()> {
    let path = Path::new("..").join(&name);
    if !path.metadata()?.is_dir() {
        names.push(name);
        return Ok(());
    }
    let entries =
        path.read_dir()?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut entries = entries.collect::<io::Result<Vec<String>>>()?;
    entries.retain(|entry| !LEFT_OUT.contains(&entry.as_str()));
    entries.sort();
    entries.iter().try_for_each(|entry| find(format!("{name}/{entry}"), names))
}
