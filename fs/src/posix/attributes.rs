//! `stat`, and the calls that change an inode's attributes.

use super::caller::Caller;
use super::{Files, acl};
use crate::base::{Error, Ino, Result, Time};
use crate::db::{FileKind, Inode, Txn};

pub(crate) const BLOCK: u64 = 4096;
const SETUID: u16 = 0o4000;
pub(crate) const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const DAY: i64 = 24 * 60 * 60;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub ino: Ino,
    pub inode: Inode,
}

impl Attributes {
    /// The space it would take on a disk with 4 KiB blocks, holes left out.
    pub fn allocated_bytes(&self) -> u64 {
        match self.inode.kind {
            FileKind::Directory => BLOCK,
            _ => (self.inode.data_bytes + self.inode.reserved_bytes).next_multiple_of(BLOCK),
        }
    }
}

/// The attributes to change. One that is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Clears setuid and setgid, as a change by this caller must.
    pub drop_privileges: Option<Caller>,
}

impl Files {
    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        if ino == Ino::SNAPSHOTS {
            return self.snapshots_directory();
        }
        if ino.is_shelved() || self.trees.is_follower() {
            let db = self.store.handle()?;
            let (tree, inner) = self.trees.tree(db.live(), ino)?;
            return Ok(Attributes { ino, inode: tree.inode(inner)? });
        }
        // In this order, a write that is stored in between is seen twice and not missed.
        let unstored = self.writers.unstored(ino);
        let mut inode = self.store.inode(ino)?;
        if let Some(unstored) = unstored {
            inode.data_bytes += unstored.end.saturating_sub(inode.size.max(unstored.start));
            inode.size = inode.size.max(unstored.end);
            inode.modified = unstored.time;
            inode.changed = inode.changed.max(unstored.time);
        }
        Ok(Attributes { ino, inode })
    }

    pub fn set_attributes(&self, ino: Ino, changes: Changes) -> Result<Attributes> {
        self.store.ensure_changeable(ino)?;
        // Earlier writes are stored first, or they would overwrite the time that is set here.
        self.writers.with_flushed_file(ino, || {
            let mut txn = self.store.txn()?;
            let now = Time::now();
            if let Some(size) = changes.size {
                self.resize(&mut txn, ino, size)?;
                txn.inode(ino)?.modified = now;
            }
            let inode = txn.inode(ino)?;
            if let Some(caller) = changes.drop_privileges {
                inode.mode = without_privileges(inode, caller);
            }
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.accessed = changes.accessed.unwrap_or(inode.accessed);
            inode.modified = changes.modified.unwrap_or(inode.modified);
            inode.changed = now;
            if let Some(mode) = changes.mode {
                set_mode(&mut txn, ino, mode)?;
            }
            txn.commit()?;
            self.writers.finish_truncating(ino)
        })?;
        self.attributes(ino)
    }

    /// Clears setuid and setgid ahead of a write by an unprivileged caller.
    pub fn drop_privileges(&self, ino: Ino, caller: Caller) -> Result<()> {
        self.store.ensure_changeable(ino)?;
        let inode = self.store.inode(ino)?;
        if without_privileges(&inode, caller) != inode.mode {
            self.set_attributes(ino, Changes { drop_privileges: Some(caller), ..Changes::default() })?;
        }
        Ok(())
    }

    /// Updates the access time: always if `strict`, and otherwise by the rule of `relatime`.
    pub fn note_access(&self, ino: Ino, strict: bool) -> Result<()> {
        self.store.ensure_changeable(ino)?;
        let (inode, now) = (self.store.inode(ino)?, Time::now());
        let stale = inode.accessed <= inode.modified.max(inode.changed)
            || now.seconds.saturating_sub(inode.accessed.seconds) >= DAY;
        if strict || stale {
            let mut txn = self.store.change()?;
            txn.inode(ino)?.accessed = now;
            txn.commit()?;
        }
        Ok(())
    }

    /// Takes a reference to an inode, or to its `parent`, that was looked up by number and not by name. A deleted one
    /// that the kernel no longer has is not found.
    pub fn hold_by_number(&self, ino: Ino, parent: bool) -> Result<Attributes> {
        if ino.is_shelved() {
            // The number may have meant another snapshot before the node restarted.
            return Err(Error::NotFound);
        }
        // The removal of orphans decides under this lock too.
        let _deciding = (!self.trees.is_follower()).then(|| self.store.lock_writes());
        let found = self.attributes(if parent { self.attributes(ino)?.inode.parent } else { ino })?;
        if found.inode.links == 0 && !self.kernel_refs.is_held(found.ino) {
            return Err(Error::NotFound);
        }
        self.kernel_refs.hold(found.ino);
        Ok(found)
    }
}

fn set_mode(txn: &mut Txn<'_>, ino: Ino, mode: u16) -> Result<()> {
    let inode = txn.inode(ino)?;
    if inode.kind == FileKind::Symlink {
        return Err(Error::Unsupported);
    }
    inode.mode = mode & 0o7777;
    acl::follow_mode(txn, ino)
}

fn without_privileges(inode: &Inode, caller: Caller) -> u16 {
    if inode.is_directory() {
        return inode.mode;
    }
    let keeps_setgid = inode.mode & (SETGID | GROUP_EXECUTE) == SETGID && caller.may_keep_setgid(inode.gid);
    inode.mode & !(SETUID | if keeps_setgid { 0 } else { SETGID })
}
