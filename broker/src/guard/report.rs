//! What a crash leaves for the next program: lines of text in a memory file, each a key and a value.
//! The handler writes them with no allocation, and `runtime::resume` reads them. It is part of the
//! hand-over's format, since a new program that fails writes it for the old one.

use std::io::{self, Write};
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::atomic::Ordering;
use std::time::Duration;

use robot_broker_host::{Clock, Time};

use super::{LATCHED, SHUTTING_DOWN, STUCK};

/// How a program has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    Signal(i32),
    Exit(i32),
    /// A callback has not returned for this many milliseconds.
    Hang(u64),
    /// It could not take over.
    #[default]
    Failed,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub kind: Kind,
    pub time: Time,
    /// For how long the loop had been in one callback by then.
    pub stuck: Duration,
    pub latched: bool,
    pub shutting_down: bool,
    /// The instance whose code, or whose thread, it was.
    pub instance: Option<String>,
    /// The other process that sent the signal.
    pub sender: Option<i32>,
    /// The child that is writing a core dump.
    pub dumper: Option<i32>,
    pub detail: String,
    /// Innermost first.
    pub frames: Vec<Frame>,
}

/// A place on the stack.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    /// The hash of the build, if it lies in a plugin's library.
    pub build: Option<String>,
    pub offset: u64,
    pub file: String,
}

/// Appends to the file of reports.
pub(super) struct Writer(pub RawFd);

impl Writer {
    pub fn begin(&mut self, kind: Kind) -> io::Result<()> {
        match kind {
            Kind::Signal(signal) => writeln!(self, "\nended signal {signal}"),
            Kind::Exit(status) => writeln!(self, "\nended exit {status}"),
            Kind::Hang(millis) => writeln!(self, "\nended hang {millis}"),
            Kind::Failed => writeln!(self, "\nended failed 0"),
        }?;
        writeln!(self, "time {}\nstuck {}", Clock::System.now().0, STUCK.load(Ordering::Relaxed))?;
        self.flags()
    }

    /// Written again at the very end, since other threads go on until then.
    pub fn flags(&mut self) -> io::Result<()> {
        let [latched, shutting_down] =
            [&LATCHED, &SHUTTING_DOWN].map(|flag| flag.load(Ordering::Acquire));
        writeln!(self, "\nlatched {latched}\nshutting_down {shutting_down}")
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: a plan's files stay open.
        Ok(rustix::io::write(unsafe { BorrowedFd::borrow_raw(self.0) }, bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Report {
    /// Every report in `text`, oldest first. What is not understood is skipped.
    pub fn parse(text: &str) -> Vec<Self> {
        let mut reports: Vec<Self> = Vec::new();
        for (key, value) in text.lines().filter_map(|line| line.split_once(' ')) {
            if key == "ended" {
                reports.push(Self { kind: kind(value).unwrap_or_default(), ..Self::default() });
            }
            let Some(report) = reports.last_mut() else { continue };
            match key {
                "time" => report.time = Time(value.parse().unwrap_or_default()),
                "stuck" => report.stuck = Duration::from_nanos(value.parse().unwrap_or_default()),
                "latched" => report.latched |= value == "true",
                "shutting_down" => report.shutting_down |= value == "true",
                "instance" => report.instance = Some(value.to_owned()),
                "sender" => report.sender = value.parse().ok(),
                "dumper" => report.dumper = value.parse().ok(),
                "detail" => report.detail = value.to_owned(),
                "frame" => report.frames.extend(frame(value)),
                _ => {}
            }
        }
        reports
    }
}

fn kind(text: &str) -> Option<Kind> {
    match text.split_once(' ')? {
        ("signal", signal) => signal.parse().ok().map(Kind::Signal),
        ("exit", status) => status.parse().ok().map(Kind::Exit),
        ("hang", millis) => millis.parse().ok().map(Kind::Hang),
        _ => None,
    }
}

fn frame(text: &str) -> Option<Frame> {
    let mut parts = text.splitn(3, ' ');
    let build = Some(parts.next()?.to_owned()).filter(|build| build != "-");
    let offset = u64::from_str_radix(parts.next()?, 16).ok()?;
    Some(Frame { build, offset, file: parts.next()?.rsplit('/').next()?.to_owned() })
}

impl std::fmt::Display for Report {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.kind, self.sender) {
            (Kind::Signal(signal), Some(sender)) => {
                let name = signal_hook::low_level::signal_name(signal).unwrap_or("a signal");
                write!(out, "it was sent {name} by process {sender}")
            }
            (Kind::Signal(signal), None) => {
                write!(out, "it {}", crate::system::describe_signal(signal))
            }
            (Kind::Exit(status), _) => write!(out, "it called exit({status})"),
            (Kind::Hang(millis), _) => write!(out, "it hung for {millis} ms"),
            (Kind::Failed, _) => write!(out, "{}", self.detail),
        }
    }
}
