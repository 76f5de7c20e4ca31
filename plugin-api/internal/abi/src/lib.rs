//! The C interface between the broker and its plugins. Authors use the SDK instead.
//!
//! A library exports one function, [`ENTRY_SYMBOL`], which returns its [`Plugin`]. The core is
//! that table, [`Setup`] and [`Host`]. Everything else is a named extension, found through
//! `get_extension` on either side: see [`host_ext`], [`safety_ext`], [`text_ext`] and
//! [`plugin_ext`].
//!
//! **No type here ever changes**, not even by an appended field. New abilities are new extensions.
//!
//! Unless a function says otherwise:
//! - pointers and [`Bytes`] live until the call returns, and the receiver copies what it keeps;
//! - memory is freed by the side that allocated it, and no panic or exception leaves a call;
//! - calls on one instance never overlap, though `create` and `destroy` may come on another
//!   thread than the rest;
//! - extension tables live as long as the process;
//! - enumerations are open: ignore a value that you do not know.

#![allow(unsafe_code, non_local_definitions)]

mod bytes;
mod host;
pub mod host_ext;
pub mod layout;
mod plugin;
pub mod plugin_ext;
pub mod safety_ext;
mod setup;
pub mod text_ext;

pub use bytes::{Bytes, Span};
pub use host::{Event, EventKind, Host, Message, Published};
pub use plugin::{Entry, GetExtension, Plugin, State, StateKind, Status};
pub use setup::{Port, Setup};

/// The version of the core. The broker refuses any other.
pub const VERSION: u32 = 1;

/// The name of the [`Entry`] function that every plugin library exports.
pub const ENTRY_SYMBOL: &str = "robot_broker_plugin";

/// Stands for "none" where an index is expected.
pub const NONE: u32 = u32::MAX;

/// The largest payload of a message, in bytes.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// The largest state at a swap, in bytes.
pub const MAX_STATE_BYTES: usize = 64 << 20;

/// The largest checkpoint, in bytes.
pub const MAX_CHECKPOINT_BYTES: usize = 1 << 20;

/// A table of functions that `get_extension` returns for [`Extension::NAME`].
///
/// # Safety
/// Both sides must know the name for this type and no other.
pub unsafe trait Extension: abi_stable::StableAbi + Sized + 'static {
    /// The name and version, such as `timers/1`.
    const NAME: &'static str;

    /// Asks the other side for this table.
    ///
    /// # Safety
    /// `get` must keep the contract of [`GetExtension`].
    unsafe fn find(get: GetExtension) -> Option<&'static Self> {
        // SAFETY: by that contract, the answer for this name is null or a static `Self`.
        unsafe { get(Self::NAME.into()).cast::<Self>().as_ref() }
    }
}
