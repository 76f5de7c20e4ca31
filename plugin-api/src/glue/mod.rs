//! Joins a [`Plugin`] to the C ABI. No panic gets past the functions here.

#![allow(unsafe_code)]

mod callbacks;
mod logging;
mod panics;
mod raw_setup;

use std::marker::PhantomData;

pub(crate) use raw_setup::RawSetup;
use robot_broker_abi::{self as abi, Extension, host_ext, safety_ext};

use crate::{Counter, Plugin};

/// A plugin's table of C functions.
pub type Table = abi::Plugin;

/// The table for `P`, for a program that links the plugin in.
pub const fn table<P: Plugin>() -> &'static Table {
    &Glue::<P>::TABLE
}

/// The table for `P` in a library of its own, which also has its own panic hook to set.
pub fn exported_table<P: Plugin>() -> &'static Table {
    panics::install_hook();
    table::<P>()
}

struct Glue<P>(PhantomData<P>);

/// What the SDK holds for an instance beside the plugin's own value.
pub(crate) struct Services {
    pub ext: Extensions,
    pub scratch: Vec<u8>,
    pub malformed: Counter,
    pub deferred: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Extensions {
    pub timers: &'static host_ext::Timers,
    pub descriptors: &'static host_ext::Descriptors,
    pub endpoints: &'static host_ext::Endpoints,
    pub types: &'static host_ext::Types,
    pub health: &'static host_ext::Health,
    pub checkpoint: &'static host_ext::Checkpoint,
    pub log: &'static host_ext::Log,
    pub stop: &'static safety_ext::Stop,
    pub arrival: &'static safety_ext::Arrival,
    pub calls: &'static safety_ext::Calls,
}

impl Extensions {
    /// # Safety
    /// `get` must keep the contract of [`abi::GetExtension`].
    unsafe fn find(get: abi::GetExtension) -> Option<Self> {
        // SAFETY: promised by the caller.
        unsafe {
            Some(Self {
                timers: Extension::find(get)?,
                descriptors: Extension::find(get)?,
                endpoints: Extension::find(get)?,
                types: Extension::find(get)?,
                health: Extension::find(get)?,
                checkpoint: Extension::find(get)?,
                log: Extension::find(get)?,
                stop: Extension::find(get)?,
                arrival: Extension::find(get)?,
                calls: Extension::find(get)?,
            })
        }
    }
}
