//! Bulk reads and writes that bypass the page cache with `O_DIRECT`.
//!
//! Filling fresh pages costs more CPU than encrypting them, and evicts the pages that the user's programs need. Where
//! the filesystem refuses direct I/O, the same calls go through the cache.

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// Offsets, lengths and addresses are multiples of this.
pub const PAGE: usize = 4096;

/// Bytes that start at a page's boundary, as long as they stay within their capacity.
pub struct Aligned {
    storage: Vec<u8>,
    start: usize,
}

impl Aligned {
    pub fn with_capacity(len: usize) -> Self {
        let mut storage = Vec::<u8>::with_capacity(len.next_multiple_of(PAGE) + PAGE);
        let start = storage.as_ptr().addr().wrapping_neg() % PAGE;
        storage.resize(start, 0);
        Self { storage, start }
    }

    pub fn concat(parts: &[&[u8]]) -> Self {
        let mut all = Self::with_capacity(parts.iter().map(|part| part.len()).sum());
        parts.iter().for_each(|part| all.storage.extend_from_slice(part));
        all
    }

    /// Lets `add` append to the bytes, and returns where its part lies.
    pub fn append(&mut self, add: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        let before = self.len();
        add(&mut self.storage);
        before..self.len()
    }

    /// Adds zeros up to a whole number of pages, and to `len` at least.
    pub fn pad(&mut self, len: usize) {
        self.storage.resize(self.start + self.len().max(len).next_multiple_of(PAGE), 0);
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start..]
    }
}

pub struct Direct(File);

impl Direct {
    pub fn new(file: File) -> Self {
        let _ = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT));
        Self(file)
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    /// Some filesystems accept the flag and then refuse the call, as do disks with larger blocks.
    fn or_cached<T>(&self, mut call: impl FnMut(&File) -> io::Result<T>) -> io::Result<T> {
        match call(&self.0) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                fcntl(&self.0, FcntlArg::F_SETFL(OFlag::empty()))?;
                call(&self.0)
            }
            outcome => outcome,
        }
    }

    /// Writes whole pages. They are safe only after a sync, like any others.
    pub fn write_at(&self, bytes: &Aligned, offset: u64) -> io::Result<()> {
        self.or_cached(|file| file.write_all_at(bytes, offset))
    }

    /// Reads any range, by way of the pages that cover it.
    pub fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let skip = (offset % PAGE as u64) as usize;
        let mut pages = Aligned::with_capacity(skip + len);
        pages.pad(skip + len);
        let (Aligned { mut storage, start }, mut filled) = (pages, 0);
        while filled < skip + len {
            let at = offset - skip as u64 + filled as u64;
            match self.or_cached(|file| file.read_at(&mut storage[start + filled..], at)) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Bytes::from(storage).slice(start + skip..start + skip + len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_back_even_after_a_write_that_direct_io_refuses() {
        let expected: Vec<u8> = (0..3 * PAGE + 5).map(|at| (at % 251) as u8).collect();
        for padded in [true, false] {
            let (file, mut bytes) = (Direct::new(tempfile::tempfile().unwrap()), Aligned::concat(&[&expected]));
            if padded {
                bytes.pad(0);
            }
            assert_eq!(bytes.as_ptr().addr() % PAGE, 0);
            file.write_at(&bytes, 0).unwrap();
            file.file().set_len(expected.len() as u64).unwrap();
            for range in [0..0, 0..PAGE, 1..2, PAGE - 1..2 * PAGE + 1, 7..expected.len()] {
                assert_eq!(file.read_at(range.start as u64, range.len()).unwrap(), expected[range]);
            }
            assert_eq!(file.read_at(7, expected.len()).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        }
    }
}
