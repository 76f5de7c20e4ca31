//! With `LD_PRELOAD`, counts every allocation of a process and its libraries in the first eight
//! bytes of the file that `TALLY_FILE` names.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

static COUNT: AtomicPtr<AtomicU64> = AtomicPtr::new(std::ptr::null_mut());

fn count() {
    // SAFETY: the calls get valid C strings, and the mapping is never undone.
    unsafe {
        if COUNT.load(Relaxed).is_null() {
            let fd = libc::open(libc::getenv(c"TALLY_FILE".as_ptr()), libc::O_RDWR);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let mapped = libc::mmap(std::ptr::null_mut(), 8, access, libc::MAP_SHARED, fd, 0);
            if mapped == libc::MAP_FAILED {
                libc::abort();
            }
            COUNT.store(mapped.cast(), Relaxed);
        }
        (*COUNT.load(Relaxed)).fetch_add(1, Relaxed);
    }
}

macro_rules! counted {
    ($($name:ident => $real:ident($($argument:ident: $kind:ty),*);)*) => {$(
        unsafe extern "C" {
            fn $real($($argument: $kind),*) -> *mut c_void;
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $kind),*) -> *mut c_void {
            count();
            // SAFETY: the same call, to the C library's own.
            unsafe { $real($($argument),*) }
        }
    )*};
}

counted! {
    malloc => __libc_malloc(size: usize);
    calloc => __libc_calloc(number: usize, size: usize);
    realloc => __libc_realloc(old: *mut c_void, size: usize);
    memalign => __libc_memalign(alignment: usize, size: usize);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(out: *mut *mut c_void, alignment: usize, size: usize) -> c_int {
    // SAFETY: the caller gives a place for the result.
    unsafe {
        *out = memalign(alignment, size);
        if (*out).is_null() { libc::ENOMEM } else { 0 }
    }
}
