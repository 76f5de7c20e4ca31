//! The extensions that a plugin may offer, through [`Plugin::get_extension`](crate::Plugin).

use std::ffi::c_void;

use abi_stable::StableAbi;

use crate::{Bytes, Extension, Host, State, Status};

/// `save/1`: state that crosses a swap.
#[repr(C)]
#[derive(StableAbi)]
pub struct Save {
    /// Sets `state.version` and `state.bytes`, whose pointer stays null if there is no state. The
    /// bytes are the instance's, and live until its next callback. The instance must be able to
    /// go on afterwards, because the swap may still fail.
    pub save:
        unsafe extern "C" fn(instance: *mut c_void, host: *const Host, state: *mut State) -> Status,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Save {
    const NAME: &'static str = "save/1";
}

/// `quiesce/1`: for a plugin that runs threads or holds a locked file.
#[repr(C)]
#[derive(StableAbi)]
pub struct Quiesce {
    /// Finishes work in hand and lets go of what a successor needs, before a swap or the end.
    /// Messages stop here. After `PENDING`, events go on until it calls [`Host::finish`].
    pub quiesce: unsafe extern "C" fn(instance: *mut c_void, host: *const Host) -> Status,
    /// Takes everything up again, because the swap failed or the quiescing took too long. The
    /// successor has been destroyed by then.
    pub resume: unsafe extern "C" fn(instance: *mut c_void, host: *const Host) -> Status,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Quiesce {
    const NAME: &'static str = "quiesce/1";
}

/// `about/1`: facts for people and tools.
#[repr(C)]
#[derive(StableAbi)]
pub struct About {
    /// Static text for `key`, or nothing. Callable on any thread. The keys are `description`,
    /// `compiler`, `example` (a config that uses only loopback) and `schema` (the JSON Schema
    /// of the config).
    pub get: unsafe extern "C" fn(key: Bytes) -> Bytes,
}

// SAFETY: no other table has this name.
unsafe impl Extension for About {
    const NAME: &'static str = "about/1";
}
