//! Safe wrappers for the calls that a callback may make.
//!
//! Each `unsafe` block rests on one fact: a `Context` exists only inside a callback, where the
//! ABI keeps `host` and the extension tables valid.

#![allow(unsafe_code)]

use std::fmt::Display;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use robot_broker_abi::{self as abi, Bytes, host_ext};
use serde::Serialize;

use crate::glue::Services;
use crate::messages::Typed;
use crate::time::nanos;
use crate::{
    CallId, Counter, Health, Input, Interest, MessageType, Named, Output, Sent, Source, Time,
    Timer, Waker,
};

/// An instance's way to the broker during one callback.
///
/// ```
/// use std::time::Duration;
///
/// use robot_broker_plugin::messages::std_msgs::Empty;
/// use robot_broker_plugin::{Context, Counter, Health, Message, Plugin, Result, Setup, Timer};
///
/// /// Is unhealthy whenever its input has been silent for a second.
/// struct Watchdog {
///     silence: Timer,
///     alarms: Counter,
/// }
///
/// impl Plugin for Watchdog {
///     const NAME: &str = "watchdog";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         setup.input::<Empty>("beat");
///         Ok(Self { silence: setup.timer("silence"), alarms: setup.counter("alarms") })
///     }
///
///     fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
///         cx.at(self.silence, message.time() + Duration::from_secs(1));
///         cx.set_health(Health::Ok);
///         Ok(())
///     }
///
///     fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
///         cx.count(self.alarms);
///         cx.set_health(Health::Unhealthy("no beat for a second"));
///         Ok(())
///     }
/// }
///
/// # fn main() -> Result {
/// let mut host = robot_broker_testing::TestHost::start::<Watchdog>("()")?;
/// host.send("beat", &Empty {});
/// host.advance(Duration::from_millis(999));
/// assert_eq!(host.health(), Health::Ok);
/// host.advance(Duration::from_millis(1));
/// assert_eq!(host.counter("alarms"), 1);
/// # Ok(()) }
/// ```
pub struct Context<'a> {
    pub(crate) host: &'a abi::Host,
    pub(crate) services: &'a mut Services,
}

/// Messages.
impl Context<'_> {
    /// Publishes `message`. It is delivered after this callback returns.
    pub fn publish<T: Typed>(&mut self, output: Output<T>, message: &T) -> Sent {
        self.publish_call(output, None, message)
    }

    /// Publishes a request with an id from [`Context::new_call`], or a reply with the
    /// [id of its request](crate::Message::call).
    pub fn publish_call<T: Typed>(
        &mut self,
        output: Output<T>,
        call: Option<CallId>,
        message: &T,
    ) -> Sent {
        self.with_scratch(|cx, bytes| {
            message.encode_raw(bytes);
            cx.publish_bytes(output, call, bytes)
        })
    }

    /// Publishes a message that is already encoded.
    #[inline]
    pub fn publish_bytes<T>(
        &mut self,
        output: Output<T>,
        call: Option<CallId>,
        payload: &[u8],
    ) -> Sent {
        let call = call.map_or(0, |id| id.0.get());
        // SAFETY: inside a callback.
        sent(unsafe { (self.host.publish)(self.host, output.0.0, call, Bytes::new(payload)) })
    }

    /// Publishes a message that bears an earlier `time`: the [arrival](Context::arrival) of its
    /// bytes, or the [time](crate::Message::time) of the message that it is made from. Then a limit
    /// on its age also covers what held it up before now.
    pub fn publish_at<T: Typed>(&mut self, output: Output<T>, time: Time, message: &T) -> Sent {
        self.with_scratch(|cx, bytes| {
            message.encode_raw(bytes);
            cx.publish_bytes_at(output, None, time, bytes)
        })
    }

    /// As [`Context::publish_at`], for a message that is already encoded.
    #[inline]
    pub fn publish_bytes_at<T>(
        &mut self,
        output: Output<T>,
        call: Option<CallId>,
        time: Time,
        payload: &[u8],
    ) -> Sent {
        let (publish, call) = (self.services.ext.arrival.publish, call.map_or(0, |id| id.0.get()));
        // SAFETY: inside a callback.
        sent(unsafe { publish(self.host, output.0.0, call, time.as_nanos(), Bytes::new(payload)) })
    }

    /// How many messages of `size` bytes `output` takes now. Only `Backpressure` routes set a
    /// limit. After 0, [`on_room`](crate::Plugin::on_room) follows.
    pub fn room<T>(&mut self, output: Output<T>, size: usize) -> usize {
        // SAFETY: inside a callback.
        unsafe { (self.host.room)(self.host, output.0.0, size) as usize }
    }

    /// Stops or resumes delivery to `input`, whose messages meanwhile wait in their routes. Every
    /// instance starts with its inputs open, after a swap too.
    pub fn set_paused<T>(&mut self, input: Input<T>, paused: bool) {
        // SAFETY: inside a callback.
        unsafe { (self.host.pause)(self.host, input.0.0, paused) }
    }

    /// An id that no other request in this broker has.
    pub fn new_call(&mut self) -> CallId {
        // SAFETY: inside a callback.
        let id = unsafe { (self.host.new_call)(self.host) };
        CallId(NonZeroU64::new(id).expect("the ABI rules out call id 0"))
    }

    /// Whether the command or the instance that made the request `call` is gone. Ask when a
    /// request comes, and again in [`on_abandoned`](crate::Plugin::on_abandoned). A swap of the
    /// caller abandons nothing.
    pub fn is_abandoned(&self, call: CallId) -> bool {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.calls.is_abandoned)(self.host, call.0.get()) }
    }

    /// During `on_message`: where the message comes from. This copies; cache the answer under
    /// [`Message::source_id`](crate::Message::source_id).
    pub fn source(&mut self) -> Option<Source> {
        let none = Bytes::EMPTY;
        let mut raw = host_ext::Source { port: none, type_name: none, descriptor: none };
        // SAFETY: inside a callback, and the bytes are copied before it returns.
        unsafe {
            (self.services.ext.types.source)(self.host, &mut raw).then(|| Source {
                port: raw.port.as_text().into_owned(),
                message_type: MessageType {
                    name: raw.type_name.as_text().into_owned().into(),
                    descriptor: raw.descriptor.as_slice().to_vec().into(),
                },
            })
        }
    }

    fn with_scratch<R>(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>) -> R) -> R {
        let mut bytes = std::mem::take(&mut self.services.scratch);
        bytes.clear();
        let result = work(self, &mut bytes);
        self.services.scratch = bytes;
        result
    }
}

