//! Passes on what comes to `in`. It knows nothing but the released ABI, and tells the loader so.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ptr::{self, NonNull};

use robot_broker_abi::layout::{LAYOUTS, Layouts};
use robot_broker_abi::{
    Bytes, Event, Extension, Host, Message, Plugin, Port, Setup, State, Status, VERSION, host_ext,
    text_ext,
};

const OUT: u32 = 1;
const HOST_EXTENSIONS: [&str; 9] = [
    host_ext::Log::NAME,
    host_ext::Timers::NAME,
    host_ext::Descriptors::NAME,
    host_ext::Endpoints::NAME,
    host_ext::Types::NAME,
    host_ext::Health::NAME,
    host_ext::Checkpoint::NAME,
    text_ext::Config::NAME,
    text_ext::Json::NAME,
];

unsafe extern "C" fn create(setup: *const Setup) -> *mut c_void {
    // SAFETY: `setup` lives until this returns.
    unsafe {
        if HOST_EXTENSIONS.iter().any(|name| ((*setup).get_extension)((*name).into()).is_null()) {
            return ptr::null_mut();
        }
        for (name, flags) in [("in", 0), ("out", Port::OUTPUT)] {
            let (name, type_name, none) = (name.into(), "std_msgs.String".into(), Bytes::EMPTY);
            ((*setup).add_port)(
                setup,
                &Port { name, flags, type_name, descriptor: none, reply: none },
            );
        }
    }
    NonNull::dangling().as_ptr()
}

extern "C" fn start(_: *mut c_void, _: *const Host, _: *const State) -> Status {
    Status::OK
}

unsafe extern "C" fn on_message(
    _: *mut c_void,
    host: *const Host,
    message: *const Message,
) -> Status {
    // SAFETY: both live until this returns.
    unsafe { ((*host).publish)(host, OUT, (*message).call, (*message).payload) };
    Status::OK
}

extern "C" fn on_event(_: *mut c_void, _: *const Host, _: *const Event) -> Status {
    Status::OK
}

extern "C" fn destroy(_: *mut c_void) {}

unsafe extern "C" fn get_extension(name: Bytes) -> *const c_void {
    // SAFETY: the name lives until this returns.
    let wanted = unsafe { name.as_text() } == Layouts::NAME;
    if wanted { ptr::from_ref(&LAYOUTS).cast() } else { ptr::null() }
}

#[unsafe(no_mangle)]
extern "C" fn robot_broker_plugin() -> &'static Plugin {
    static TABLE: Plugin = Plugin {
        abi_version: VERSION,
        name: Bytes::new(b"frozen_abi_plugin"),
        version: Bytes::EMPTY,
        create,
        start,
        on_message,
        on_event,
        destroy,
        get_extension,
    };
    &TABLE
}
