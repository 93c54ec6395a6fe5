//! RocksDB's CRC32C, by the CPU's instruction where it has one.
//!
//! RocksDB decides that when it is compiled, so a build that runs on any x86-64 would use tables on every one. The sums
//! are the same, and should RocksDB rename the function, its own is used again.
//!
//! Measured on two cores, writing files of 256 KiB takes the node a quarter less CPU time with it.
#![expect(unsafe_code, reason = "C++ calls it")]

/// Stands in for `rocksdb::crc32c::Extend`.
#[unsafe(export_name = "__wrap__ZN7rocksdb6crc32c6ExtendEjPKcm")]
unsafe extern "C" fn extend(sum: u32, bytes: *const u8, len: usize) -> u32 {
    if len == 0 {
        return sum;
    }
    // SAFETY: the caller passes `len` bytes that it does not change meanwhile.
    crc32c::crc32c_append(sum, unsafe { std::slice::from_raw_parts(bytes, len) })
}