#[inline]
fn sent(published: abi::Published) -> Sent {
    match published {
        abi::Published::OK => Sent::Ok,
        abi::Published::TOO_LARGE => Sent::TooLarge,
        _ => Sent::Full,
    }
}

/// The robot's stop.
impl Context<'_> {
    /// Whether it is latched. [`on_latch`](crate::Plugin::on_latch) tells of each change.
    pub fn is_latched(&self) -> bool {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.stop.is_latched)(self.host) }
    }

    /// Latches it, as `broker stop` does, once this callback has returned.
    pub fn latch(&mut self, reason: &str) {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.stop.latch)(self.host, reason.into()) }
    }
}

/// Time.
impl Context<'_> {
    /// The time at which this run of callbacks began.
    #[inline]
    pub fn now(&self) -> Time {
        Time::from_nanos(self.host.now_ns)
    }

    /// The calendar time since 1970. It can jump: use it only for stamps.
    pub fn unix_time(&self) -> Duration {
        // SAFETY: inside a callback.
        Duration::from_nanos(unsafe { (self.services.ext.timers.unix_time_ns)(self.host) })
    }

    /// Sets `timer` to fire once, at `deadline`. Putting a timer off is cheap.
    pub fn at(&mut self, timer: Timer, deadline: Time) {
        self.set_timer(timer, deadline, 0);
    }

    /// Sets `timer` to fire once, after `delay`.
    pub fn after(&mut self, timer: Timer, delay: Duration) {
        self.at(timer, self.now() + delay);
    }

    /// Sets `timer` to fire each `period`, without drift; ticks that the loop missed are skipped.
    /// If it already runs with that period, as after a swap, it keeps its phase.
    pub fn every(&mut self, timer: Timer, period: Duration) {
        let period_ns = nanos(period).max(1);
        if self.timer_setting(timer).is_none_or(|(_, running)| running != period_ns) {
            self.set_timer(timer, self.now() + period, period_ns);
        }
    }

    /// Unsets `timer`.
    pub fn cancel(&mut self, timer: Timer) {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.timers.cancel)(self.host, timer.0) }
    }

    /// When `timer` fires next, if it is set.
    pub fn deadline(&self, timer: Timer) -> Option<Time> {
        self.timer_setting(timer).map(|(deadline, _)| Time::from_nanos(deadline))
    }

    fn set_timer(&mut self, timer: Timer, deadline: Time, period_ns: u64) {
        // SAFETY: inside a callback.
        unsafe {
            (self.services.ext.timers.set)(self.host, timer.0, deadline.as_nanos(), period_ns)
        }
    }

    fn timer_setting(&self, timer: Timer) -> Option<(u64, u64)> {
        let (mut deadline, mut period) = (0, 0);
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.timers.get)(self.host, timer.0, &mut deadline, &mut period) }
            .then_some((deadline, period))
    }
}

