//! The host's extension tables.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ptr::from_ref;

use robot_broker_abi::host_ext::{Checkpoint, Descriptors, Endpoints, Health, Log, Timers, Types};
use robot_broker_abi::safety_ext::{Arrival, Calls, Stop};
use robot_broker_abi::text_ext::{Config, Json};
use robot_broker_abi::{Bytes, Extension};

use crate::plugin_host::{calls, json};
use crate::{describe, log, settings};

static LOG: Log = Log { write: log::write, max_level: log::max_level };

static TIMERS: Timers = Timers {
    declare: describe::declare_timer,
    set: calls::set_timer,
    cancel: calls::cancel_timer,
    get: calls::get_timer,
    unix_time_ns: calls::unix_time_ns,
};

static DESCRIPTORS: Descriptors = Descriptors {
    keep: calls::keep,
    find: calls::find,
    watch: calls::watch,
    again: calls::again,
    close: calls::close,
    waker: calls::waker,
};

static ENDPOINTS: Endpoints = Endpoints { declare: describe::declare_endpoint };

static TYPES: Types = Types { find: describe::find_type, source: calls::source };

static HEALTH: Health = Health {
    declare_counter: describe::declare_counter,
    count: calls::count,
    set: calls::set_health,
};

static CHECKPOINT: Checkpoint = Checkpoint { store: calls::checkpoint };

static STOP: Stop = Stop {
    declare: describe::declare_stop_role,
    is_latched: calls::is_latched,
    latch: calls::latch,
};

static ARRIVAL: Arrival =
    Arrival { last_empty_ns: calls::last_empty_ns, publish: calls::publish_at };

static CALLS: Calls = Calls { is_abandoned: calls::is_abandoned };

pub(crate) unsafe extern "C" fn get(name: Bytes) -> *const c_void {
    // SAFETY: the name lives until this returns.
    match &*unsafe { name.as_text() } {
        Log::NAME => from_ref(&LOG).cast(),
        Timers::NAME => from_ref(&TIMERS).cast(),
        Descriptors::NAME => from_ref(&DESCRIPTORS).cast(),
        Endpoints::NAME => from_ref(&ENDPOINTS).cast(),
        Types::NAME => from_ref(&TYPES).cast(),
        Health::NAME => from_ref(&HEALTH).cast(),
        Checkpoint::NAME => from_ref(&CHECKPOINT).cast(),
        Stop::NAME => from_ref(&STOP).cast(),
        Arrival::NAME => from_ref(&ARRIVAL).cast(),
        Calls::NAME => from_ref(&CALLS).cast(),
        Config::NAME => from_ref(&settings::CONFIG).cast(),
        Json::NAME => from_ref(&json::JSON).cast(),
        _ => std::ptr::null(),
    }
}
