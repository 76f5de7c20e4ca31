//! The functions that a plugin calls during a callback.
//!
//! Each `unsafe` block rests on the ABI's contract: `host` is the one being lent by [`Call::with_host`]
//! on this thread, and the other arguments are valid until the function returns.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;

use robot_broker_abi::{self as abi, Bytes, Host, Published, host_ext};

use super::{Env, Inner};
use crate::log::printable;
use crate::{Health, Report, Time, Timer};

/// The longest reason or health text that is kept.
pub const MAX_TEXT_CHARS: usize = 1000;
/// The index of the host's own counter.
const PUBLISH_REFUSED: u32 = 0;

/// One callback in progress.
pub(super) struct Call<'a> {
    pub inner: &'a mut Inner,
    pub env: Env<'a>,
    /// The source of the message being delivered, or [`abi::NONE`].
    pub source: u32,
}

impl Call<'_> {
    #[inline]
    pub fn with_host<R>(mut self, callback: impl FnOnce(&Host) -> R) -> R {
        let now_ns = self.env.now.0;
        let context = (&raw mut self).cast();
        callback(&Host { context, now_ns, publish, room, pause, new_call, finish, explain })
    }

    #[inline]
    fn publish(&mut self, port: u32, time: Time, id: u64, payload: &[u8]) -> Published {
        let taken = self.is_port(port, true)
            && payload.len() <= abi::MAX_MESSAGE_BYTES
            && self.env.outside.publish(port, time, id, payload);
        if taken { Published::OK } else { refuse(self, port, payload.len()) }
    }

    #[inline]
    fn is_port(&self, port: u32, output: bool) -> bool {
        self.inner
            .description
            .ports
            .get(port as usize)
            .is_some_and(|port| port.is_output() == output)
    }

    /// The same, and the instance fails if it is not.
    #[inline]
    fn has_port(&mut self, port: u32, output: bool) -> bool {
        let found = self.is_port(port, output);
        if !found {
            self.unknown(if output { "output" } else { "input" }, port);
        }
        found
    }

    #[inline]
    fn known<T>(&mut self, found: Option<T>, kind: &str, index: u32) -> Option<T> {
        if found.is_none() {
            self.unknown(kind, index);
        }
        found
    }

    #[cold]
    fn unknown(&mut self, kind: &str, index: u32) {
        self.inner
            .fail_after_callback(format!("the plugin used {kind} {index}, which it does not have"));
    }

    fn timer(&mut self, id: u32) -> Option<&mut Option<Timer>> {
        self.known(self.inner.timers.get(id as usize).map(drop), "timer", id)?;
        self.inner.timers.get_mut(id as usize)
    }

    fn watched(&mut self, id: u32, result: Option<io::Result<()>>) {
        if let Some(result) = self.known(result, "descriptor", id) {
            self.inner.require(result);
        }
    }
}

/// # Safety
/// `host` is being lent by [`Call::with_host`] on this thread.
#[inline]
pub(super) unsafe fn current<'a>(host: *const Host) -> &'a mut Call<'a> {
    // SAFETY: its context is the call, which nothing else touches while the plugin runs.
    unsafe { &mut *(*host).context.cast() }
}

fn set_errno(error: &io::Error) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = error.raw_os_error().unwrap_or(libc::EIO) }
}

unsafe extern "C" fn publish(host: *const Host, port: u32, id: u64, payload: Bytes) -> Published {
    // SAFETY: the ABI's contract.
    let (call, payload) = unsafe { (current(host), payload.as_slice()) };
    call.publish(port, call.env.now, id, payload)
}

pub(crate) unsafe extern "C" fn publish_at(
    host: *const Host,
    port: u32,
    id: u64,
    time_ns: u64,
    payload: Bytes,
) -> Published {
    // SAFETY: the ABI's contract.
    let (call, payload) = unsafe { (current(host), payload.as_slice()) };
    call.publish(port, call.env.now.min(Time(time_ns)), id, payload)
}

#[cold]
fn refuse(call: &mut Call<'_>, port: u32, size: usize) -> Published {
    call.env.outside.count(PUBLISH_REFUSED, 1);
    if size > abi::MAX_MESSAGE_BYTES {
        return Published::TOO_LARGE;
    } else if call.has_port(port, true) {
        call.inner.waiting[port as usize] = true;
    }
    Published::FULL
}

unsafe extern "C" fn room(host: *const Host, port: u32, size: usize) -> u32 {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    if !call.has_port(port, true) {
        return 0;
    }
    let room = call.env.outside.room(port, size);
    call.inner.waiting[port as usize] |= room == 0;
    room
}

unsafe extern "C" fn pause(host: *const Host, port: u32, paused: bool) {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    if call.has_port(port, false) {
        call.inner.ends_run = true;
        call.env.outside.pause(port, paused);
    }
}

unsafe extern "C" fn new_call(host: *const Host) -> u64 {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    call.inner.last_call += 1;
    call.inner.last_call
}

unsafe extern "C" fn finish(host: *const Host) {
    // SAFETY: the ABI's contract.
    unsafe { current(host) }.inner.finished = true;
}

unsafe extern "C" fn explain(host: *const Host, reason: Bytes) {
    // SAFETY: the ABI's contract.
    let (call, reason) = unsafe { (current(host), reason.as_text()) };
    if !call.inner.misuse {
        call.inner.explanation = Some(printable(&reason, MAX_TEXT_CHARS));
    }
}

pub(crate) unsafe extern "C" fn set_timer(
    host: *const Host,
    id: u32,
    deadline_ns: u64,
    period_ns: u64,
) {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    if let Some(timer) = call.timer(id) {
        *timer = Some(Timer { deadline: Time(deadline_ns), period_ns });
        call.env.reactor.schedule(call.env.owner, Time(deadline_ns));
    }
}