/// Sockets, devices and threads.
impl Context<'_> {
    /// Has the broker hold and watch `descriptor` under `name`. It is made non-blocking, since a
    /// read that waits would hold up the loop. With [`Interest::None`] it is left as it is.
    pub fn keep<T: AsFd>(
        &mut self,
        name: &str,
        descriptor: T,
        interest: Interest,
    ) -> io::Result<Named<T>> {
        if interest != Interest::None {
            rustix::io::ioctl_fionbio(&descriptor, true)?;
        }
        let fd = descriptor.as_fd().as_raw_fd();
        // SAFETY: inside a callback, and `fd` is open.
        let id = unsafe { (self.services.ext.descriptors.keep)(self.host, name.into(), fd) };
        if id == abi::NONE {
            return Err(io::Error::last_os_error());
        }
        let named = Named { id, inner: descriptor };
        self.watch(&named, interest);
        Ok(named)
    }

    /// Takes up what an earlier instance kept under `name`. Whatever has not been found by the
    /// end of the start is closed, so put in the name whatever setting it was opened with.
    pub fn find<T: From<OwnedFd>>(
        &mut self,
        name: &str,
        interest: Interest,
    ) -> io::Result<Option<Named<T>>> {
        let mut fd = -1;
        // SAFETY: inside a callback.
        let id = unsafe { (self.services.ext.descriptors.find)(self.host, name.into(), &mut fd) };
        if id == abi::NONE {
            return Ok(None);
        }
        // SAFETY: the broker keeps `fd` open until it is told to close it.
        let inner = unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned()?.into();
        let named = Named { id, inner };
        self.watch(&named, interest);
        Ok(Some(named))
    }

    /// Changes what is reported of `descriptor`. Readiness that already holds is then reported.
    pub fn watch<T>(&mut self, descriptor: &Named<T>, interest: Interest) {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.descriptors.watch)(self.host, descriptor.id, interest as u32) }
    }

    /// Has `descriptor` reported readable on the next turn, after the others have had theirs.
    pub fn again<T>(&mut self, descriptor: &Named<T>) {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.descriptors.again)(self.host, descriptor.id) }
    }

    /// The earliest time at which what is read from `descriptor` now can have reached the machine:
    /// the last time that it was seen empty. That is about now, unless the loop was stalled or
    /// frozen, the instance was down, or the data was left unread with [`Context::again`] or by not
    /// watching it. A connection that is kept in its listener's `on_ready` begins with that one's.
    #[inline]
    pub fn arrival<T>(&self, descriptor: &Named<T>) -> Time {
        // SAFETY: inside a callback.
        Time::from_nanos(unsafe {
            (self.services.ext.arrival.last_empty_ns)(self.host, descriptor.id)
        })
    }

    /// Closes `descriptor` and the broker's duplicate.
    pub fn close<T>(&mut self, descriptor: Named<T>) {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.descriptors.close)(self.host, descriptor.id) }
    }

    /// A waker to give to a thread.
    pub fn waker(&mut self) -> io::Result<Waker> {
        // SAFETY: inside a callback.
        let fd = unsafe { (self.services.ext.descriptors.waker)(self.host) };
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the broker keeps `fd` open while the instance lives.
        let eventfd = unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned()?;
        Ok(Waker(Arc::new(eventfd.into())))
    }

    /// In `start` or `quiesce`: the work goes on in a thread, and ends with [`Context::finish`] or
    /// an error from a later callback. A deferred start gets only `on_wake` until then.
    pub fn defer(&mut self) {
        self.services.deferred = true;
    }

    /// Ends a deferred start or quiescing. Does nothing at other times.
    pub fn finish(&mut self) {
        // SAFETY: inside a callback.
        unsafe { (self.host.finish)(self.host) }
    }
}

/// Health and state.
impl Context<'_> {
    /// Adds 1 to `counter`.
    #[inline]
    pub fn count(&mut self, counter: Counter) {
        self.add(counter, 1);
    }

    /// Adds `amount` to `counter`.
    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.health.count)(self.host, counter.0, amount) }
    }

    /// Logs a message that is no valid `type_name`, and counts it as `malformed`.
    pub fn malformed(&mut self, type_name: &str, why: impl Display) {
        self.count(self.services.malformed);
        log::warn!("dropped a message that is no valid {type_name}: {why}");
    }

    /// Says how the instance is doing. Changes are logged; repeating the same is cheap.
    pub fn set_health(&mut self, health: Health<'_>) {
        let (level, text) = match health {
            Health::Ok => (host_ext::Health::OK, ""),
            Health::Warning(text) => (host_ext::Health::WARNING, text),
            Health::Unhealthy(text) => (host_ext::Health::UNHEALTHY, text),
        };
        // SAFETY: inside a callback.
        unsafe { (self.services.ext.health.set)(self.host, level, text.into()) }
    }

    /// Hands the broker up to 1 MiB of state to restart from, encoded as
    /// [`State::new`](crate::State::new) does. It arrives before anything published after it.
    pub fn checkpoint(&mut self, version: u32, value: &impl Serialize) {
        self.with_scratch(|cx, bytes| {
            crate::state::encode(value, bytes);
            // SAFETY: inside a callback.
            unsafe { (cx.services.ext.checkpoint.store)(cx.host, version, Bytes::new(bytes)) }
        });
    }
}
