//! The routing table as it is written: read, with the place of everything in it. Commands and
//! reloads read one, and `wiring` checks it.

mod parse;
mod problems;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use problems::{Problems, SourceFile};
use robot_broker_text::{Problem, plain_spaces};
use serde::{Deserialize, Serialize};

use crate::error::{During, refused};
use crate::router::Policy;
use crate::{Result, Text};

/// A table. It may be only the readable part of a faulty one: see [`Table::problems`].
#[derive(Debug)]
pub struct Table {
    /// Its name and text.
    pub source: Arc<SourceFile>,
    /// The absolute path of its file.
    pub path: PathBuf,
    /// The user's `.proto` files.
    pub schemas: Vec<Located>,
    /// In their order.
    pub instances: Vec<WrittenInstance>,
    /// In their order.
    pub routes: Vec<Routes>,
    /// The inputs that the stop binds, beside those that plugins declare.
    pub stop: Vec<WrittenStop>,
    /// What could not be read.
    pub problems: Vec<Problem>,
}

/// A string and its place in the table.
#[derive(Clone, Debug, Default)]
pub struct Located {
    /// Its value.
    pub text: String,
    /// Byte offsets.
    pub span: Range<usize>,
}

/// An entry of `plugins`.
#[derive(Debug)]
pub struct WrittenInstance {
    /// Its key.
    pub name: Located,
    /// A name or a path. `None` if it could not be read.
    pub plugin: Option<Located>,
    /// RON text. Without a `config`, it is `()` at the place of the name.
    pub config: Located,
    /// Where it runs.
    pub run: Placement,
    /// What happens when it fails.
    pub supervision: Supervision,
}

/// Where an instance runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placement {
    /// By direct calls on the main loop.
    #[default]
    Loop,
    /// In a loop of its own, on a thread.
    Thread,
    /// In a loop of its own, in a child process.
    Process,
}

/// How an instance is watched over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Supervision {
    /// What follows a fault.
    pub restart: Restart,
    /// How long it may give no answer. Zero for no limit.
    pub hang: Duration,
    /// For how long after a swap a fault brings the old build back.
    pub probation: Duration,
}

/// The `restart` setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Restart {
    /// How many restarts in a row are tried.
    pub limit: u32,
    /// Whether it is restarted however often it fails.
    pub forever: bool,
    /// The wait before the first. It doubles each time.
    pub backoff_ms: u32,
    /// The longest wait.
    pub max_backoff_ms: u32,
}

impl Default for Restart {
    fn default() -> Self {
        Self { limit: 5, forever: false, backoff_ms: 100, max_backoff_ms: 5000 }
    }
}

impl Restart {
    /// The wait after `tried` restarts in a row, or `None` at the limit.
    pub fn delay(self, tried: u32) -> Option<Duration> {
        let doubled = u64::from(self.backoff_ms) << tried.min(31);
        let longest = self.max_backoff_ms.max(self.backoff_ms).into();
        (self.forever || tried < self.limit).then(|| Duration::from_millis(doubled.min(longest)))
    }
}

/// An entry of `routes`, which stands for one route for each `from` and `to` pair.
#[derive(Debug)]
pub struct Routes {
    /// Outputs.
    pub from: Vec<Located>,
    /// Inputs.
    pub to: Vec<Located>,
    /// How messages wait.
    pub policy: Policy,
}

/// An entry of `stop`.
#[derive(Debug)]
pub struct WrittenStop {
    /// The input.
    pub port: Located,
    /// What it gets at the stop.
    pub message: AtStop,
    /// The place of that.
    pub span: Range<usize>,
}

/// What a motion input gets at the stop.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub enum AtStop {
    /// The empty message of its type.
    Zero,
    /// Nothing.
    Hold,
    /// This message.
    Json(String),
}

impl Table {
    /// Reads the file at `path`.
    pub fn read(path: &Path) -> Result<Self> {
        let text = robot_broker_text::read(path)
            .map_err(|error| refused!("cannot read the table {}: {error}", Text(path.display())))?;
        Self::parse(path, &text)
    }

    /// Reads `text` as if it were the file at `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        let source = SourceFile { name: path.display().to_string(), text: plain_spaces(text) };
        let mut table = Self {
            source: Arc::new(source),
            path: std::path::absolute(path).during("find the current folder")?,
            schemas: Vec::new(),
            instances: Vec::new(),
            routes: Vec::new(),
            stop: Vec::new(),
            problems: Vec::new(),
        };
        parse::fill(&mut table);
        Ok(table)
    }

    /// Where its relative paths start.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("/"))
    }
}

impl WrittenInstance {
    /// The place in the table of `span` in the config.
    pub fn place(&self, span: &Range<usize>) -> Range<usize> {
        let Range { start, end } = self.config.span;
        match span.is_empty() && span.start == 0 || self.config.span == self.name.span {
            true => start..end,
            false => {
                start.saturating_add(span.start).min(end)..start.saturating_add(span.end).min(end)
            }
        }
    }
}
