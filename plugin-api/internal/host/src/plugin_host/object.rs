//! Calls into a plugin. Each relies on the promise made to [`Code::new`].

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ptr::{self, NonNull};

use robot_broker_abi::plugin_ext::{Quiesce, Save};
use robot_broker_abi::{self as abi, Bytes, Host, StateKind, Status};

use super::calls::current;
use crate::{Code, Delivery, State, log};

/// A plugin's own instance. Dropping it destroys it.
pub(crate) struct PluginObject {
    code: Code,
    pointer: NonNull<c_void>,
    name: Box<str>,
}

// SAFETY: the ABI lets an instance be created, run and destroyed on different threads.
unsafe impl Send for PluginObject {}

impl PluginObject {
    /// `pointer` is what `code`'s `create` returned.
    pub fn new(code: Code, pointer: NonNull<c_void>, name: &str) -> Self {
        Self { code, pointer, name: name.into() }
    }

    #[inline]
    fn enter<R>(&self, call: impl FnOnce(*mut c_void) -> R) -> R {
        log::speaking_as(&self.name, || call(self.pointer.as_ptr()))
    }

    pub fn start(&self, host: &Host, state: Option<&State>, live: bool) -> Status {
        let kind = if live { StateKind::LIVE } else { StateKind::CHECKPOINT };
        let state = state.map(|state| abi::State {
            kind,
            version: state.version,
            bytes: Bytes::new(state.bytes()),
        });
        let state = state.as_ref().map_or(ptr::null(), ptr::from_ref);
        // SAFETY: the arguments outlive the call.
        self.enter(|this| unsafe { (self.code.0.start)(this, host, state) })
    }

    #[inline]
    pub fn on_messages<'m>(
        &self,
        host: &Host,
        messages: impl Iterator<Item = Delivery<'m>>,
    ) -> Status {
        self.enter(|this| {
            for Delivery { port, source, time, sequence, call, payload } in messages {
                let (time_ns, payload) = (time.0, Bytes::new(payload));
                let message = abi::Message { port, source, time_ns, sequence, call, payload };
                // SAFETY: the arguments outlive the call.
                let status = unsafe { (self.code.0.on_message)(this, host, &message) };
                // SAFETY: a `Host` exists only while it is lent, and the plugin has returned.
                if status != Status::OK || unsafe { current(host) }.inner.ends_run {
                    return status;
                }
            }
            Status::OK
        })
    }

    #[inline]
    pub fn on_event(&self, host: &Host, event: &abi::Event) -> Status {
        // SAFETY: the arguments outlive the call.
        self.enter(|this| unsafe { (self.code.0.on_event)(this, host, event) })
    }

    pub fn quiesce(&self, host: &Host) -> Status {
        // SAFETY: the arguments outlive the call.
        let call = |table: &Quiesce| self.enter(|this| unsafe { (table.quiesce)(this, host) });
        self.code.extension().map_or(Status::OK, call)
    }

    pub fn resume(&self, host: &Host) -> Status {
        // SAFETY: the arguments outlive the call.
        let call = |table: &Quiesce| self.enter(|this| unsafe { (table.resume)(this, host) });
        self.code.extension().map_or(Status::OK, call)
    }

    pub fn save(&self, host: &Host, saved: &mut Result<Option<State>, String>) -> Status {
        let Some(table) = self.code.extension::<Save>() else { return Status::OK };
        let bytes = Bytes { ptr: ptr::null(), len: 0 };
        let mut state = abi::State { kind: StateKind::LIVE, version: 0, bytes };
        // SAFETY: the arguments outlive the call.
        let status = self.enter(|this| unsafe { (table.save)(this, host, &mut state) });
        if state.bytes.len > abi::MAX_STATE_BYTES {
            let (size, limit) = (state.bytes.len, abi::MAX_STATE_BYTES >> 20);
            *saved = Err(format!("its state has {size} bytes, and the limit is {limit} MiB"));
        } else if status == Status::OK && !state.bytes.ptr.is_null() {
            // SAFETY: the bytes live until the instance's next callback.
            let bytes = unsafe { state.bytes.as_slice() };
            *saved = Ok(Some(State::new(state.version, bytes)));
        }
        status
    }
}

impl Drop for PluginObject {
    fn drop(&mut self) {
        // SAFETY: this is its last call.
        self.enter(|this| unsafe { (self.code.0.destroy)(this) });
    }
}
