//! Reading and writing the contents of files.
//!
//! [`Writers`] buffers writes and cuts them into chunks. [`Readers`] answers reads from the cache, and fetches and
//! prefetches what is missing.

mod chunker;
mod read;
mod read_ahead;
mod rechunk;
mod small_files;
mod throughput;
mod write;

pub(crate) use self::read::Readers;
pub(crate) use self::throughput::Throughput;
pub(crate) use self::write::Writers;
