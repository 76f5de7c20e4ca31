//! Functions that stand before the C library's own, for every library in the process: the dynamic
//! loader looks in the program first. Each tells the guard, and then calls the real one. They are
//! part of the program alone, so that a user of the crate keeps its C library as it is.

#![allow(unsafe_code, non_snake_case)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicPtr, Ordering};

use libc::{pid_t, pthread_attr_t, pthread_t, sighandler_t, sigset_t};
use robot_broker::guard::hooks::{self, ThreadStart};

/// Defines each function, with `real` bound to the one that it hides.
macro_rules! interpose {
    ($real:ident; $(fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty $body:block)*) => {
        /// Finds the hidden functions now, which a forked child or a signal handler could not.
        pub fn prepare() {
            $($name::find();)*
        }

        $(mod $name {
            pub fn find() -> *mut super::c_void {
                static FOUND: super::AtomicPtr<super::c_void> = super::AtomicPtr::new(super::null_mut());
                super::find(&FOUND, concat!(stringify!($name), "\0"))
            }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $kind),*) -> $result {
            // SAFETY: the C library's function has this signature, and the caller keeps its contract.
            unsafe {
                type Real = unsafe extern "C-unwind" fn($($kind),*) -> $result;
                let $real = std::mem::transmute::<*mut c_void, Real>($name::find());
                $body
            }
        })*
    };
}

interpose! { real;
    fn exit(status: c_int) -> ! { hooks::on_exit(status); real(status) }
    fn _exit(status: c_int) -> ! { hooks::on_exit(status); real(status) }
    fn _Exit(status: c_int) -> ! { hooks::on_exit(status); real(status) }
    fn quick_exit(status: c_int) -> ! { hooks::on_exit(status); real(status) }

    fn sigaction(number: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int {
        real(number, if !new.is_null() && hooks::keeps_signal(number) { null() } else { new }, old)
    }
    fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        if hooks::keeps_signal(number) { libc::SIG_DFL } else { real(number, handler) }
    }
    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        if hooks::keeps_signal(number) { libc::SIG_DFL } else { real(number, handler) }
    }
    fn sigset(number: c_int, handler: sighandler_t) -> sighandler_t {
        if hooks::keeps_signal(number) { libc::SIG_DFL } else { real(number, handler) }
    }

    fn pthread_sigmask(how: c_int, new: *const sigset_t, old: *mut sigset_t) -> c_int {
        let new = new.as_ref().map(|new| hooks::allowed_mask(how, *new));
        real(how, new.as_ref().map_or(null(), std::ptr::from_ref), old)
    }
    fn sigprocmask(how: c_int, new: *const sigset_t, old: *mut sigset_t) -> c_int {
        let new = new.as_ref().map(|new| hooks::allowed_mask(how, *new));
        real(how, new.as_ref().map_or(null(), std::ptr::from_ref), old)
    }

    fn pthread_create(
        thread: *mut pthread_t, settings: *const pthread_attr_t, start: ThreadStart, argument: *mut c_void
    ) -> c_int {
        hooks::start_thread(start, argument, |start, argument| real(thread, settings, start, argument))
    }
    fn fork() -> pid_t { hooks::unpinned(|| real()) }
    fn system(command: *const c_char) -> c_int { hooks::unpinned(|| real(command)) }
    fn popen(command: *const c_char, mode: *const c_char) -> *mut libc::FILE {
        hooks::unpinned(|| real(command, mode))
    }
    fn posix_spawn(
        child: *mut pid_t, path: *const c_char, actions: *const c_void, settings: *const c_void,
        arguments: *const c_void, variables: *const c_void
    ) -> c_int {
        hooks::unpinned(|| real(child, path, actions, settings, arguments, variables))
    }
    fn posix_spawnp(
        child: *mut pid_t, name: *const c_char, actions: *const c_void, settings: *const c_void,
        arguments: *const c_void, variables: *const c_void
    ) -> c_int {
        hooks::unpinned(|| real(child, name, actions, settings, arguments, variables))
    }
}

fn find(found: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    if found.load(Ordering::Relaxed).is_null() {
        let name = CStr::from_bytes_with_nul(name.as_bytes()).unwrap_or_default();
        // SAFETY: the name ends with a null byte.
        found.store(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }, Ordering::Relaxed);
    }
    found.load(Ordering::Relaxed)
}
