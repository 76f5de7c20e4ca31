use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, ExitStatus};

use robot_broker::control::{Client, Published, Request};
use rustix::process::{Pid, Signal, kill_process};

use crate::{Folder, PATIENCE, Status, Value, until};

const RUN: [&str; 2] = ["--routes", "robot.ron"];

/// A running `broker`. Dropping it kills it, and prints its log if the test failed.
pub struct Robot {
    child: Child,
    folder: Folder,
}

impl std::ops::Deref for Robot {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

impl Robot {
    /// Runs `table`.
    pub fn start(table: &str) -> Self {
        Self::start_in(Folder::with(table), &[])
    }

    /// Runs a folder's table, with further flags, and waits until it answers.
    pub fn start_in(folder: Folder, flags: &[&str]) -> Self {
        let mut command = folder.command(&RUN);
        Self::start_as(folder, command.args(flags))
    }

    /// The same, by a command of the test's own that becomes the broker.
    pub fn start_as(folder: Folder, command: &mut Command) -> Self {
        let mut robot = Self { child: spawn(&folder, command), folder };
        robot.await_start();
        robot
    }

    /// Runs it again after it has ended.
    pub fn start_again(&mut self) {
        self.child.wait().unwrap();
        self.child = spawn(&self.folder, &mut self.folder.command(&RUN));
        self.await_start();
    }

    fn await_start(&mut self) {
        until("the broker answers", || {
            assert_eq!(self.child.try_wait().unwrap(), None, "the broker has ended");
            Client::connect(&self.path("control.sock")).ok()?.ask::<Status>(&Request::Status).ok()
        });
    }

    /// A connection to its control socket.
    pub fn client(&self) -> Client {
        Client::connect(&self.path("control.sock")).unwrap()
    }

    /// Its status, after checking that the counts add up and that no instance is `built-in`.
    #[track_caller]
    pub fn status(&self) -> Status {
        crate::checked(self.client().ask(&Request::Status).unwrap())
    }

    /// The first status of which `holds` is true.
    #[track_caller]
    pub fn status_when(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        until(what, || Some(self.status()).filter(&holds))
    }

    /// Waits until it has recovered `times` in all, and every instance runs again.
    #[track_caller]
    pub fn recovered(&self, times: u32) -> Status {
        until(&format!("recovery {times} has ended"), || {
            let status: Status =
                Client::connect(&self.path("control.sock")).unwrap().ask(&Request::Status).ok()?;
            assert!(status.recoveries <= times && status.pid == self.pid(), "{status:?}");
            let runs = status.plugins.iter().all(|plugin| plugin.state == "running");
            (runs && status.recoveries == times).then(|| crate::checked(status))
        })
    }

    /// The first address that it has bound for `instance`.
    pub fn listener(&self, instance: &str) -> SocketAddr {
        crate::listener(&self.status(), instance)
    }

    /// As `broker pub`.
    #[track_caller]
    pub fn publish(&self, port: &str, message: Value) {
        let request = Request::Pub { port: port.into(), message, message_type: None };
        self.client().ask::<Value>(&request).unwrap();
    }

    /// As `broker stop`.
    #[track_caller]
    pub fn latch(&self, reason: &str) {
        self.client().ask::<Value>(&Request::Stop { reason: reason.into() }).unwrap();
    }

    /// As `broker release`.
    #[track_caller]
    pub fn release(&self) {
        self.client().ask::<Value>(&Request::Release).unwrap();
    }

    /// Writes a request, and leaves its answer unread.
    pub fn post(&self, request: Value) -> UnixStream {
        let mut stream = UnixStream::connect(self.path("control.sock")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(format!("{request}\n").as_bytes()).unwrap();
        stream
    }

    /// Stops all its threads, as Ctrl-Z does, until it is sent `SIGCONT`.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        until("the broker is frozen", || {
            let mut threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
            let stat = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("stat"));
            threads
                .all(|thread| stat(thread.unwrap()).is_ok_and(|stat| stat.contains(") T ")))
                .then_some(())
        });
    }

    /// As `broker call`.
    #[track_caller]
    pub fn call(&self, port: &str, message: Value) -> Value {
        let timeout_ms = PATIENCE.as_millis() as u32;
        self.client().ask(&Request::Call { port: port.into(), message, timeout_ms }).unwrap()
    }

    /// As `broker echo`. It is listening by the time that this returns.
    #[track_caller]
    pub fn echo(&self, port: &str) -> Echo {
        let mut client = self.client();
        client
            .ask::<Value>(&Request::Subscribe {
                ports: vec![port.into()],
                envelopes_only: false,
                encoded: false,
            })
            .unwrap();
        Echo(client)
    }

    /// Its process.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// What it has logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("broker.log")).unwrap()).into_owned()
    }

    /// Waits until it has logged `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        until(&format!("the log says `{text}`"), || self.log().contains(text).then_some(()));
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends it a signal and waits for its end.
    pub fn end_with(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.await_end()
    }

    /// Waits for its end.
    pub fn await_end(&mut self) -> ExitStatus {
        until("the broker has ended", || self.child.try_wait().unwrap())
    }

    /// Stops it as a service manager would, and asserts that it ends cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        assert!(self.end_with(Signal::TERM).success());
    }
}

fn spawn(folder: &Folder, command: &mut Command) -> Child {
    let log = File::create(folder.path("broker.log")).unwrap();
    command.stderr(log).spawn().unwrap()
}

impl Drop for Robot {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the broker's log:\n{}", self.log());
        }
    }
}

/// The messages on a port.
pub struct Echo(Client);

impl Echo {
    /// The next one. None may have been skipped.
    #[track_caller]
    pub fn read(&mut self) -> Value {
        let published: Published = self.0.next(Some(PATIENCE)).unwrap().expect("no message came");
        assert_eq!(published.dropped, 0, "the test has fallen behind");
        published.message.unwrap()
    }

    /// The next one of which `holds` is true.
    #[track_caller]
    pub fn find(&mut self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            let message = self.read();
            if holds(&message) {
                return message;
            }
            assert!(
                std::time::Instant::now() < deadline,
                "gave up waiting until {what}: {message}"
            );
        }
    }
}
