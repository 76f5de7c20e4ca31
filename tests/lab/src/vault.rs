//! A thread that holds a locked file and appends numbers to it.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;

use robot_broker_plugin::{Context, Result};

pub struct Vault {
    path: PathBuf,
    numbers: Option<SyncSender<u32>>,
    /// The thread says here that it has the file, and later that it has let go.
    thread: Option<(JoinHandle<()>, Receiver<Result>)>,
}

impl Vault {
    pub fn new(path: PathBuf) -> Self {
        Self { path, numbers: None, thread: None }
    }

    pub fn open(&mut self, cx: &mut Context) -> Result {
        self.join();
        let ((numbers, inbox), (tell, news)) = (mpsc::sync_channel(100_000), mpsc::channel());
        let (path, waker) = (self.path.clone(), cx.waker()?);
        let thread = std::thread::spawn(move || {
            let report = |result| {
                let _ = tell.send(result);
                waker.wake();
            };
            report(keep(&path, &inbox, || report(Ok(()))));
        });
        (self.numbers, self.thread) = (Some(numbers), Some((thread, news)));
        cx.defer();
        Ok(())
    }

    pub fn store(&self, n: u32) -> Result {
        Ok(self.numbers.as_ref().ok_or("a message came while quiescing")?.try_send(n)?)
    }

    pub fn close(&mut self, cx: &mut Context) {
        self.numbers = None;
        cx.defer();
    }

    pub fn on_wake(&mut self, cx: &mut Context) -> Result {
        for result in self.thread.iter().flat_map(|(_, news)| news.try_iter()) {
            result?;
            cx.finish();
        }
        Ok(())
    }

    fn join(&mut self) {
        self.numbers = None;
        self.thread.take().into_iter().for_each(|(thread, _)| thread.join().unwrap());
    }
}

fn keep(path: &Path, numbers: &Receiver<u32>, locked: impl FnOnce()) -> Result {
    let mut file = File::options().create(true).append(true).open(path)?;
    file.try_lock().map_err(|_| "the file is locked by another")?;
    locked();
    numbers.iter().try_for_each(|n| writeln!(file, "{n}"))?;
    Ok(file.unlock()?)
}

impl Drop for Vault {
    fn drop(&mut self) {
        self.join();
    }
}
