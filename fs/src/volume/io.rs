//! The calls that read and write the contents of files.

use std::sync::Arc;
use std::time::Instant;

use super::Volume;
use crate::base::{Ino, Result, Time};

impl Volume {
    /// Reads up to `len` bytes. Calls `done` before returning if they are cached, else later on another thread.
    pub fn read_then(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        len: usize,
        done: impl FnOnce(Result<Vec<u8>>) + Send + 'static,
    ) {
        self.readers.read_then(ino, offset, len, done)
    }

    /// Reads up to `len` bytes, waiting for peers if need be.
    pub fn read(self: &Arc<Self>, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.readers.read(ino, offset, len)
    }

    /// Makes the first read of a file that has just been opened quicker.
    pub(crate) fn expect_read(&self, ino: Ino) {
        self.readers.expect_read(ino);
    }

    /// Accepts a write. The caller has waited for space with `wait_for_room`.
    pub fn write(self: &Arc<Self>, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.writers.write(ino, offset, data)
    }

    /// Like `write`, and calls `ack` as soon as the write cannot fail, so that the program need not wait for the
    /// chunking.
    pub(crate) fn write_with_ack(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        data: &[u8],
        ack: impl FnOnce(),
    ) -> Result<()> {
        self.writers.write_with_ack(ino, offset, data, ack)
    }

    /// On return the file's writes survive the death of the node.
    pub fn flush(&self, ino: Ino) -> Result<()> {
        self.writers.flush(ino)
    }

    pub fn flush_all(&self) -> Result<()> {
        self.writers.flush_all()
    }

    /// Rechunks every fragmented region now, whether or not it is idle.
    pub fn rechunk_all(&self) -> Result<()> {
        self.writers.rechunk_all()
    }

    pub fn is_streaming(&self) -> bool {
        self.throughput.is_streaming()
    }

    /// Whether a write can go ahead without waiting.
    pub fn has_room(&self) -> bool {
        self.capacity.has_room()
    }

    /// Waits for space for as long as uploads or eviction may free some. `since` is when the write arrived.
    pub fn wait_for_room(&self, since: Instant) -> Result<()> {
        self.capacity.wait_for_room(since)
    }

    /// Like `wait_for_room`, and records a refusal for `refusing_writes_since`. This is for a program's write.
    pub(crate) fn wait_for_room_to_write(&self, since: Instant, is_over: impl Fn() -> bool) -> Result<()> {
        self.capacity.wait_for_room_to_write(since, is_over)
    }

    pub(crate) fn disk_has_room(&self) -> bool {
        self.capacity.disk_has_room()
    }

    /// When a write was last refused for lack of space, unless there has been space since.
    pub fn refusing_writes_since(&self) -> Option<Time> {
        self.capacity.refusing_writes_since()
    }

    /// When a write was last refused for lack of space, even if there is some now.
    pub fn last_refusal(&self) -> Option<Time> {
        self.capacity.last_refusal()
    }

    /// On return the file's writes, and everything closed before, survive a power loss.
    pub fn fsync(&self, ino: Ino) -> Result<()> {
        self.writers.flush(ino)?;
        self.sync()?;
        self.lost_writes.report_lost_writes(ino)
    }

    /// On return all that has been stored so far survives a power loss.
    pub fn sync(&self) -> Result<()> {
        self.store.db().sync_for_program()
    }
}
