//! Packs what `broker new` and `broker init` write, so that an installed broker needs no checkout.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs, io};

/// The files under each of these, as paths from the root of the checkout.
const PACKED: [&str; 8] = [
    "Cargo.lock",
    "Cargo.toml",
    "LICENSE-MIT",
    "config",
    "examples/c",
    "examples/python",
    "examples/rust",
    "plugin-api",
];
const LEFT_OUT: [&str; 3] = ["__pycache__", "target", "tests"];

fn main() -> io::Result<()> {
    let root = Path::new("..").canonicalize()?;
    let mut list = String::from("&[\n");
    for name in PACKED {
        println!("cargo::rerun-if-changed=../{name}");
        pack(&root, name, &mut list)?;
    }
    let out = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    fs::write(Path::new(&out).join("packed.rs"), list + "]\n")
}

fn pack(root: &Path, name: &str, list: &mut String) -> io::Result<()> {
    let path = root.join(name);
    if !path.is_dir() {
        return writeln!(list, "({name:?}, include_bytes!({path:?})),").map_err(io::Error::other);
    }
    let entries =
        path.read_dir()?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut entries = entries.collect::<io::Result<Vec<String>>>()?;
    entries.retain(|entry| !LEFT_OUT.contains(&entry.as_str()) && !entry.ends_with(".so"));
    entries.sort();
    entries.iter().try_for_each(|entry| pack(root, &format!("{name}/{entry}"), list))
}
