use std::process::{Child, Command};

use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{CpuSet, sched_setaffinity};

/// Pins this thread, and what it starts from now on, to `core`.
pub fn pin(core: usize) {
    let mut cores = CpuSet::new();
    cores.set(core);
    sched_setaffinity(None, &cores).expect("the benchmarks need cores 0 and 1");
}

/// Lets this thread, and what it starts from now on, use cores 0 and 1.
pub fn unpin() {
    let mut cores = CpuSet::new();
    (0..2).for_each(|core| cores.set(core));
    sched_setaffinity(None, &cores).expect("the benchmarks need cores 0 and 1");
}

/// Runs `work` at a real-time priority, which nothing that it starts inherits. It needs root.
pub fn real_time<T>(work: impl FnOnce() -> T) -> T {
    let thread = rustix::thread::gettid().as_raw_nonzero().to_string();
    let set = |policy: &str, priority: &str| {
        let arguments = ["--reset-on-fork", policy, "--pid", priority, &thread];
        let status = Command::new("chrt").args(arguments).status();
        assert!(status.is_ok_and(|status| status.success()), "a real-time priority needs root");
    };
    set("--fifo", "1");
    let result = work();
    set("--other", "0");
    result
}

/// A TCP port on loopback that nothing has.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A TCP connection on which each write leaves at once.
pub fn connect(address: std::net::SocketAddr) -> std::net::TcpStream {
    let stream = std::net::TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// The path of `program`, after installing its Debian package if need be.
pub fn install(program: &str, package: &str) -> String {
    let find = || {
        let paths =
            ["/usr/bin", "/usr/sbin", "/usr/local/bin"].map(|dir| format!("{dir}/{program}"));
        paths.into_iter().find(|path| std::path::Path::new(path).exists())
    };
    find().unwrap_or_else(|| {
        for arguments in
            [&["update"][..], &["install", "--yes", "--no-install-recommends", package]]
        {
            let status = Command::new("apt-get")
                .arg("-qq")
                .args(arguments)
                .stdout(std::io::stderr())
                .status();
            assert!(status.is_ok_and(|status| status.success()), "install {package} first");
        }
        find().unwrap_or_else(|| panic!("{package} has no {program}"))
    })
}

/// A child that ends when this is dropped, or with the thread that started it.
pub struct Process(pub Child);

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        let follow = || Ok(set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: the closure makes one system call and allocates nothing.
        unsafe { std::os::unix::process::CommandExt::pre_exec(command, follow) };
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    /// A number from its `/proc/PID/status`, such as `VmRSS` in KiB or `Threads`.
    pub fn fact(&self, key: &str) -> u64 {
        fact(&format!("/proc/{}/status", self.0.id()), key)
    }

    /// How often any of its threads has gone to sleep.
    pub fn sleeps(&self) -> u64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let status = threads.map(|thread| format!("{}/status", thread.unwrap().path().display()));
        status.map(|path| fact(&path, "voluntary_ctxt_switches")).sum()
    }

    /// The seconds for which its threads have run.
    pub fn busy(&self) -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let facts = threads.filter_map(|thread| {
            std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()
        });
        facts.map(|facts| facts.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap().count()
    }
}

fn fact(path: &str, key: &str) -> u64 {
    let text = std::fs::read_to_string(path).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
