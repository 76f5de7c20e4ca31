use std::ffi::c_void;

use abi_stable::StableAbi;

use crate::{Bytes, Event, Host, Message, Setup};

/// The type of a library's one exported function. The table lives as long as the library.
pub type Entry = unsafe extern "C" fn() -> *const Plugin;

/// Returns the static table of the extension `name`, or null. Callable on any thread at any time.
pub type GetExtension = unsafe extern "C" fn(name: Bytes) -> *const c_void;

/// What a plugin gives the broker.
///
/// An instance lives through `create`, `start`, any number of messages and events, and `destroy`.
/// When it is only being described, `destroy` follows `create` at once.
#[repr(C)]
#[derive(StableAbi)]
pub struct Plugin {
    /// [`VERSION`](crate::VERSION). The first field in every version of the ABI.
    pub abi_version: u32,
    /// The plugin's name, such as `udp_module`. Static.
    pub name: Bytes,
    /// The plugin's own version. Static.
    pub version: Bytes,
    /// Reads the config and declares ports, the same ones each time. It may read files but has
    /// no side effects: it opens no socket or device and starts no thread. Returns the instance,
    /// or null after reporting an error. Never called on a loop.
    pub create: unsafe extern "C" fn(setup: *const Setup) -> *mut c_void,
    /// Begins work, from `state` unless that is null. What it publishes, keeps and closes takes
    /// effect only if the start succeeds. After [`Status::PENDING`] it gets only wake events
    /// until it calls [`Host::finish`].
    pub start: unsafe extern "C" fn(
        instance: *mut c_void,
        host: *const Host,
        state: *const State,
    ) -> Status,
    /// Handles a message on an input.
    pub on_message: unsafe extern "C" fn(
        instance: *mut c_void,
        host: *const Host,
        message: *const Message,
    ) -> Status,
    /// Handles anything else.
    pub on_event: unsafe extern "C" fn(
        instance: *mut c_void,
        host: *const Host,
        event: *const Event,
    ) -> Status,
    /// Joins the instance's threads and frees it, in any state, even after a failure. Never
    /// called on a loop that serves other instances.
    pub destroy: unsafe extern "C" fn(instance: *mut c_void),
    /// The plugin's extensions: see [`plugin_ext`](crate::plugin_ext).
    pub get_extension: unsafe extern "C" fn(name: Bytes) -> *const c_void,
}

/// How a callback went. Explain a failure through [`Host::explain`] first.
#[repr(transparent)]
#[derive(StableAbi, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    /// It went well.
    pub const OK: Self = Self(0);
    /// The instance has failed, and gets no call but `destroy`.
    pub const FAILED: Self = Self(1);
    /// From `start` and `quiesce` only: the work goes on off the loop.
    pub const PENDING: Self = Self(2);
    /// From `start` only: it failed because it cannot read the state.
    pub const STATE_REFUSED: Self = Self(3);
}

/// What an earlier instance saved.
#[repr(C)]
#[derive(StableAbi)]
pub struct State {
    /// Whether anything has happened since.
    pub kind: StateKind,
    /// The plugin's own format version.
    pub version: u32,
    /// The plugin's own bytes.
    pub bytes: Bytes,
}

/// Where a [`State`] comes from.
#[repr(transparent)]
#[derive(StableAbi, Clone, Copy, Debug, PartialEq, Eq)]
pub struct StateKind(pub u32);

impl StateKind {
    /// Saved just now. Timers and descriptors are as the earlier instance left them.
    pub const LIVE: Self = Self(0);
    /// The latest checkpoint, of any age. Descriptors are kept, timers are not.
    pub const CHECKPOINT: Self = Self(1);
}
