use std::ffi::c_void;

use abi_stable::StableAbi;

use crate::Bytes;

/// What the broker gives to every callback. Use it only on that thread, until the callback returns.
///
/// A wrong port, timer, counter or descriptor index fails the instance.
#[repr(C)]
#[derive(StableAbi)]
pub struct Host {
    /// The broker's own.
    pub context: *mut c_void,
    /// The broker's monotonic clock, in nanoseconds, when this run of callbacks began.
    pub now_ns: u64,
    /// Copies `payload` to every route from `port`. It is delivered after the callback returns.
    /// `call` is 0, or the call id of a request or of the request that this answers.
    pub publish:
        unsafe extern "C" fn(host: *const Host, port: u32, call: u64, payload: Bytes) -> Published,
    /// How many messages of `size` bytes `port` takes now. After 0, [`EventKind::ROOM`] follows.
    pub room: unsafe extern "C" fn(host: *const Host, port: u32, size: usize) -> u32,
    /// Stops or resumes delivery to an input, whose messages meanwhile wait in their routes.
    /// Every instance starts with its inputs open.
    pub pause: unsafe extern "C" fn(host: *const Host, port: u32, paused: bool),
    /// A call id that no other request in this broker has. Never 0.
    pub new_call: unsafe extern "C" fn(host: *const Host) -> u64,
    /// Ends a `start` or `quiesce` that returned `PENDING`. Ignored at other times.
    pub finish: unsafe extern "C" fn(host: *const Host),
    /// Gives the reason for the failure that the callback is about to return.
    pub explain: unsafe extern "C" fn(host: *const Host, reason: Bytes),
}

/// What became of a publication.
#[repr(transparent)]
#[derive(StableAbi, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Published(pub u32);

impl Published {
    /// Every route has counted it.
    pub const OK: Self = Self(0);
    /// A `Backpressure` route is full, so no route took it. [`EventKind::ROOM`] follows.
    pub const FULL: Self = Self(1);
    /// It is larger than [`MAX_MESSAGE_BYTES`](crate::MAX_MESSAGE_BYTES).
    pub const TOO_LARGE: Self = Self(2);
}

/// A message and its envelope.
#[repr(C)]
#[derive(StableAbi)]
pub struct Message {
    /// The input that it arrives on.
    pub port: u32,
    /// The output that it comes from: see [`Types::source`](crate::host_ext::Types::source).
    pub source: u32,
    /// When it arrived or else was published, on the clock of [`Host::now_ns`].
    pub time_ns: u64,
    /// Its number on its output, from 1.
    pub sequence: u64,
    /// Its call id, or 0.
    pub call: u64,
    /// Encoded protobuf, shared with other consumers.
    pub payload: Bytes,
}

/// Something other than a message. Its kind gives the other fields their meaning.
#[repr(C)]
#[derive(StableAbi, Clone, Copy, Debug)]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// To which descriptor, timer or port.
    pub id: u32,
    /// A first detail.
    pub a: u32,
    /// A second detail.
    pub b: u32,
}

/// The kinds of [`Event`].
#[repr(transparent)]
#[derive(StableAbi, Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventKind(pub u32);

impl EventKind {
    /// Descriptor `id` may have become ready; `a` holds the flags of
    /// [`Descriptors`](crate::host_ext::Descriptors). Edge-triggered.
    pub const READY: Self = Self(0);
    /// Timer `id` is due.
    pub const TIMER: Self = Self(1);
    /// Output `id`, which was full, may have room.
    pub const ROOM: Self = Self(2);
    /// A run of messages has ended: send what was batched.
    pub const FLUSH: Self = Self(3);
    /// The waker was written to.
    pub const WAKE: Self = Self(4);
    /// Port `id` has `a` routes, of which `b` end at a failed instance. Sent after the start for
    /// each routed port, and when either number changes.
    pub const PEERS: Self = Self(5);
    /// The broker is shutting down or the instance is leaving the table: publish last messages.
    /// Callbacks go on briefly, while routes drain. Not sent for a swap.
    pub const STOP: Self = Self(6);
    /// From `stop/1`: the stop was latched if `a` is 1, or released if it is 0. An instance that
    /// starts while it is latched gets this first.
    pub const LATCH: Self = Self(7);
    /// From `calls/1`: some callers are gone.
    pub const ABANDONED: Self = Self(8);
}
