//! Has the linker send the calls that block, tell the time or change a disk to `src/os/`.

const WRAPPED: [&str; 11] = [
    "syscall",
    "nanosleep",
    "clock_nanosleep",
    "clock_gettime",
    "sched_yield",
    "pthread_create",
    "pthread_join",
    "rename",
    "unlink",
    "statvfs",
    "rocksdb_write",
];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    for name in WRAPPED {
        println!("cargo::rustc-link-arg-bins=-Wl,--wrap={name}");
    }
    // The getrandom crate looks this function up at run time.
    println!("cargo::rustc-link-arg-bins=-Wl,--export-dynamic-symbol=getrandom");
}
