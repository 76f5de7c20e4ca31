use std::ffi::c_void;

use abi_stable::StableAbi;

use crate::{Bytes, Span};

/// What the broker gives to `create`. It lives until `create` returns.
#[repr(C)]
#[derive(StableAbi)]
pub struct Setup {
    /// The broker's own.
    pub context: *mut c_void,
    /// The instance's name in the table.
    pub instance: Bytes,
    /// Its `config` as RON text, to be read with `implicit_some`. `()` if the table gives none.
    pub config: Bytes,
    /// The table's folder, as an absolute path. Relative paths in the config start there.
    pub folder: Bytes,
    /// Declares a port and returns its index. Ports count from 0, inputs and outputs together.
    pub add_port: unsafe extern "C" fn(setup: *const Setup, port: *const Port) -> u32,
    /// Reports a fault in the config, which refuses the instance. `help` may be empty.
    pub error: unsafe extern "C" fn(setup: *const Setup, span: Span, message: Bytes, help: Bytes),
    /// The broker's extensions: see [`host_ext`](crate::host_ext).
    pub get_extension: unsafe extern "C" fn(name: Bytes) -> *const c_void,
}

/// The declaration of an input or an output.
#[repr(C)]
#[derive(StableAbi)]
pub struct Port {
    /// Letters, digits, `_` and `-`; unique in the instance.
    pub name: Bytes,
    /// [`Port::OUTPUT`], [`Port::RETAINED`] and [`Port::URGENT`], or-ed together.
    pub flags: u32,
    /// The full protobuf message name. Empty on an input that takes any type.
    pub type_name: Bytes,
    /// An encoded `FileDescriptorSet` that holds the message and its imports. If it is empty,
    /// the broker looks the name up among the types that it knows.
    pub descriptor: Bytes,
    /// On a request input, the name of the output that carries its replies. Otherwise empty.
    pub reply: Bytes,
}

impl Port {
    /// An output. Without this flag, an input.
    pub const OUTPUT: u32 = 1;
    /// An output whose last message goes at once to a late subscriber.
    pub const RETAINED: u32 = 2;
    /// An input served before the instance's other inputs, which are served in publishing order.
    pub const URGENT: u32 = 4;
}
