//! The broker's extensions that keep a robot from moving when nobody wants it to.

use abi_stable::StableAbi;

use crate::{Bytes, Extension, Host, Published, Setup};

/// `stop/1`: the broker's stop, which stays *latched* until it is released.
///
/// [`EventKind::LATCH`](crate::EventKind::LATCH) tells of each change, before any further message.
#[repr(C)]
#[derive(StableAbi)]
pub struct Stop {
    /// Gives a port of the instance a part in the stop: `role` is one of the constants here.
    /// `message` is for [`Self::SEND`], and is otherwise empty.
    pub declare: unsafe extern "C" fn(setup: *const Setup, port: u32, role: u32, message: Bytes),
    /// Whether the stop is latched.
    pub is_latched: unsafe extern "C" fn(host: *const Host) -> bool,
    /// Latches it, once the callback has returned. `reason` is shown to the operator.
    pub latch: unsafe extern "C" fn(host: *const Host, reason: Bytes),
}

impl Stop {
    /// A motion input. At the stop it gets `message`, and then nothing until the release. An empty
    /// message is the zero of every type.
    pub const SEND: u32 = 1;
    /// A motion input that gets no message at the stop, and nothing until the release.
    pub const HOLD: u32 = 2;
    /// An input that stands for `broker.stop`. The plugin never sees its messages.
    pub const STOP_INPUT: u32 = 3;
    /// An input that stands for `broker.release`. The plugin never sees its messages.
    pub const RELEASE_INPUT: u32 = 4;
    /// A `std_msgs.Bool` output that stands for `broker.stopped`. The broker publishes on it.
    pub const STOPPED_OUTPUT: u32 = 5;
}

// SAFETY: no other table has this name.
unsafe impl Extension for Stop {
    const NAME: &'static str = "stop/1";
}

/// `arrival/1`: lets a message bear the time at which its bytes reached the machine, so that
/// a limit on its age also covers a stall of the broker.
#[repr(C)]
#[derive(StableAbi)]
pub struct Arrival {
    /// The last time that descriptor `id` was seen empty, on the clock of [`Host::now_ns`]. What
    /// is read from it now came no earlier. That holds for a reader that drains it, or else calls
    /// `again` or stops watching it.
    pub last_empty_ns: unsafe extern "C" fn(host: *const Host, id: u32) -> u64,
    /// As [`Host::publish`], with the message's time. One in the future counts as now.
    pub publish: unsafe extern "C" fn(
        host: *const Host,
        port: u32,
        call: u64,
        time_ns: u64,
        payload: Bytes,
    ) -> Published,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Arrival {
    const NAME: &'static str = "arrival/1";
}

/// `calls/1`: lets work end with whoever asked for it.
#[repr(C)]
#[derive(StableAbi)]
pub struct Calls {
    /// Whether the command or the instance that made the request `call` is gone. Ask when a
    /// request comes, and again at [`EventKind::ABANDONED`](crate::EventKind::ABANDONED).
    pub is_abandoned: unsafe extern "C" fn(host: *const Host, call: u64) -> bool,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Calls {
    const NAME: &'static str = "calls/1";
}
