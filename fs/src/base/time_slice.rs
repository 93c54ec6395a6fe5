//! Setting a thread's scheduler time slice. From Linux 6.12 on, a thread that wakes preempts any with a longer slice.
//!
//! Unlike a lower priority this leaves every thread its share of the CPU, so none starves while it holds a lock.
#![expect(unsafe_code, reason = "neither std nor nix wraps sched_setattr")]

#[derive(Clone, Copy)]
pub enum Slice {
    /// The slice of the threads that answer programs.
    Short = 100_000,
    /// The slice of all other threads. It is longer than a program's.
    Long = 5_000_000,
}

impl Slice {
    /// Applies to this thread and to those that it starts. It only affects latency, so a refusal is ignored.
    pub fn apply(self) {
        let size = size_of::<libc::sched_attr>();
        // SAFETY: the structure is plain integers, and both calls stay within its size.
        unsafe {
            let mut attributes: libc::sched_attr = std::mem::zeroed();
            let known = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0;
            if known && attributes.sched_policy == libc::SCHED_OTHER as u32 {
                attributes.sched_runtime = self as u64;
                libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
            }
        }
    }
}