pub(crate) unsafe extern "C" fn cancel_timer(host: *const Host, id: u32) {
    // SAFETY: the ABI's contract.
    if let Some(timer) = unsafe { current(host) }.timer(id) {
        *timer = None;
    }
}

pub(crate) unsafe extern "C" fn get_timer(
    host: *const Host,
    id: u32,
    deadline_ns: *mut u64,
    period_ns: *mut u64,
) -> bool {
    // SAFETY: the ABI's contract.
    unsafe {
        let Some(Some(timer)) = current(host).timer(id) else { return false };
        (*deadline_ns, *period_ns) = (timer.deadline.0, timer.period_ns);
    }
    true
}

pub(crate) unsafe extern "C" fn unix_time_ns(host: *const Host) -> u64 {
    // SAFETY: the ABI's contract.
    unsafe { current(host) }.env.reactor.clock().unix_time().as_nanos() as u64
}

pub(crate) unsafe extern "C" fn keep(host: *const Host, name: Bytes, fd: i32) -> u32 {
    if fd < 0 {
        set_errno(&io::Error::from_raw_os_error(libc::EBADF));
        return abi::NONE;
    }
    // SAFETY: the ABI's contract, by which `fd` is open.
    let (call, name, fd) = unsafe { (current(host), name.as_text(), BorrowedFd::borrow_raw(fd)) };
    call.inner.slots.keep(&mut call.env, &name, fd).inspect_err(set_errno).unwrap_or(abi::NONE)
}

pub(crate) unsafe extern "C" fn find(host: *const Host, name: Bytes, fd: *mut i32) -> u32 {
    // SAFETY: the ABI's contract.
    unsafe {
        let (id, found) =
            current(host).inner.slots.find(&name.as_text()).unwrap_or((abi::NONE, -1));
        *fd = found;
        id
    }
}

pub(crate) unsafe extern "C" fn watch(host: *const Host, id: u32, interest: u32) {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    let result = call.inner.slots.watch(&mut call.env, id, interest);
    call.watched(id, result);
}

pub(crate) unsafe extern "C" fn again(host: *const Host, id: u32) {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    let result = call.inner.slots.again(&mut call.env, id);
    call.known(result, "descriptor", id);
}

pub(crate) unsafe extern "C" fn close(host: *const Host, id: u32) {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    let result = call.inner.slots.close(&mut call.env, id);
    call.watched(id, result);
}

pub(crate) unsafe extern "C" fn waker(host: *const Host) -> i32 {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    call.inner.slots.waker(&mut call.env).inspect_err(set_errno).unwrap_or(-1)
}

pub(crate) unsafe extern "C" fn source(host: *const Host, out: *mut host_ext::Source) -> bool {
    // SAFETY: the ABI's contract.
    let (call, out) = unsafe { (current(host), &mut *out) };
    let source = call.inner.stop.source_or(call.env.outside.source(call.source));
    let Some(source) = source else { return false };
    out.port = source.port.as_str().into();
    out.type_name = source.message_type.name.as_str().into();
    out.descriptor = Bytes::new(&source.message_type.descriptor);
    true
}

pub(crate) unsafe extern "C" fn count(host: *const Host, counter: u32, amount: u64) {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    let found = call.inner.description.counters.get(counter as usize).map(drop);
    if call.known(found, "counter", counter).is_some() {
        call.env.outside.count(counter, amount);
    }
}

pub(crate) unsafe extern "C" fn set_health(host: *const Host, level: u32, text: Bytes) {
    // SAFETY: the ABI's contract.
    let (call, text) = unsafe { (current(host), text.as_text()) };
    if (call.inner.health.level, call.inner.health.text.as_str()) != (level, &text) {
        call.env
            .outside
            .report(Report::Health(Health { level, text: printable(&text, MAX_TEXT_CHARS) }));
        call.inner.health = Health { level, text: text.into_owned() };
    }
}

pub(crate) unsafe extern "C" fn checkpoint(host: *const Host, version: u32, bytes: Bytes) {
    // SAFETY: the ABI's contract.
    let (call, bytes) = unsafe { (current(host), bytes.as_slice()) };
    if bytes.len() > abi::MAX_CHECKPOINT_BYTES {
        let (size, limit) = (bytes.len(), abi::MAX_CHECKPOINT_BYTES >> 20);
        return call.inner.fail_after_callback(format!(
            "its checkpoint has {size} bytes, and the limit is {limit} MiB"
        ));
    }
    call.env.outside.checkpoint(version, bytes);
}

pub(crate) unsafe extern "C" fn is_latched(host: *const Host) -> bool {
    // SAFETY: the ABI's contract.
    let stop = &unsafe { current(host) }.inner.stop;
    stop.latched || stop.told
}

pub(crate) unsafe extern "C" fn latch(host: *const Host, reason: Bytes) {
    // SAFETY: the ABI's contract.
    let (call, reason) = unsafe { (current(host), reason.as_text()) };
    call.inner.ends_run = true;
    call.env.outside.report(Report::Latch(printable(&reason, MAX_TEXT_CHARS)));
}

pub(crate) unsafe extern "C" fn last_empty_ns(host: *const Host, id: u32) -> u64 {
    // SAFETY: the ABI's contract.
    let call = unsafe { current(host) };
    let time = call.inner.slots.last_empty(call.env.reactor, id);
    call.known(time, "descriptor", id).unwrap_or_default().0
}

pub(crate) unsafe extern "C" fn is_abandoned(host: *const Host, id: u64) -> bool {
    // SAFETY: the ABI's contract.
    unsafe { current(host) }.inner.abandoned.contains(id)
}
