//! The thread that owns the file.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use robot_broker_plugin::Waker;
use robot_broker_plugin::values::Types;

use crate::Config;
use crate::file::{self, Refusal};
use crate::request::Job;
use crate::store::{Batch, Store};

/// How long to wait for an instance that is on its way out to let go of the file.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// The loop moves motors, so it goes first when both want the same core.
const NICENESS: i32 = 10;

pub(crate) enum News {
    Opened,
    Served(Batch),
    /// The last news. The file has been let go.
    Ended(Result<(), String>),
}

pub(crate) struct Worker {
    /// The plugin bounds what is in here by pausing its inputs.
    jobs: Option<Sender<Vec<Job>>>,
    news: Option<Receiver<News>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub fn spawn(path: PathBuf, config: Config, types: Types, waker: Waker) -> io::Result<Self> {
        let (jobs, inbox) = mpsc::channel();
        let (outbox, news) = mpsc::sync_channel(2);
        let thread = thread::Builder::new().name("blackboard".to_owned()).spawn(move || {
            // On Linux this is for the calling thread alone, and failing costs only latency.
            let _ = rustix::process::nice(NICENESS);
            let link = Link { inbox, outbox, waker };
            let result = catch_unwind(AssertUnwindSafe(|| link.run(path, config, types)));
            link.tell(News::Ended(result.unwrap_or(Err("the disk thread panicked".to_owned()))));
        })?;
        Ok(Self { jobs: Some(jobs), news: Some(news), thread: Some(thread) })
    }

    pub fn is_closing(&self) -> bool {
        self.jobs.is_none()
    }

    pub fn submit(&self, group: Vec<Job>) {
        // A thread that has gone says so in its last news, which fails the instance.
        self.jobs.iter().zip([group]).for_each(|(jobs, group)| drop(jobs.send(group)));
    }

    /// Has it finish what it was given and let go of the file.
    pub fn close(&mut self) {
        self.jobs = None;
    }

    pub fn next_news(&self) -> Option<News> {
        self.news.as_ref()?.try_recv().ok()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        (self.jobs, self.news) = (None, None);
        self.thread.take().map(JoinHandle::join);
    }
}

struct Link {
    inbox: Receiver<Vec<Job>>,
    outbox: SyncSender<News>,
    waker: Waker,
}

impl Link {
    /// Returns whether anyone is listening.
    fn tell(&self, news: News) -> bool {
        self.outbox.send(news).inspect(|()| self.waker.wake()).is_ok()
    }

    fn run(&self, path: PathBuf, config: Config, types: Types) -> Result<(), String> {
        let (mut jobs, begun) = (Vec::new(), Instant::now());
        let opened = loop {
            match file::prepare(&path) {
                Err(Refusal::Locked) if begun.elapsed() < LOCK_PATIENCE => {
                    match self.inbox.recv_timeout(Duration::from_millis(20)) {
                        Err(RecvTimeoutError::Disconnected) if jobs.is_empty() => return Ok(()),
                        Err(RecvTimeoutError::Disconnected) => break Err(Refusal::Locked),
                        more => jobs.extend(more.unwrap_or_default()),
                    }
                }
                opened => break opened,
            }
        };
        let database = opened.map_err(|why| format!("cannot open {}: {why}", path.display()))?;
        let mut store = Store::new(database, path, config, types);
        let mut heard = self.tell(News::Opened);
        while heard {
            if jobs.is_empty() {
                let Ok(first) = self.inbox.recv() else { break };
                jobs = first;
            }
            jobs.extend(self.inbox.try_iter().flatten());
            let batch = store.serve(&jobs);
            jobs.drain(..batch.answers.len());
            heard = self.tell(News::Served(batch));
        }
        Ok(())
    }
}
