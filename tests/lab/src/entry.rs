//! The library's entry, and the faults that need more than the SDK allows.

#![allow(unsafe_code)]

use std::ffi::c_void;

use robot_broker_abi::layout::{LAYOUTS, Layouts};
use robot_broker_abi::plugin_ext::Quiesce;
use robot_broker_abi::{self as abi, Bytes, Extension};
use robot_broker_plugin::exported_table;

use crate::Lab;

/// Tests make other builds by changing this in a copy of the library.
static MARK: [u8; 32] = *b"variant:v1______________________";

/// Which build this is.
pub fn variant() -> String {
    // SAFETY: it is a static. The read is volatile so that it comes from the file.
    let mark = unsafe { std::ptr::read_volatile(&MARK) };
    String::from_utf8_lossy(&mark[8..]).trim_end_matches('_').to_owned()
}

pub fn crash() -> ! {
    // SAFETY: neither call touches memory. The Rust runtime's handler would swallow the signal.
    unsafe {
        libc::signal(libc::SIGSEGV, libc::SIG_DFL);
        libc::raise(libc::SIGSEGV);
    }
    unreachable!()
}

pub fn hang() -> ! {
    loop {
        std::thread::park();
    }
}

#[unsafe(no_mangle)]
extern "C" fn robot_broker_plugin() -> &'static abi::Plugin {
    let table = exported_table::<Lab>();
    match variant().as_str() {
        "crashes-loading" => crash(),
        "hangs-loading" => hang(),
        "other-abi" => Box::leak(Box::new(abi::Plugin { abi_version: 2, ..*table })),
        "other-layout" => Box::leak(Box::new(abi::Plugin { get_extension, ..*table })),
        "half-set" => Box::leak(Box::new(abi::Plugin { get_extension: half_set, ..*table })),
        _ => table,
    }
}

/// Offers `quiesce/1` as a C plugin would that forgot `resume`.
extern "C" fn half_set(name: Bytes) -> *const c_void {
    static HALF: [Option<fn() -> !>; 2] = [Some(hang), None];
    // SAFETY: the name lives until this returns.
    match unsafe { name.as_text() } == Quiesce::NAME {
        true => (&raw const HALF).cast(),
        false => std::ptr::null(),
    }
}

/// Claims that the core has the layout of an extension.
unsafe extern "C" fn get_extension(name: Bytes) -> *const c_void {
    unsafe extern "C" fn get<T>(_: Bytes) -> *const T {
        // SAFETY: the name is static.
        unsafe { (LAYOUTS.get)("timers/1".into()).cast() }
    }
    static WRONG: Layouts = Layouts { get, ..LAYOUTS };
    // SAFETY: the name lives until this returns.
    match unsafe { name.as_text() } == Layouts::NAME {
        true => (&raw const WRONG).cast(),
        false => std::ptr::null(),
    }
}
