//! `blackboard`: stores named, typed results durably, and answers queries about them.
//!
//! The loop only passes bytes. One thread checks and serves every request in order, so a query
//! sees each earlier write, and commits together whatever came while the disk was busy.

#![forbid(unsafe_code)]

mod config;
mod file;
mod keep;
mod overlay;
mod ports;
mod request;
mod store;
mod tables;
mod worker;

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;

pub use config::Config;
use keep::Keeper;
use ports::Ports;
use request::Job;
use robot_broker_plugin::log::warn;
use robot_broker_plugin::values::Types;
use robot_broker_plugin::{
    Context, Counter, Health, Interest, Message, Named, Plugin, Port, Result, Saved, Setup, State,
    Timer,
};
use rustix::fs::{MemfdFlags, memfd_create};
use store::Batch;
use worker::{News, Worker};

const STATE_VERSION: u32 = 1;
/// With this much unanswered, further requests wait in their routes.
const MAX_OPEN: usize = 1024;
const MAX_OPEN_BYTES: usize = 8 << 20;

/// The plugin.
pub struct Blackboard {
    config: Config,
    types: Types,
    ports: Ports,
    keeper: Keeper,
    worker: Option<Worker>,
    /// Without `path`, the file is in memory. The broker holds it, so it outlives the instance.
    memory: Option<Named<OwnedFd>>,
    quiescing: bool,
    /// Jobs of this run of messages.
    group: Vec<Job>,
    open: usize,
    open_bytes: usize,
    commits: Counter,
    failed: Counter,
}

impl Plugin for Blackboard {
    const NAME: &str = "blackboard";
    const EXAMPLE: &str = r#"(keep: ["odom"])"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(mut config: Config, setup: &mut Setup) -> Result<Self> {
        let types = config.check(setup);
        config.path = config.path.map(|path| setup.path(path));
        Ok(Self {
            types,
            ports: Ports::declare(setup),
            keeper: Keeper::new(&config, setup),
            config,
            worker: None,
            memory: None,
            quiescing: false,
            group: Vec::new(),
            open: 0,
            open_bytes: 0,
            commits: setup.counter("commits"),
            failed: setup.counter("failed"),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        if saved.is_live() {
            self.ports.waiting = saved.read(STATE_VERSION)?;
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        if self.config.path.is_none() {
            self.memory = Some(match cx.find("memory", Interest::None)? {
                Some(memory) => memory,
                None => {
                    let memory = memfd_create("blackboard", MemfdFlags::CLOEXEC)?;
                    cx.keep("memory", memory, Interest::None)?
                }
            });
        }
        cx.defer();
        self.spawn(cx)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let Some(kind) = self.ports.kind(message.port()) else {
            self.keeper.accept(cx, message);
            return Ok(());
        };
        self.queue_kept();
        let payload = message.payload().to_vec();
        self.queue(Job { kind, call: message.call(), time: cx.unix_time(), payload });
        if self.is_full() {
            self.ports.set_paused(cx, true);
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context) -> Result {
        let taking = self.worker.as_ref().is_some_and(|worker| !worker.is_closing());
        if taking && !self.is_full() && self.keeper.is_due(cx) {
            self.queue_kept();
        }
        self.submit();
        let all_sent = self.ports.flush(cx);
        self.ports.set_paused(cx, !taking || !all_sent || self.is_full());
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        self.flush(cx)
    }

    fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
        self.on_wake(cx)
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        // While replies wait for room, further ones stay with the worker, which then stands still.
        while (self.ports.flush(cx) || self.quiescing || self.open == 0)
            && let Some(news) = self.worker.as_ref().and_then(Worker::next_news)
        {
            match news {
                News::Opened if self.quiescing => {}
                News::Opened => cx.finish(),
                News::Served(batch) => self.announce(cx, batch),
                News::Ended(result) => {
                    self.worker = None;
                    result?;
                    if self.quiescing { cx.finish() } else { self.spawn(cx)? }
                }
            }
        }
        self.flush(cx)
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.quiescing = true;
        self.queue_kept();
        self.submit();
        if let Some(worker) = &mut self.worker {
            worker.close();
            cx.defer();
        }
        self.on_wake(cx)
    }

    fn resume(&mut self, cx: &mut Context) -> Result {
        self.quiescing = false;
        if self.worker.is_none() {
            self.spawn(cx)?;
        }
        self.flush(cx)
    }

    fn save(&self) -> Option<State> {
        Some(State::new(STATE_VERSION, &self.ports.waiting))
    }
}

impl Blackboard {
    fn spawn(&mut self, cx: &mut Context) -> Result {
        // Opened by name, the file in memory gets locks of its own, as one on disk does.
        let memory = self.memory.as_ref().map(|fd| format!("/proc/self/fd/{}", fd.as_raw_fd()));
        let path = memory.map(PathBuf::from).or(self.config.path.clone()).ok_or("no file")?;
        let (config, types) = (self.config.clone(), self.types.clone());
        self.worker = Some(Worker::spawn(path, config, types, cx.waker()?)?);
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.open >= MAX_OPEN || self.open_bytes >= MAX_OPEN_BYTES
    }

    fn queue(&mut self, job: Job) {
        self.open += 1;
        self.open_bytes += job.payload.len();
        self.group.push(job);
    }

    fn queue_kept(&mut self) {
        self.keeper.take().into_iter().for_each(|job| self.queue(job));
    }

    fn submit(&mut self) {
        if let Some(worker) = self.worker.as_ref().filter(|worker| !worker.is_closing())
            && !self.group.is_empty()
        {
            worker.submit(std::mem::take(&mut self.group));
        }
    }

    fn announce(&mut self, cx: &mut Context, batch: Batch) {
        self.open -= batch.answers.len();
        self.open_bytes -= batch.job_bytes;
        if let Some(commit) = &batch.commit {
            cx.add(self.commits, commit.is_ok().into());
            cx.set_health(
                commit.as_ref().map_or_else(|why| Health::Unhealthy(why), |()| Health::Ok),
            );
        }
        for answer in batch.answers {
            if let Some(why) = &answer.error {
                cx.count(self.failed);
                warn!("a request failed: {why}");
            }
            if let Some(change) = &answer.change {
                cx.publish(self.ports.changes, change);
            }
            self.ports.reply(cx, answer.call, &answer.reply);
        }
    }
}
