//! Extensions of the broker for plugins that have no RON, protobuf or JSON library.
//!
//! A path has field names, map keys and list indices, joined by dots: `devices.base.ids.0`. The
//! empty path is the whole. Text that these functions give out is followed by a NUL.

use abi_stable::StableAbi;

use crate::{Bytes, Extension, Host, Setup, Span};

/// `config/1`: the instance's settings by path, during `create`.
///
/// A getter returns false and leaves `value` alone if the setting is absent or `None`. One of the
/// wrong type also refuses the instance. Once a plugin has used this extension, so does any setting
/// that it never asked for.
#[repr(C)]
#[derive(StableAbi)]
pub struct Config {
    /// `true` or `false`.
    pub flag: unsafe extern "C" fn(setup: *const Setup, path: Bytes, value: *mut bool) -> bool,
    /// A whole number.
    pub integer: unsafe extern "C" fn(setup: *const Setup, path: Bytes, value: *mut i64) -> bool,
    /// Any number.
    pub number: unsafe extern "C" fn(setup: *const Setup, path: Bytes, value: *mut f64) -> bool,
    /// A string, or a bare name such as `Latest`. It lives until `create` returns.
    pub text: unsafe extern "C" fn(setup: *const Setup, path: Bytes, value: *mut Bytes) -> bool,
    /// How many entries a list, map or struct has; 0 if it is absent.
    pub length: unsafe extern "C" fn(setup: *const Setup, path: Bytes) -> usize,
    /// The key of an entry of a map or struct, or nothing. It lives until `create` returns.
    pub key: unsafe extern "C" fn(setup: *const Setup, path: Bytes, index: usize) -> Bytes,
    /// Where the setting is written, for [`Setup::error`].
    pub span: unsafe extern "C" fn(setup: *const Setup, path: Bytes) -> Span,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Config {
    const NAME: &'static str = "config/1";
}

/// `json/1`: messages as the JSON that `broker echo` prints, during a callback.
///
/// Each function returns false on failure, and [`Json::error`] then says why. What they give out
/// lives until the callback returns.
#[repr(C)]
#[derive(StableAbi)]
pub struct Json {
    /// Decodes a message of `port`'s type. For an input of any type, it must be the one in hand.
    pub decode: unsafe extern "C" fn(
        host: *const Host,
        port: u32,
        payload: Bytes,
        json: *mut Bytes,
    ) -> bool,
    /// Encodes a message of `port`'s type, ready to publish.
    pub encode: unsafe extern "C" fn(
        host: *const Host,
        port: u32,
        json: Bytes,
        payload: *mut Bytes,
    ) -> bool,
    /// Reads a number, also one written as a string, as 64-bit integers and `NaN` are. `true` is 1
    /// and `false` is 0. Here and in the next, `value` comes in holding the default, which stays if
    /// there is no such field.
    pub number:
        unsafe extern "C" fn(host: *const Host, json: Bytes, path: Bytes, value: *mut f64) -> bool,
    /// Reads the content of a string, or the JSON of anything else.
    pub text: unsafe extern "C" fn(
        host: *const Host,
        json: Bytes,
        path: Bytes,
        value: *mut Bytes,
    ) -> bool,
    /// Points `json` at a copy in which `path` holds a number. This and the next two make what is
    /// missing on the way, and an index just past the end of a list appends to it.
    pub set_number:
        unsafe extern "C" fn(host: *const Host, json: *mut Bytes, path: Bytes, value: f64) -> bool,
    /// Likewise, for a string.
    pub set_text: unsafe extern "C" fn(
        host: *const Host,
        json: *mut Bytes,
        path: Bytes,
        value: Bytes,
    ) -> bool,
    /// Likewise, for any JSON.
    pub set_json: unsafe extern "C" fn(
        host: *const Host,
        json: *mut Bytes,
        path: Bytes,
        value: Bytes,
    ) -> bool,
    /// Why the last of these calls failed.
    pub error: unsafe extern "C" fn(host: *const Host) -> Bytes,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Json {
    const NAME: &'static str = "json/1";
}
