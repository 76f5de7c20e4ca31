//! The thread that does all the work on disk.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use robot_broker_plugin::{Time, Waker, log};
use robot_broker_recording::{Channel, Error, FLUSH_PERIOD, Writer};

use crate::{Config, series};

/// How long after a failure the next file is tried.
const RETRY: Duration = Duration::from_secs(5);

/// Messages on their way to the thread.
#[derive(Default)]
pub(crate) struct Batch {
    /// The channel, the time, the sequence number and the place in `bytes`.
    pub messages: Vec<(Arc<Channel>, Time, u64, Range<usize>)>,
    pub bytes: Vec<u8>,
    /// What makes their times count from 1970.
    pub epoch_ns: u64,
}

pub(crate) struct Failure {
    pub why: String,
    pub disk_full: bool,
}

/// What the thread has done since the loop last looked.
#[derive(Default)]
pub(crate) struct News {
    pub batches: usize,
    pub written: u64,
    pub lost: u64,
    /// That a file was begun, or why none can be written.
    pub outcome: Option<Result<(), Failure>>,
    pub ended: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Board(Arc<Mutex<News>>);

impl Board {
    /// Neither side does anything slow while it holds this.
    pub fn news(&self) -> MutexGuard<'_, News> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct Scribe {
    config: Config,
    board: Board,
    waker: Waker,
    file: Option<(PathBuf, Writer)>,
    /// Messages in the file that are not flushed yet, and whether any was before them.
    pending: u64,
    has_messages: bool,
    /// That of the latest batch.
    epoch_ns: Option<u64>,
    /// When to flush or, without a file, when to try again.
    due: Instant,
}

impl Scribe {
    pub fn new(config: Config, board: Board, waker: Waker) -> Self {
        Self {
            config,
            board,
            waker,
            file: None,
            pending: 0,
            has_messages: false,
            epoch_ns: None,
            due: Instant::now(),
        }
    }

    /// Records until the sender is dropped.
    pub fn run(mut self, batches: &Receiver<Batch>) {
        self.attempt(Self::open);
        self.waker.wake();
        loop {
            let next = match self.pending {
                0 => batches.recv().map_err(RecvTimeoutError::from),
                _ => batches.recv_timeout(self.due.saturating_duration_since(Instant::now())),
            };
            match next {
                Ok(batch) => self.take(&batch),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if self.pending > 0 && Instant::now() >= self.due {
                self.attempt(Self::flush);
            }
            self.waker.wake();
        }
        self.attempt(Self::close);
        self.board.news().ended = true;
        self.waker.wake();
    }

    fn take(&mut self, batch: &Batch) {
        // A file that held the jump would take years to replay.
        let jumped = self.epoch_ns.replace(batch.epoch_ns).is_some_and(|ns| ns != batch.epoch_ns);
        if jumped && self.file.is_some() {
            log::info!("the machine's clock was set, so the next file is begun");
            self.attempt(|this| this.close().and_then(|()| this.open()));
        }
        if self.file.is_none() && Instant::now() >= self.due {
            self.attempt(Self::open);
        }
        if self.pending == 0 && self.file.is_some() {
            self.due = Instant::now() + FLUSH_PERIOD;
        }
        for (channel, time, sequence, place) in &batch.messages {
            let Some((_, writer)) = &mut self.file else {
                self.board.news().lost += 1;
                continue;
            };
            self.pending += 1;
            let unix_ns = batch.epoch_ns.wrapping_add(time.as_nanos());
            let written = writer.write(channel, unix_ns, *sequence, &batch.bytes[place.clone()]);
            let full = writer.size() >= u64::from(self.config.max_file_mb) << 20;
            self.attempt(|this| {
                written.and_then(|()| {
                    if full { this.close().and_then(|()| this.open()) } else { Ok(()) }
                })
            });
        }
        self.board.news().batches += 1;
    }

    fn open(&mut self) -> Result<(), Error> {
        let (path, file) = series::create_next(&self.config.path)?;
        if let Some(total) = self.config.max_total_mb {
            series::trim(&self.config.path, u64::from(total - self.config.max_file_mb) << 20)?;
        }
        // On a full disk, each retry would leave an empty file.
        let writer = Writer::new(file).inspect_err(|_| drop(std::fs::remove_file(&path)))?;
        log::info!("recording to {}", path.display());
        (self.file, self.has_messages) = (Some((path, writer)), false);
        self.board.news().outcome = Some(Ok(()));
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.file.iter_mut().try_for_each(|(_, writer)| writer.flush())?;
        self.has_messages |= self.pending > 0;
        self.board.news().written += std::mem::take(&mut self.pending);
        Ok(())
    }

    /// A later file with no message, as a refused swap leaves, is removed.
    fn close(&mut self) -> Result<(), Error> {
        self.flush()?;
        match self.file.take() {
            Some((path, _)) if !self.has_messages && path != self.config.path => {
                Ok(std::fs::remove_file(path)?)
            }
            Some((_, writer)) => writer.finish(),
            None => Ok(()),
        }
    }

    fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Result<(), Error>) {
        if let Err(error) = work(self) {
            (self.file, self.due) = (None, Instant::now() + RETRY);
            let mut news = self.board.news();
            news.lost += std::mem::take(&mut self.pending);
            let why = format!("cannot record to {}: {error}", self.config.path.display());
            let disk_full = matches!(error, Error::Io(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded));
            news.outcome = Some(Err(Failure { why, disk_full }));
        }
    }
}
