//! `recorder`: writes whatever is routed to it to MCAP files.

#![forbid(unsafe_code)]

mod calendar;
mod config;
mod scribe;
mod series;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use calendar::Epoch;
pub use config::Config;
use robot_broker_plugin::{
    Context, Counter, Health, Input, Message, MessageType, Plugin, Result, Setup, Timer,
};
use robot_broker_recording::Channel;
use scribe::{Batch, Board, Failure, Scribe};

/// A batch goes to the thread at this age or size.
const BATCH_TIME: Duration = Duration::from_millis(100);
const BATCH_BYTES: usize = 1 << 20;
const BATCH_MESSAGES: usize = 8192;
/// With this many unwritten, the input pauses, and messages wait under their routes' policies.
const MAX_BATCHES: usize = 8;

/// The plugin.
pub struct Recorder {
    config: Config,
    input: Input,
    timer: Timer,
    written: Counter,
    lost: Counter,
    channels: HashMap<u32, Arc<Channel>>,
    epoch: Epoch,
    batch: Batch,
    outstanding: usize,
    batches: Option<Sender<Batch>>,
    thread: Option<JoinHandle<()>>,
    board: Board,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Starting,
    Recording,
    Quiescing,
    /// Told to resume before the thread had ended.
    Resuming,
}

fn read_epoch(cx: &Context) -> u64 {
    (cx.unix_time().as_nanos() as u64).wrapping_sub(cx.now().as_nanos())
}

impl Recorder {
    fn spawn(&mut self, cx: &mut Context) -> Result {
        let (batches, inbox) = mpsc::channel();
        let scribe = Scribe::new(self.config.clone(), self.board.clone(), cx.waker()?);
        self.thread = Some(
            std::thread::Builder::new()
                .name("recorder".into())
                .spawn(move || scribe.run(&inbox))?,
        );
        (self.batches, self.outstanding) = (Some(batches), 0);
        cx.set_paused(self.input, false);
        Ok(())
    }

    fn hand_over(&mut self, cx: &mut Context) -> Result {
        cx.cancel(self.timer);
        if let Some(batches) = self.batches.as_ref().filter(|_| !self.batch.messages.is_empty()) {
            self.epoch.observe(read_epoch(cx));
            self.batch.epoch_ns = self.epoch.ns;
            batches.send(std::mem::take(&mut self.batch)).map_err(|_| "its thread has failed")?;
            self.outstanding += 1;
            cx.set_paused(self.input, self.outstanding >= MAX_BATCHES);
        }
        Ok(())
    }
}

impl Plugin for Recorder {
    const NAME: &str = "recorder";
    const EXAMPLE: &str = r#"(path: "run.mcap")"#;
    type Config = Config;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup) -> Result<Self> {
        config.check(setup);
        Ok(Self {
            config: Config { path: setup.path(&config.path), ..config },
            input: setup.port("in").raw_input(&MessageType::ANY),
            timer: setup.timer("batch"),
            written: setup.counter("written"),
            lost: setup.counter("lost"),
            channels: HashMap::new(),
            epoch: Epoch::default(),
            batch: Batch::default(),
            outstanding: 0,
            batches: None,
            thread: None,
            board: Board::default(),
            phase: Phase::Starting,
        })
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.epoch = Epoch::new(read_epoch(cx));
        cx.defer();
        self.spawn(cx)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let channel = self.channels.entry(message.source_id()).or_insert_with(|| {
            let (port, of) =
                cx.source().map_or((String::new(), MessageType::ANY), |s| (s.port, s.message_type));
            Arc::new(Channel { port, message: of.name.into(), descriptor: of.descriptor.into() })
        });
        let Batch { messages, bytes, .. } = &mut self.batch;
        let start = bytes.len();
        bytes.extend_from_slice(message.payload());
        messages.push((channel.clone(), message.time(), message.sequence(), start..bytes.len()));
        if bytes.len() >= BATCH_BYTES || messages.len() >= BATCH_MESSAGES {
            return self.hand_over(cx);
        } else if messages.len() == 1 {
            self.epoch.observe(read_epoch(cx));
            cx.after(self.timer, BATCH_TIME);
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        self.hand_over(cx)
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        let news = std::mem::take(&mut *self.board.news());
        cx.add(self.written, news.written);
        cx.add(self.lost, news.lost);
        self.outstanding -= news.batches;
        cx.set_paused(self.input, self.outstanding >= MAX_BATCHES || self.batches.is_none());
        match (news.outcome, self.phase) {
            // A wrong path is the table's fault. A full disk is no reason to keep a robot from running.
            (Some(Err(Failure { why, disk_full: false })), Phase::Starting) => {
                return Err(why.into());
            }
            (Some(outcome), phase) => {
                cx.set_health(match &outcome {
                    Ok(()) => Health::Ok,
                    Err(failure) => Health::Unhealthy(&failure.why),
                });
                if phase == Phase::Starting {
                    self.phase = Phase::Recording;
                    cx.finish();
                }
            }
            (None, _) => {}
        }
        if news.ended {
            self.thread = None;
            cx.finish();
        }
        if self.phase == Phase::Resuming { self.resume(cx) } else { Ok(()) }
    }

    fn quiesce(&mut self, cx: &mut Context) -> Result {
        self.hand_over(cx)?;
        (self.batches, self.phase) = (None, Phase::Quiescing);
        cx.defer();
        Ok(())
    }

    fn resume(&mut self, cx: &mut Context) -> Result {
        if self.thread.is_some() {
            self.phase = Phase::Resuming;
            cx.set_paused(self.input, true);
            return Ok(());
        }
        self.phase = Phase::Recording;
        self.spawn(cx)
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.batches = None;
        // A panic there has been logged.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
