//! The source of keys, ids and the order of hash maps.

use std::ffi::{c_uint, c_void};

use rand::Rng;

use super::threads::{is_scheduled, scheduler};

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, len: usize, flags: c_uint) -> isize {
    // SAFETY: the caller passes `len` writable bytes, which are initialized before a slice refers to them.
    unsafe {
        if !is_scheduled() || len == 0 {
            return libc::syscall(libc::SYS_getrandom, buffer, len, flags) as isize;
        }
        buffer.cast::<u8>().write_bytes(0, len);
        scheduler().rng.fill_bytes(std::slice::from_raw_parts_mut(buffer.cast(), len));
    }
    len as isize
}
