use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use tempfile::TempDir;

use crate::{library, programs, repository};

/// A temporary folder with a `robot.ron`, in which commands run. Its name has a space and an
/// accent, as users' folders do.
pub struct Folder(TempDir);

impl Folder {
    /// One whose table is `table`.
    pub fn with(table: &str) -> Self {
        let folder = Self(TempDir::with_prefix("robot é ").unwrap());
        folder.write("robot.ron", table);
        folder
    }

    /// A copy of `tables` whose table is its file `name`.
    pub fn copy(tables: &Path, name: &str) -> Self {
        let folder = Self::with("");
        copy_all(tables, folder.0.path());
        folder.write("robot.ron", fs::read(tables.join(name)).unwrap());
        folder
    }

    /// A copy of `config/` whose table is its file `name`, after each replacement. Use those to
    /// move fixed ports to port 0 or to a test's own sockets. ModRob modules, which share one
    /// port, get a loopback subnet of their own, and the page gets a free port.
    #[track_caller]
    pub fn example(name: &str, replacements: &[(&str, &str)]) -> Self {
        let folder = Self::copy(&repository().join("config"), name);
        let table = fs::read_to_string(folder.path("robot.ron")).unwrap();
        folder.write(
            "robot.ron",
            table.replace("127.0.0.0/24", &own_subnet()).replace(":8717", ":0"),
        );
        replacements.iter().for_each(|(old, new)| folder.edit(old, new));
        folder
    }

    /// The path of `name` in it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file, and gives its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Replaces text in the table.
    #[track_caller]
    pub fn edit(&self, old: &str, new: &str) {
        let table = fs::read_to_string(self.path("robot.ron")).unwrap();
        assert!(table.contains(old), "the table has no `{old}`");
        self.write("robot.ron", table.replace(old, new));
    }

    /// Writes `VARIANT.so`, a build of the `lab` plugin: see `tests/lab`.
    pub fn lab(&self, variant: &str) -> String {
        self.patched(
            variant,
            b"variant:v1______________________",
            format!("variant:{variant:_<24}").as_bytes(),
        )
    }

    /// Writes `NAME.so`, the `lab` plugin with some bytes replaced wherever they occur.
    #[track_caller]
    pub fn patched(&self, name: &str, old: &[u8], new: &[u8]) -> String {
        let mut bytes = fs::read(library("lab")).unwrap();
        let places: Vec<usize> = (0..bytes.len())
            .filter(|at| bytes[*at] == old[0] && bytes[*at..].starts_with(old))
            .collect();
        assert!(!places.is_empty() && old.len() == new.len());
        places.iter().for_each(|at| bytes[*at..][..new.len()].copy_from_slice(new));
        let file = format!("{name}.so");
        self.write(&file, bytes);
        file
    }

    /// Builds `tests/e2e/c/driver.c` as the library `file`, with further flags for the compiler.
    #[track_caller]
    pub fn driver(&self, file: &str, flags: &[&str]) -> String {
        let [source, header] =
            ["tests/e2e/c/driver.c", "plugin-api/include"].map(|path| repository().join(path));
        let own = [source.to_str().unwrap(), "-I", header.to_str().unwrap(), "-pthread"];
        self.compile(file, &[&own, flags, &["-ldl"]].concat())
    }

    /// Has the C compiler make the library `file`, here.
    #[track_caller]
    pub fn compile(&self, file: &str, arguments: &[&str]) -> String {
        fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        let mut compiler = Command::new("cc");
        compiler.current_dir(&self.0).args(["-shared", "-fPIC", "-g", "-o", file]).args(arguments);
        assert!(compiler.status().unwrap().success(), "{file} does not build");
        file.to_owned()
    }

    /// `broker ARGUMENTS`, set up to run here and to use this folder's control socket.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(programs().join("broker"));
        command.args(arguments).current_dir(&self.0).stdin(Stdio::null());
        command.env("BROKER_CONTROL", self.path("control.sock")).env_remove("BROKER_PLUGIN_PATH");
        command
    }

    /// Runs a command that must succeed, and gives its output.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs a command that must be refused, and gives its complaint.
    #[track_caller]
    pub fn refused(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(output.status.code(), Some(1), "{arguments:?}: {complaint}");
        complaint
    }
}

fn own_subnet() -> String {
    static COPIES: AtomicU8 = AtomicU8::new(0);
    format!(
        "127.{}.{}.0/24",
        128 + std::process::id() % 127,
        COPIES.fetch_add(1, Ordering::Relaxed)
    )
}

fn copy_all(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_all(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}
