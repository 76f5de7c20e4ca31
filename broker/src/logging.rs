//! The log goes to standard error through a thread, so a blocked terminal never blocks the loop.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use tracing::level_filters::LevelFilter;

const MAX_LINES: usize = 512;
/// How long the end of the program waits for the last lines.
pub(crate) const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

enum Entry {
    Line(Vec<u8>),
    /// Dropped once all before it is written.
    Mark(#[expect(dead_code)] Sender<()>),
}

/// Started by the first line, so that a program with nothing to say has no thread for it.
static WRITER: OnceLock<Sender<Entry>> = OnceLock::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Dropping it writes out what is left.
pub(crate) struct Log;

/// Logs at the level in `BROKER_LOG`, or at `info`.
pub(crate) fn start() -> Log {
    let wanted = std::env::var("BROKER_LOG").ok().filter(|level| !level.is_empty());
    let level = wanted.as_ref().map(|level| level.parse::<LevelFilter>());
    let format =
        tracing_subscriber::fmt().with_target(false).with_ansi(false).with_writer(|| Queue);
    let format =
        format.with_max_level(level.clone().and_then(Result::ok).unwrap_or(LevelFilter::INFO));
    // The journal adds its own times.
    let _ = match std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal() {
        true => tracing::subscriber::set_global_default(format.without_time().finish()),
        false => tracing::subscriber::set_global_default(format.finish()),
    };
    if let Some(Err(_)) = level {
        tracing::warn!("BROKER_LOG must be off, error, warn, info, debug or trace; using info");
    }
    Log
}

/// Waits a while for the lines so far to be written.
pub(crate) fn flush(patience: Duration) {
    let (mark, written) = bounded(0);
    if WRITER.get().is_some_and(|writer| writer.send_timeout(Entry::Mark(mark), patience).is_ok()) {
        let _ = written.recv_timeout(patience);
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        flush(FLUSH_PATIENCE);
    }
}

struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if WRITER.get_or_init(writer).try_send(Entry::Line(line.to_vec())).is_err() {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn writer() -> Sender<Entry> {
    let (sender, entries) = bounded(MAX_LINES);
    // Where the log itself fails, there is nobody left to tell.
    let _ = std::thread::Builder::new().name("log".into()).spawn(move || {
        for entry in &entries {
            let Entry::Line(line) = entry else { continue };
            let _ = io::stderr().write_all(&line);
            let dropped = if entries.is_empty() { DROPPED.swap(0, Ordering::Relaxed) } else { 0 };
            if dropped > 0 {
                let _ =
                    writeln!(io::stderr(), "{dropped} log lines were dropped: stderr was blocked");
            }
        }
    });
    sender
}
