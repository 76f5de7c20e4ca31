use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use tempfile::TempDir;

use crate::{Process, Value, json, until};

fn build(folder: &Path, target: &Path, packages: &[&str]) {
    static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if BUILT.lock().unwrap().insert(packages.concat()) {
        // It may be called from a pinned thread.
        let mut cargo = Command::new("taskset");
        cargo.args(["ffffffff", "cargo", "build", "--quiet", "--release"]);
        cargo.args(packages.iter().flat_map(|package| ["--package", package]));
        let status = cargo.current_dir(folder).env("CARGO_TARGET_DIR", target).status();
        assert!(status.unwrap().success(), "the build failed");
    }
}

/// The root of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(3).unwrap()
}

/// A file of the product's release build, such as `broker`. The first call builds it, unless
/// `BENCH_PRODUCT` names a folder that holds it.
pub fn product(file: &str) -> PathBuf {
    if let Some(folder) = std::env::var_os("BENCH_PRODUCT") {
        return root().join(folder).join(file);
    }
    build(root(), &root().join("target"), &[]);
    root().join("target/release").join(file)
}

/// The library of `ros2` or `zenoh`, which the product's default build leaves out.
pub fn bridge(name: &str) -> PathBuf {
    build(root(), &root().join("target"), &[&format!("{name}-bridge")]);
    root().join(format!("target/release/lib{name}.so"))
}

/// A file of the released commit's release build. The first call in a checkout builds it.
pub fn released(file: &str) -> PathBuf {
    let mut build = Command::new("taskset");
    build.arg("ffffffff").arg(root().join("tests/interop/released/build")).arg("--release");
    let output = build.stderr(std::io::stderr()).output().unwrap();
    assert!(output.status.success(), "the released commit does not build");
    Path::new(String::from_utf8(output.stdout).unwrap().trim()).join("release").join(file)
}

/// A file that `package` of this workspace makes. The first call builds it.
pub fn part(package: &str, file: &str) -> PathBuf {
    // This program is TARGET/release/NAME.
    let program = std::env::current_exe().unwrap();
    build(&root().join("tests/bench"), program.ancestors().nth(2).unwrap(), &[package]);
    program.with_file_name(file)
}

/// `table` with each old text, which it must have, replaced by the new one.
pub fn edited(table: String, edits: &[(&str, String)]) -> String {
    edits.iter().fold(table, |table, (old, new)| {
        assert!(table.contains(old), "the table has no `{old}`");
        table.replace(old, new)
    })
}

/// The quick start's table on free ports. `plugins` and `routes` are further entries.
pub fn robot_table(plugins: &str, routes: &str) -> String {
    let config = root().join("config");
    let edits = [
        ("plugins: {", format!("plugins: {{ {plugins}")),
        ("routes: [", format!("routes: [ {routes}")),
        ("127.0.0.1:1717", "127.0.0.1:0".into()),
        ("127.0.0.1:8717", "127.0.0.1:0".into()),
        ("127.0.0.0/24", "127.0.98.0/24".into()),
        ("modulo_base.json", config.join("modulo_base.json").display().to_string()),
    ];
    edited(std::fs::read_to_string(config.join("robot.ron")).unwrap(), &edits)
}

/// The release broker, running a table in a folder of its own.
pub struct Broker {
    /// Its process.
    pub process: Process,
    control: BufReader<UnixStream>,
    /// Where `robot.ron` and `broker.log` are.
    pub folder: TempDir,
}

impl Broker {
    /// Runs `table`, and waits until it answers.
    pub fn start(table: &str) -> Self {
        Self::start_with(table, |_| {})
    }

    /// The same, after `adjust` has added flags or variables.
    pub fn start_with(table: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        Self::start_program(&product("broker"), table, adjust)
    }

    /// The same for another build of the broker, which has its plugins beside it.
    pub fn start_program(program: &Path, table: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = TempDir::new().unwrap();
        let [routes, socket, log] =
            ["robot.ron", "control", "broker.log"].map(|name| folder.path().join(name));
        std::fs::write(&routes, table).unwrap();
        let mut command = Command::new(program);
        command.arg("--routes").arg(routes).arg("--control").arg(&socket);
        adjust(command.stderr(File::create(&log).unwrap()));
        let mut process = Process::spawn(&mut command);
        let control = until("the broker listens", || {
            assert!(
                process.0.try_wait().unwrap().is_none(),
                "{}",
                std::fs::read_to_string(&log).unwrap()
            );
            UnixStream::connect(&socket).ok()
        });
        let mut broker = Self { process, control: BufReader::new(control), folder };
        for plugin in broker.status()["plugins"].as_array().unwrap() {
            assert_ne!(plugin["path"], "built-in", "{} has no library", plugin["name"]);
        }
        broker
    }

    /// Sends a request of the control protocol, which must succeed.
    pub fn ask(&mut self, request: Value) -> Value {
        self.try_ask(&request).unwrap_or_else(|why| panic!("{request}: {why}"))
    }

    /// The same for one that may be refused.
    pub fn try_ask(&mut self, request: &Value) -> Result<Value, String> {
        self.write(&format!("{request}\n"));
        self.read()
    }

    /// Sends a request's whole line, and leaves its answer to [`Broker::next_message`].
    pub fn write(&mut self, line: &str) {
        self.control.get_mut().write_all(line.as_bytes()).unwrap();
    }

    /// The next answer, or the next line of a subscription, which takes the connection for good.
    pub fn next_message(&mut self) -> Value {
        self.read().unwrap()
    }

    fn read(&mut self) -> Result<Value, String> {
        let mut line = String::new();
        self.control.read_line(&mut line).unwrap();
        let mut response: Value = serde_json::from_str(&line).unwrap_or_default();
        let log = || std::fs::read_to_string(self.folder.path().join("broker.log")).unwrap();
        response.get_mut("ok").map(Value::take).ok_or_else(|| format!("{line}\n{}", log()))
    }

    /// Waits until the broker hangs up, and connects again.
    pub fn reconnect_after_crash(&mut self) {
        // It may end with a reset.
        let _ = std::io::copy(&mut self.control, &mut std::io::sink());
        self.control =
            BufReader::new(UnixStream::connect(self.folder.path().join("control")).unwrap());
    }

    /// As `broker status --json`.
    pub fn status(&mut self) -> Value {
        self.ask(json!({"command": "status"}))
    }

    /// A connection to the TCP listener of `instance`, on which each write leaves at once.
    pub fn connect(&mut self, instance: &str) -> TcpStream {
        crate::connect(self.listener(instance))
    }

    /// The first address that it has bound for `instance`.
    pub fn listener(&mut self, instance: &str) -> SocketAddr {
        let status = self.status();
        let mut plugins = status["plugins"].as_array().unwrap().iter();
        let listener = &plugins.find(|plugin| plugin["name"] == instance).unwrap()["listeners"][0];
        listener.as_str().unwrap().split_once(' ').unwrap().1.parse().unwrap()
    }
}
