//! The calls on names, attributes and ranges of files.

use std::sync::Arc;

use super::Volume;
use crate::base::{Error, Ino, Result, Time};
use crate::cache::Space;
use crate::posix::{Allocate, Attributes, Caller, Changes, NewFile, Rename, Seek, SetXattr};
use crate::tree::Listed;

impl Volume {
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.files.lookup(parent, name)
    }

    /// Visits `.`, `..` and the entries in the order of their making, after `cookie`, while `visit` returns true.
    pub fn list(&self, dir: Ino, cookie: u64, visit: impl FnMut(Listed<'_>) -> Result<bool>) -> Result<()> {
        self.files.list(dir, cookie, visit)
    }

    pub fn link_target(&self, ino: Ino) -> Result<Vec<u8>> {
        self.files.link_target(ino)
    }

    pub fn make(&self, parent: Ino, name: &[u8], new: NewFile<'_>) -> Result<Attributes> {
        self.files.make(parent, name, new)
    }

    /// Makes a file without a name, for `O_TMPFILE`. It comes held once, and goes when released unless it was linked.
    pub fn make_unnamed(&self, parent: Ino, new: NewFile<'_>) -> Result<Attributes> {
        self.files.make_unnamed(parent, new)
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.files.link(ino, parent, name)
    }

    pub fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.files.unlink(parent, name)
    }

    pub fn remove_directory(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.files.remove_directory(parent, name)
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.files.rename(from, to, how)
    }

    /// Takes a reference to an inode, or to its `parent`, that was looked up by number and not by name. A deleted one
    /// that the kernel no longer has is not found.
    pub fn hold_by_number(&self, ino: Ino, parent: bool) -> Result<Attributes> {
        self.files.hold_by_number(ino, parent)
    }

    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        self.files.allocate(ino, offset, len, how)
    }

    /// Makes a range of one file refer to the chunks of another, and returns how many bytes that covered.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        self.files.copy_range(from, to, len)
    }

    /// `SEEK_DATA` and `SEEK_HOLE`, in blocks of 4 KiB as programs expect from a disk.
    pub fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        self.files.seek(ino, offset, what)
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.files.xattr(ino, name)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.files.xattr_names(ino)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr, caller: Caller) -> Result<()> {
        self.files.set_xattr(ino, name, value, how, caller)
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.files.remove_xattr(ino, name)
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.files.attributes(ino)
    }

    pub fn set_attributes(&self, ino: Ino, changes: Changes) -> Result<Attributes> {
        self.files.set_attributes(ino, changes)
    }

    /// Clears setuid and setgid ahead of a write by an unprivileged caller.
    pub fn drop_privileges(&self, ino: Ino, caller: Caller) -> Result<()> {
        self.files.drop_privileges(ino, caller)
    }

    /// Updates the access time: always if `strict`, and otherwise by the rule of `relatime`.
    pub fn note_access(&self, ino: Ino, strict: bool) -> Result<()> {
        self.files.note_access(ino, strict)
    }

    /// The directories and names under which the kernel has files of deleted snapshots. Unless it is told to drop
    /// those, it keeps the files long after they are closed.
    pub fn lingering_names(&self) -> Vec<(Ino, Vec<u8>)> {
        self.files.lingering_names()
    }

    /// Accepts a write that the kernel appends at `offset`, and puts it at the file's true end.
    pub(crate) fn append_with_ack(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        data: &[u8],
        ack: impl FnOnce(),
    ) -> Result<()> {
        self.files.append_with_ack(ino, offset, data, ack)
    }

    /// The inode that the kernel, or `stat`, means by a number. They differ for a directory that a merge has joined.
    pub fn inode_for(&self, number: Ino) -> Ino {
        self.kernel_refs.aliases.read().inode(number)
    }

    /// The number and the time of birth that the kernel knows an inode by, if they are not its own.
    pub(crate) fn alias(&self, ino: Ino) -> Option<(Ino, Time)> {
        self.kernel_refs.aliases.read().alias(ino)
    }

    pub(crate) fn number_for(&self, ino: Ino) -> Ino {
        self.alias(ino).map_or(ino, |(number, _)| number)
    }

    /// Runs an operation again if it finds nothing while a merge joins directories. It must call [`Volume::inode_for`].
    pub(crate) fn despite_joins<T>(&self, operation: impl Fn() -> Result<T>) -> Result<T> {
        let swaps = || self.kernel_refs.aliases.read().swaps();
        let before = swaps();
        match operation() {
            Err(Error::NotFound) if swaps() != before => operation(),
            outcome => outcome,
        }
    }

    /// Counts one reference of the kernel to an inode.
    pub fn hold(&self, ino: Ino) {
        self.kernel_refs.hold(ino)
    }

    pub fn release(&self, ino: Ino, count: u64) {
        self.kernel_refs.release(ino, count)
    }

    /// Drops all references. At the end of a mount the kernel forgets everything without saying so.
    pub fn release_all(&self) {
        *self.open_files.lock() = Default::default();
        self.locks.table().unlock_all();
        self.kernel_refs.release_all()
    }

    /// Free space is what the peers have room for, and what the cache can keep until they do.
    pub fn space(&self) -> Result<Space> {
        self.capacity.space()
    }
}
