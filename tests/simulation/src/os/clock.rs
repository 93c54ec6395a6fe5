//! Virtual clocks, and sleeping on them.

use std::ffi::c_int;
use std::time::Duration;

use libc::{clockid_t, timespec};

use super::threads::{block, is_scheduled, scheduler};

/// The wall clock at the start, which is the beginning of 2030.
const WALL_START: u64 = 1_893_456_000;
/// The other clocks start here, so that a node can subtract a time from an instant.
const UPTIME_AT_START: u64 = 1_000_000;

unsafe extern "C" {
    fn __real_clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int;
    fn __real_nanosleep(time: *const timespec, left: *mut timespec) -> c_int;
    fn __real_clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int;
}

fn read(clock: clockid_t) -> Duration {
    let mut scheduler = scheduler();
    let host = scheduler.current_host();
    let start = match clock {
        libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE => {
            WALL_START.saturating_add_signed(scheduler.host(host).clock_offset)
        }
        _ => UPTIME_AT_START,
    };
    Duration::from_secs(start) + Duration::from_millis(scheduler.now)
}

pub fn duration(time: &timespec) -> Duration {
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub fn until(clock: clockid_t, deadline: &timespec) -> Duration {
    duration(deadline).saturating_sub(read(clock))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    // SAFETY: the caller passes a pointer that is valid for the write.
    unsafe {
        if !is_scheduled() {
            return __real_clock_gettime(clock, time);
        }
        let now = read(clock);
        time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() });
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
    // SAFETY: the caller passes valid pointers.
    unsafe {
        if !is_scheduled() {
            return __real_nanosleep(time, left);
        }
        block(None, Some(duration(&*time)));
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_clock_nanosleep(
    clock: clockid_t,
    flags: c_int,
    time: *const timespec,
    left: *mut timespec,
) -> c_int {
    // SAFETY: the caller passes valid pointers.
    unsafe {
        if !is_scheduled() {
            return __real_clock_nanosleep(clock, flags, time, left);
        }
        block(None, Some(if flags & libc::TIMER_ABSTIME == 0 { duration(&*time) } else { until(clock, &*time) }));
    }
    0
}
