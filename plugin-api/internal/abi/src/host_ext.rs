//! The extensions that the broker offers, through [`Setup::get_extension`].

use abi_stable::StableAbi;

use crate::{Bytes, Extension, Host, Setup, Span};

/// `log/1`: the broker's log.
#[repr(C)]
#[derive(StableAbi)]
pub struct Log {
    /// Writes a line; callable on any thread at any time, and never blocks. `level` runs from 1
    /// (error) to 5 (trace). Lines are rate-limited for each `site`, any number that tells one
    /// log statement from another.
    pub write: unsafe extern "C" fn(level: u32, site: u64, text: Bytes),
    /// The most detailed level that is shown.
    pub max_level: unsafe extern "C" fn() -> u32,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Log {
    const NAME: &'static str = "log/1";
}

/// `timers/1`: timers on the broker's clock. They cross a swap by name.
#[repr(C)]
#[derive(StableAbi)]
pub struct Timers {
    /// Declares a timer and returns its index.
    pub declare: unsafe extern "C" fn(setup: *const Setup, name: Bytes) -> u32,
    /// Sets it to fire at `deadline_ns`, and then every `period_ns` unless that is 0. A periodic
    /// timer keeps to its grid and skips ticks that it missed.
    pub set: unsafe extern "C" fn(host: *const Host, timer: u32, deadline_ns: u64, period_ns: u64),
    /// Unsets it.
    pub cancel: unsafe extern "C" fn(host: *const Host, timer: u32),
    /// Whether it is set and, if so, to what.
    pub get: unsafe extern "C" fn(
        host: *const Host,
        timer: u32,
        deadline_ns: *mut u64,
        period_ns: *mut u64,
    ) -> bool,
    /// The calendar time, in nanoseconds since 1970. It can jump: use it only for stamps.
    pub unix_time_ns: unsafe extern "C" fn(host: *const Host) -> u64,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Timers {
    const NAME: &'static str = "timers/1";
}

/// `descriptors/1`: sockets and devices that the broker holds by name, so that they outlive an
/// instance. One that the next instance has not found by the end of its start is closed.
#[repr(C)]
#[derive(StableAbi)]
pub struct Descriptors {
    /// Has the broker hold a duplicate of `fd`, in place of any other of that name. Returns its
    /// index, or [`NONE`](crate::NONE) with `errno` set.
    pub keep: unsafe extern "C" fn(host: *const Host, name: Bytes, fd: i32) -> u32,
    /// Returns the index for `name`, or [`NONE`](crate::NONE). `*fd` is set to the broker's own
    /// descriptor, which is valid until `close` or `destroy` and must not be closed directly.
    pub find: unsafe extern "C" fn(host: *const Host, name: Bytes, fd: *mut i32) -> u32,
    /// Chooses the readiness to report: [`Self::READABLE`], [`Self::WRITABLE`], both or, as at
    /// first, neither. After a change, readiness that already holds is reported.
    pub watch: unsafe extern "C" fn(host: *const Host, id: u32, interest: u32),
    /// Reports it readable on the next turn of the loop, for a reader that stopped early.
    pub again: unsafe extern "C" fn(host: *const Host, id: u32),
    /// Closes the broker's descriptor and frees the index.
    pub close: unsafe extern "C" fn(host: *const Host, id: u32),
    /// The instance's eventfd, or -1 with `errno` set. Any thread may write a 1 to it to cause a
    /// wake event. Valid until `destroy` returns.
    pub waker: unsafe extern "C" fn(host: *const Host) -> i32,
}

impl Descriptors {
    /// A read may succeed, or report the end of the stream or an error.
    pub const READABLE: u32 = 1;
    /// A write may succeed, or report an error.
    pub const WRITABLE: u32 = 2;
    /// In events only: an error is pending, or the peer has closed.
    pub const TROUBLE: u32 = 4;
}

// SAFETY: no other table has this name.
unsafe impl Extension for Descriptors {
    const NAME: &'static str = "descriptors/1";
}

/// `endpoints/1`: where an instance listens and sends, for `broker check` and `broker ports`.
#[repr(C)]
#[derive(StableAbi)]
pub struct Endpoints {
    /// Declares an endpoint.
    pub declare: unsafe extern "C" fn(setup: *const Setup, endpoint: *const Endpoint),
}

// SAFETY: no other table has this name.
unsafe impl Extension for Endpoints {
    const NAME: &'static str = "endpoints/1";
}

/// A network address that an instance uses.
#[repr(C)]
#[derive(StableAbi)]
pub struct Endpoint {
    /// [`Self::TCP`], [`Self::LISTEN`], [`Self::BIND`] and [`Self::FOREIGN`], or-ed together.
    pub flags: u32,
    /// `HOST:PORT`, with an IPv6 address in brackets.
    pub address: Bytes,
    /// What it is for, in a few words.
    pub note: Bytes,
    /// The setting that gives it.
    pub span: Span,
}

impl Endpoint {
    /// TCP. Without this flag, UDP.
    pub const TCP: u32 = 1;
    /// The instance listens there. Without this flag, it sends or connects there.
    pub const LISTEN: u32 = 2;
    /// With `LISTEN`: the broker binds the socket, non-blocking, before the start. Find it as the
    /// descriptor named `udp ADDRESS` or `tcp ADDRESS`.
    pub const BIND: u32 = 4;
    /// Without `LISTEN`: it is an error if an instance of the same plugin listens there.
    pub const FOREIGN: u32 = 8;
}

/// `types/1`: message types that are known only at run time.
#[repr(C)]
#[derive(StableAbi)]
pub struct Types {
    /// An encoded `FileDescriptorSet` that holds the message `name`, or nothing. It knows the
    /// shared types, the table's `schemas`, and what other instances' ports bring along. The
    /// bytes live until `create` returns.
    pub find: unsafe extern "C" fn(setup: *const Setup, name: Bytes) -> Bytes,
    /// During `on_message`: where that message comes from. A `source` number never changes its
    /// meaning, so the answer can be cached. False at any other time.
    pub source: unsafe extern "C" fn(host: *const Host, source: *mut Source) -> bool,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Types {
    const NAME: &'static str = "types/1";
}

/// The output that a message comes from. The bytes live until the callback returns.
#[repr(C)]
#[derive(StableAbi)]
pub struct Source {
    /// `INSTANCE.PORT`.
    pub port: Bytes,
    /// The full message name.
    pub type_name: Bytes,
    /// An encoded `FileDescriptorSet` that holds the message.
    pub descriptor: Bytes,
}

/// `health/1`: what `broker status` shows of an instance.
#[repr(C)]
#[derive(StableAbi)]
pub struct Health {
    /// Declares a counter and returns its index. Its total outlives swaps and restarts.
    pub declare_counter: unsafe extern "C" fn(setup: *const Setup, name: Bytes) -> u32,
    /// Adds to a counter.
    pub count: unsafe extern "C" fn(host: *const Host, counter: u32, amount: u64),
    /// Says how the instance is doing, and why. Every instance starts as [`Self::OK`].
    pub set: unsafe extern "C" fn(host: *const Host, level: u32, text: Bytes),
}

impl Health {
    /// All is well.
    pub const OK: u32 = 0;
    /// It does its job, but something deserves a look.
    pub const WARNING: u32 = 1;
    /// It cannot do its job for now, as when its device is silent.
    pub const UNHEALTHY: u32 = 2;
}

// SAFETY: no other table has this name.
unsafe impl Extension for Health {
    const NAME: &'static str = "health/1";
}

/// `checkpoint/1`: state that outlives a crash.
#[repr(C)]
#[derive(StableAbi)]
pub struct Checkpoint {
    /// Replaces the state that a restart begins from. It reaches the broker before anything
    /// published after it. Past [`MAX_CHECKPOINT_BYTES`](crate::MAX_CHECKPOINT_BYTES) the
    /// instance fails.
    pub store: unsafe extern "C" fn(host: *const Host, version: u32, bytes: Bytes),
}

// SAFETY: no other table has this name.
unsafe impl Extension for Checkpoint {
    const NAME: &'static str = "checkpoint/1";
}
