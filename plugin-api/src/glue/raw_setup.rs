use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use robot_broker_abi::{self as abi, Bytes, host_ext::Endpoint};

use super::Extensions;
use crate::MessageType;

/// Safe wrappers for the calls that `create` may make. It exists only inside `create`, where the
/// ABI keeps `setup` and its bytes valid.
#[derive(Clone, Copy)]
pub(crate) struct RawSetup<'a> {
    pub(super) setup: &'a abi::Setup,
    pub(super) ext: Extensions,
}

impl<'a> RawSetup<'a> {
    pub fn instance(self) -> String {
        // SAFETY: inside `create`.
        unsafe { self.setup.instance.as_text() }.into_owned()
    }

    pub fn config(self) -> Cow<'a, str> {
        // SAFETY: inside `create`.
        unsafe { self.setup.config.as_text() }
    }

    pub fn folder(self) -> &'a Path {
        // SAFETY: inside `create`.
        Path::new(OsStr::from_bytes(unsafe { self.setup.folder.as_slice() }))
    }

    pub fn error(self, span: abi::Span, message: &str, help: &str) {
        // SAFETY: inside `create`.
        unsafe { (self.setup.error)(self.setup, span, message.into(), help.into()) }
    }

    pub fn add_port(self, name: &str, flags: u32, message_type: &MessageType, reply: &str) -> u32 {
        let port = abi::Port {
            name: name.into(),
            flags,
            type_name: (*message_type.name).into(),
            descriptor: Bytes::new(&message_type.descriptor),
            reply: reply.into(),
        };
        // SAFETY: inside `create`.
        unsafe { (self.setup.add_port)(self.setup, &port) }
    }

    pub fn declare_stop_role(self, port: u32, role: u32, message: &[u8]) {
        // SAFETY: inside `create`.
        unsafe { (self.ext.stop.declare)(self.setup, port, role, Bytes::new(message)) }
    }

    pub fn find_type(self, name: &str) -> Option<&'a [u8]> {
        // SAFETY: inside `create`, and the answer lives until that returns.
        let descriptor = unsafe { (self.ext.types.find)(self.setup, name.into()).as_slice() };
        (!descriptor.is_empty()).then_some(descriptor)
    }

    pub fn declare_timer(self, name: &str) -> u32 {
        // SAFETY: inside `create`.
        unsafe { (self.ext.timers.declare)(self.setup, name.into()) }
    }

    pub fn declare_counter(self, name: &str) -> u32 {
        // SAFETY: inside `create`.
        unsafe { (self.ext.health.declare_counter)(self.setup, name.into()) }
    }

    pub fn declare_endpoint(self, flags: u32, address: &str, note: &str, span: abi::Span) {
        let endpoint = Endpoint { flags, address: address.into(), note: note.into(), span };
        // SAFETY: inside `create`.
        unsafe { (self.ext.endpoints.declare)(self.setup, &endpoint) }
    }
}
