//! One run of the program.

use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use robot_broker_plugin::Context;
use robot_broker_plugin::log::{Level, Record, logger};

use crate::Config;
use crate::child::Child;
use crate::notices::{Latch, Notices};
use crate::pipes::{Feed, Line, Lines};

pub(crate) const MAX_LINE_BYTES: usize = 4 << 20;
const MAX_LOG_BYTES: usize = 1000;
/// The broker limits each log statement to a burst of ten lines, which would cut a stack trace
/// short. So stderr counts as this many statements.
const LOG_LANES: u32 = 8;

/// How to start it.
pub(crate) struct Recipe {
    pub config: Config,
    pub path: PathBuf,
    pub folder: PathBuf,
    pub instance: String,
}

pub(crate) struct Program {
    pub child: Child,
    pub stdin: Feed,
    pub stdout: Lines,
    pub stderr: Lines,
    pub notices: Notices,
    /// Its last line on stderr, which is often why it ended.
    pub last_words: String,
    lane: u32,
}

impl Program {
    pub fn start(
        cx: &mut Context,
        recipe: &Recipe,
        state: Option<&str>,
        latch: &Latch,
    ) -> io::Result<Self> {
        let (stdin, their_stdin) = Feed::new(cx)?;
        let (stdout, their_stdout) = Lines::new(cx, "stdout", MAX_LINE_BYTES)?;
        let (stderr, their_stderr) = Lines::new(cx, "stderr", MAX_LOG_BYTES)?;
        let (mut notices, their_notices) = Notices::new(cx)?;
        notices.write(cx, latch);
        let mut command = Command::new(&recipe.path);
        command.args(&recipe.config.command[1..]).current_dir(&recipe.folder);
        command.envs(&recipe.config.env).env("BROKER_INSTANCE", &recipe.instance);
        command.env_remove("BROKER_STATE").envs(state.map(|state| ("BROKER_STATE", state)));
        command.env("BROKER_NOTICES_FD", their_notices.as_raw_fd().to_string());
        command.stdin(their_stdin).stdout(their_stdout).stderr(their_stderr);
        let child = Child::spawn(command, their_notices, cx.waker()?)?;
        Ok(Self { child, stdin, stdout, stderr, notices, last_words: String::new(), lane: 0 })
    }

    /// Passes one read's worth of stderr to the log. Returns whether there may be more.
    pub fn log(&mut self, cx: &Context) -> bool {
        let more = self.stderr.read(cx);
        while let Some(Line::Whole(line) | Line::Cut(line)) = self.stderr.next_line() {
            if !line.trim_ascii().is_empty() {
                self.last_words = String::from_utf8_lossy(line.trim_ascii_end()).into_owned();
                self.lane = (self.lane + 1) % LOG_LANES;
                let mut record = Record::builder();
                record.level(Level::Info).file_static(Some(file!())).line(Some(self.lane));
                logger().log(&record.args(format_args!("{}", self.last_words)).build());
            }
        }
        more
    }
}
