//! Has the linker send RocksDB's calls for a checksum to `src/checksum.rs`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=-Wl,--wrap=_ZN7rocksdb6crc32c6ExtendEjPKcm");
}
