use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use robot_broker_plugin::{Context, Counter, Health, Result, Setup, Time, Waker};

use crate::freezes::{Freezes, TICK};
use crate::queue::{Queue, Weigh};

/// The instance's health, as the thread sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// All is well.
    Ok,
    /// It works, but something deserves a look.
    Warning(String),
    /// The link is down.
    Unhealthy(String),
}

/// Something that has come in, and when.
impl<I: Weigh> Weigh for (I, Instant) {
    fn weight(&self) -> Option<(usize, usize)> {
        self.0.weight()
    }
}

struct Desk<I, O> {
    inbox: Queue<(I, Instant)>,
    freezes: Freezes,
    outbox: Queue<O>,
    counts: Vec<(Counter, u64)>,
    condition: Option<Condition>,
    closing: bool,
    ended: Option<Result>,
}

struct Shared<I, O> {
    desk: Mutex<Desk<I, O>>,
    work: Condvar,
    waker: Waker,
    overflow: Counter,
}

impl<I, O> Shared<I, O> {
    fn desk(&self) -> MutexGuard<'_, Desk<I, O>> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The way to the loop for the thread and its library's callbacks. `I` comes in, and `O` goes out.
pub struct Remote<I, O>(Arc<Shared<I, O>>);

impl<I, O> Clone for Remote<I, O> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<I: Weigh, O: Weigh> Remote<I, O> {
    /// Sets the instance's health. The first call also completes its start. Call it often.
    pub fn report(&self, condition: Condition) {
        let mut desk = self.0.desk();
        if desk.condition.replace(condition.clone()) != Some(condition) || !desk.counts.is_empty() {
            self.0.waker.wake();
        }
    }

    /// Runs `work`, with a thread beside it that notices when the whole process has been frozen.
    fn run(&self, work: impl FnOnce(Self) -> Result) -> Result {
        std::thread::scope(|scope| {
            let (_running, ended) = mpsc::channel::<()>();
            std::thread::Builder::new().name("bridge clock".into()).spawn_scoped(
                scope,
                move || {
                    while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                        let mut desk = self.0.desk();
                        desk.freezes.alive(Instant::now());
                    }
                },
            )?;
            work(self.clone())
        })
    }

    /// Hands something to the loop.
    pub fn deliver(&self, item: I) {
        let mut desk = self.0.desk();
        let arrival = desk.freezes.alive(Instant::now());
        let dropped = desk.inbox.push((item, arrival));
        drop(desk);
        self.add(self.0.overflow, dropped);
        self.0.waker.wake();
    }

    /// Adds to one of the instance's counters, by the next delivery or report.
    pub fn add(&self, counter: Counter, amount: u64) {
        if amount > 0 {
            let counts = &mut self.0.desk().counts;
            match counts.iter_mut().find(|(own, _)| *own == counter) {
                Some((_, total)) => *total += amount,
                None => counts.push((counter, amount)),
            }
        }
    }

    /// Whether the thread is to end, as it is once all that was queued has been taken.
    pub fn is_closed(&self) -> bool {
        let desk = self.0.desk();
        desk.closing && desk.outbox.is_empty()
    }

    /// The next thing to send, waiting for it up to `patience`.
    pub fn next(&self, patience: Duration) -> Option<O> {
        let idle = |desk: &mut Desk<I, O>| desk.outbox.is_empty() && !desk.closing;
        let waited = self.0.work.wait_timeout_while(self.0.desk(), patience, idle);
        waited.unwrap_or_else(PoisonError::into_inner).0.outbox.pop()
    }
}

type Running<I, O> = (Arc<Shared<I, O>>, JoinHandle<()>);

/// A thread that owns a library's session, tied to the instance's life cycle.
pub struct Worker<I: Weigh, O: Weigh> {
    running: Option<Running<I, O>>,
    overflow: Counter,
}

impl<I: Weigh, O: Weigh> Worker<I, O> {
    /// Declares the counter `overflow`.
    pub fn new(setup: &mut Setup) -> Self {
        Self { running: None, overflow: setup.counter("overflow") }
    }

    /// For `start` and `resume`. `work` runs until [`Remote::is_closed`]. Its error ends the start if
    /// it comes before the first [`Remote::report`], and fails the instance if later.
    pub fn start(
        &mut self,
        cx: &mut Context,
        work: impl FnOnce(Remote<I, O>) -> Result + Send + 'static,
    ) -> Result {
        let desk = Desk {
            inbox: Queue::new(),
            freezes: Freezes::new(Instant::now()),
            outbox: Queue::new(),
            counts: Vec::new(),
            condition: None,
            closing: false,
            ended: None,
        };
        let shared = Shared {
            desk: Mutex::new(desk),
            work: Condvar::new(),
            waker: cx.waker()?,
            overflow: self.overflow,
        };
        let shared = Arc::new(shared);
        // After a swap that failed, the last thread may still hold the ports.
        let (remote, last) = (Remote(shared.clone()), self.running.take());
        let thread = std::thread::Builder::new().name("bridge".into()).spawn(move || {
            if let Some((_, last)) = last {
                let _ = last.join();
            }
            let outcome = catch_unwind(AssertUnwindSafe(|| remote.run(work)));
            remote.0.desk().ended =
                Some(outcome.unwrap_or_else(|_| Err("its thread panicked".into())));
            remote.0.waker.wake();
        })?;
        self.running = Some((shared, thread));
        cx.defer();
        Ok(())
    }

    /// Queues something for the thread.
    pub fn send(&self, cx: &mut Context, item: O) {
        let Some((shared, _)) = &self.running else { return cx.count(self.overflow) };
        let dropped = shared.desk().outbox.push(item);
        shared.work.notify_one();
        cx.add(self.overflow, dropped);
    }

    /// For `on_wake`. Gives what has come in, which is at most a full queue, each with the time at
    /// which it reached the machine.
    pub fn on_wake(
        &mut self,
        cx: &mut Context,
    ) -> Result<impl Iterator<Item = (I, Time)> + use<I, O>> {
        let mut inbox = Queue::new();
        if let Some((shared, _)) = &self.running {
            let mut desk = shared.desk();
            std::mem::swap(&mut desk.inbox, &mut inbox);
            desk.counts.drain(..).for_each(|(counter, amount)| cx.add(counter, amount));
            match &desk.condition {
                Some(Condition::Ok) => cx.set_health(Health::Ok),
                Some(Condition::Warning(why)) => cx.set_health(Health::Warning(why)),
                Some(Condition::Unhealthy(why)) => cx.set_health(Health::Unhealthy(why)),
                None => {}
            }
            let ended = desk.ended.take().transpose()?.is_some();
            if ended || (desk.condition.is_some() && !desk.closing) {
                cx.finish();
            }
        }
        let (now, instant) = (cx.now(), Instant::now());
        let dated = move |(item, arrival)| (item, now.before(instant - arrival));
        Ok(std::iter::from_fn(move || inbox.pop()).map(dated))
    }

    /// For `quiesce`: has the thread send what is queued and close its session.
    pub fn quiesce(&mut self, cx: &mut Context) {
        self.close();
        cx.defer();
    }

    fn close(&self) {
        if let Some((shared, _)) = &self.running {
            shared.desk().closing = true;
            shared.work.notify_one();
        }
    }
}

impl<I: Weigh, O: Weigh> Drop for Worker<I, O> {
    fn drop(&mut self) {
        self.close();
        if let Some((_, thread)) = self.running.take() {
            // The thread catches its own panics.
            let _ = thread.join();
        }
    }
}
