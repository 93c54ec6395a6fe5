//! The futex call, on which every lock, condition variable and channel of std, parking_lot and tokio waits.

use std::ffi::{c_int, c_long};
use std::sync::atomic::{AtomicU32, Ordering};

use super::threads::{block, is_scheduled, scheduler};
use super::{clock, fail_with};

unsafe extern "C" {
    fn __real_syscall(number: c_long, ...) -> c_long;
}

pub fn real_futex(word: &AtomicU32, operation: c_int, value: u32) {
    // SAFETY: the word outlives the call, and there is no timeout to read.
    unsafe { __real_syscall(libc::SYS_futex, word.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG, value, 0usize) };
}

/// `syscall` is variadic. Linux passes its integers as it does fixed ones, and those that were left out are not used.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    // SAFETY: the arguments are the caller's, who keeps the contract of that system call.
    unsafe {
        if number != libc::SYS_futex || !is_scheduled() {
            return __real_syscall(number, a, b, c, d, e, f);
        }
        futex(a, b as c_int, c as u32, d as *const libc::timespec).into()
    }
}

/// # Safety
/// To wait, `address` must be that of a live, aligned word, and `time` must be null or valid.
unsafe fn futex(address: usize, operation: c_int, value: u32, time: *const libc::timespec) -> c_int {
    // SAFETY: the caller promises it, and a wake does not look.
    let time = || unsafe { time.as_ref() };
    let timeout = match operation & !libc::FUTEX_PRIVATE_FLAG {
        libc::FUTEX_WAKE => return scheduler().wake(address, value as usize) as c_int,
        libc::FUTEX_WAIT => time().map(clock::duration),
        libc::FUTEX_WAIT_BITSET => time().map(|deadline| clock::until(libc::CLOCK_MONOTONIC, deadline)),
        other => panic!("futex operation {other} is not simulated"),
    };
    // SAFETY: the caller promises it.
    if unsafe { AtomicU32::from_ptr(address as *mut u32) }.load(Ordering::Acquire) != value {
        return fail_with(libc::EAGAIN);
    }
    if block(Some(address), timeout) { fail_with(libc::ETIMEDOUT) } else { 0 }
}
