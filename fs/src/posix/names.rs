//! Directories and names: lookup, listing, creating, linking, removing and renaming.

use super::attributes::{Attributes, BLOCK, SETGID};
use super::snapshot_dir::SNAPSHOTS_NAME;
use super::{Files, acl};
use crate::base::record::Record;
use crate::base::{Error, Ino, Result, Time};
use crate::db::layout::{self, Part};
use crate::db::{Blob, Entry, FIRST_COOKIE, FileKind, Inode, Listing, Txn, View, go_on};
use crate::tree::Listed;

pub(crate) const MAX_NAME: usize = 255;
const MAX_TARGET: usize = 4095;
const MAX_LINKS: u32 = 65_000;

/// What to create.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    pub kind: FileKind,
    pub mode: u16,
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// The target of a symlink.
    pub target: &'a [u8],
}

impl NewFile<'_> {
    pub fn new(kind: FileKind, mode: u16, uid: u32, gid: u32) -> Self {
        Self { kind, mode, umask: 0, uid, gid, device: 0, target: &[] }
    }

    /// Makes an inode that no name leads to yet.
    pub(crate) fn inode(&self, parent: Ino) -> Inode {
        let (now, directory) = (Time::now(), self.kind == FileKind::Directory);
        Inode {
            kind: self.kind,
            mode: self.mode & 0o7777,
            uid: self.uid,
            gid: self.gid,
            links: directory.into(),
            device: self.device,
            size: if directory { BLOCK } else { self.target.len() as u64 },
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            data_bytes: 0,
            reserved_bytes: 0,
            truncating: false,
            xattr_list: 0,
            parent: if directory { parent } else { Ino(0) },
            entries: 0,
            next_cookie: FIRST_COOKIE,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
    /// Leaves a device node 0:0 of this owner and group at the old name, as overlayfs asks.
    Whiteout {
        uid: u32,
        gid: u32,
        replace: bool,
    },
}

impl Files {
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attributes> {
        match (parent, name) {
            (Ino::ROOT, SNAPSHOTS_NAME) => self.attributes(Ino::SNAPSHOTS),
            (Ino::SNAPSHOTS, _) => self.attributes(self.trees.snapshot_root(name)?),
            _ => self.attributes(self.child(parent, name)?),
        }
    }

    fn child(&self, parent: Ino, name: &[u8]) -> Result<Ino> {
        let db = self.store.handle()?;
        let (tree, parent) = self.trees.tree(db.live(), parent)?;
        Ok(tree.outer(tree.get::<Entry>(&entry_key(parent, name)?)?.ok_or(Error::NotFound)?.ino))
    }

    /// Visits `.`, `..` and the entries in the order of their making, after `cookie`, while `visit` returns true.
    pub fn list(&self, dir: Ino, cookie: u64, mut visit: impl FnMut(Listed<'_>) -> Result<bool>) -> Result<()> {
        let inode = self.attributes(dir)?.inode;
        if !inode.is_directory() {
            return Err(Error::NotDirectory);
        }
        let db = self.store.handle()?;
        let tree = (dir != Ino::SNAPSHOTS).then(|| self.trees.tree(db.live(), dir)).transpose()?;
        let parent = tree.as_ref().map_or(Ino::ROOT, |(tree, _)| tree.outer(inode.parent));
        for (name, ino, own) in [(&b"."[..], dir, 1), (b"..", parent, 2)] {
            if own > cookie && !visit(Listed { name, ino, kind: FileKind::Directory, cookie: own })? {
                return Ok(());
            }
        }
        match tree {
            None => return self.list_snapshots((FIRST_COOKIE, cookie), visit),
            Some((tree, dir)) if tree.is_committed() => return tree.list(dir, (FIRST_COOKIE, cookie), visit),
            Some(_) => {}
        }
        if inode.entries == 0 || cookie >= inode.next_cookie - 1 {
            return Ok(());
        }
        db.live().scan(&layout::listings(dir), &layout::listing(dir, cookie + 1), |key, value| {
            let Listing { ino, kind, name } = Listing::decode(value)?;
            Ok(go_on(visit(Listed { name: &name, ino, kind, cookie: layout::number(key)? })?))
        })
    }

    pub fn link_target(&self, ino: Ino) -> Result<Vec<u8>> {
        let db = self.store.handle()?;
        let (tree, ino) = self.trees.tree(db.live(), ino)?;
        tree.get(&layout::row(ino, Part::Target, &[]))?.map(|Blob(target)| target).ok_or(Error::Invalid)
    }

    pub fn make(&self, parent: Ino, name: &[u8], new: NewFile<'_>) -> Result<Attributes> {
        self.capacity.ensure_room_for_metadata()?;
        let mut txn = self.store.change()?;
        ensure_free(&mut txn, parent, name)?;
        let ino = add_inode(&mut txn, parent, new)?;
        let now = txn.inode(ino)?.born;
        attach(&mut txn, parent, name, ino, None, now)?;
        let inode = txn.inode(ino)?.clone();
        txn.commit()?;
        Ok(Attributes { ino, inode })
    }

    /// Makes a file without a name, for `O_TMPFILE`. It comes held once, and goes when released unless it was linked.
    pub fn make_unnamed(&self, parent: Ino, new: NewFile<'_>) -> Result<Attributes> {
        self.capacity.ensure_room_for_metadata()?;
        let mut txn = self.store.change()?;
        let ino = add_inode(&mut txn, parent, new)?;
        let inode = txn.inode(ino)?.clone();
        self.kernel_refs.hold(ino);
        txn.commit().inspect_err(|_| self.kernel_refs.release(ino, 1))?;
        Ok(Attributes { ino, inode })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.capacity.ensure_room_for_metadata()?;
        self.writers.flush(ino)?;
        let mut txn = self.store.change()?;
        ensure_free(&mut txn, parent, name)?;
        match txn.inode(ino)? {
            inode if inode.is_directory() => return Err(Error::NotPermitted),
            inode if inode.links >= MAX_LINKS => return Err(Error::TooManyLinks),
            // Its removal may have begun.
            inode if inode.links == 0 && !self.kernel_refs.is_held(ino) => return Err(Error::NotFound),
            _ => {}
        }
        attach(&mut txn, parent, name, ino, None, Time::now())?;
        txn.commit()?;
        self.attributes(ino)
    }

    pub fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, false)
    }

    pub fn remove_directory(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, true)
    }

    fn ensure_name_is_changeable(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.store.ensure_changeable(if (parent, name) == (Ino::ROOT, SNAPSHOTS_NAME) {
            Ino::SNAPSHOTS
        } else {
            parent
        })
    }

    fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        self.ensure_name_is_changeable(parent, name)?;
        let mut txn = self.store.txn()?;
        let entry = find(&txn.view(), parent, name)?.ok_or(Error::NotFound)?;
        discard(&mut txn, parent, name, entry, directory, Time::now())?;
        txn.commit()
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.ensure_name_is_changeable(from.0, from.1)?;
        self.ensure_name_is_changeable(to.0, to.1)?;
        // A file that replaces another must not turn up empty after a crash.
        self.writers.flush(self.child(from.0, from.1)?)?;
        if how == Rename::Exchange {
            self.writers.flush(self.child(to.0, to.1)?)?;
        }
        let mut txn = self.store.change()?;
        let source = find(&txn.view(), from.0, from.1)?.ok_or(Error::NotFound)?;
        let target = find(&txn.view(), to.0, to.1)?;
        ensure_usable(&mut txn, to.0, to.1)?;
        match (how, target) {
            (Rename::NoReplace | Rename::Whiteout { replace: false, .. }, Some(_)) => return Err(Error::Exists),
            (Rename::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target.ino == source.ino => return Ok(()),
            _ => ensure_outside(&mut txn, source, to.0)?,
        }
        let now = Time::now();
        // The target goes first. If it is the source's own directory, it must not pass for empty.
        if let Some(target) = target.filter(|_| how != Rename::Exchange) {
            discard(&mut txn, to.0, to.1, target, source.kind == FileKind::Directory, now)?;
        }
        detach(&mut txn, from.0, from.1, source, now)?;
        // Within one directory an entry keeps its cookie, so a listing does not meet it again under its new name.
        let mut cookie = (from.0 == to.0).then_some(source.cookie);
        if let Some(target) = target {
            cookie = Some(target.cookie);
            if how == Rename::Exchange {
                ensure_outside(&mut txn, target, from.0)?;
                detach(&mut txn, to.0, to.1, target, now)?;
                attach(&mut txn, from.0, from.1, target.ino, Some(source.cookie), now)?;
            }
        }
        attach(&mut txn, to.0, to.1, source.ino, cookie, now)?;
        if let Rename::Whiteout { uid, gid, .. } = how {
            let whiteout = add_inode(&mut txn, from.0, NewFile::new(FileKind::CharDevice, 0, uid, gid))?;
            attach(&mut txn, from.0, from.1, whiteout, None, now)?;
        }
        txn.commit()
    }
}

fn entry_key(parent: Ino, name: &[u8]) -> Result<layout::Key> {
    if name.len() > MAX_NAME { Err(Error::NameTooLong) } else { Ok(layout::row(parent, Part::Entry, name)) }
}

fn find(view: &View<'_>, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
    view.get(&entry_key(parent, name)?)
}

/// Checks that `parent` can take an entry called `name`.
fn ensure_usable(txn: &mut Txn<'_>, parent: Ino, name: &[u8]) -> Result<()> {
    match txn.inode(parent)? {
        _ if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) => Err(Error::Invalid),
        _ if (parent, name) == (Ino::ROOT, SNAPSHOTS_NAME) => Err(Error::Exists),
        dir if !dir.is_directory() => Err(Error::NotDirectory),
        dir if dir.links == 0 => Err(Error::NotFound),
        _ => Ok(()),
    }
}

fn ensure_free(txn: &mut Txn<'_>, parent: Ino, name: &[u8]) -> Result<()> {
    ensure_usable(txn, parent, name)?;
    find(&txn.view(), parent, name)?.map_or(Ok(()), |_| Err(Error::Exists))
}

/// Refuses to move a directory into itself.
fn ensure_outside(txn: &mut Txn<'_>, moved: Entry, mut dir: Ino) -> Result<()> {
    while moved.kind == FileKind::Directory && dir != Ino::ROOT {
        if dir == moved.ino {
            return Err(Error::Invalid);
        }
        dir = txn.inode(dir)?.parent;
    }
    Ok(())
}

fn add_inode(txn: &mut Txn<'_>, parent: Ino, new: NewFile<'_>) -> Result<Ino> {
    if new.target.len() > MAX_TARGET {
        return Err(Error::NameTooLong);
    }
    let (ino, mut inode) = (txn.new_ino()?, new.inode(parent));
    let dir = txn.inode(parent)?;
    if dir.mode & SETGID != 0 {
        inode.gid = dir.gid;
        inode.mode |= if inode.is_directory() { SETGID } else { 0 };
    }
    txn.add_inode(ino, inode);
    if new.kind == FileKind::Symlink {
        txn.put_row(&layout::row(ino, Part::Target, &[]), &Blob(new.target.to_vec()));
    }
    acl::inherit(txn, parent, ino, new.umask)?;
    Ok(ino)
}

pub(crate) fn attach(
    txn: &mut Txn<'_>,
    parent: Ino,
    name: &[u8],
    ino: Ino,
    cookie: Option<u64>,
    now: Time,
) -> Result<()> {
    let inode = txn.inode(ino)?;
    let (kind, directory) = (inode.kind, inode.is_directory());
    inode.links += 1;
    inode.changed = now;
    if directory {
        inode.parent = parent;
    }
    let dir = txn.inode(parent)?;
    let cookie = cookie.unwrap_or(dir.next_cookie);
    dir.next_cookie = dir.next_cookie.max(cookie + 1);
    dir.entries += 1;
    dir.links = dir.links.checked_add(directory.into()).ok_or(Error::TooManyLinks)?;
    dir.touch(now);
    txn.put_row(&layout::row(parent, Part::Entry, name), &Entry { ino, kind, cookie });
    txn.put(&layout::listing(parent, cookie), &Listing { ino, kind, name: name.to_vec() });
    Ok(())
}

pub(crate) fn detach(txn: &mut Txn<'_>, parent: Ino, name: &[u8], entry: Entry, now: Time) -> Result<()> {
    let inode = txn.inode(entry.ino)?;
    inode.links = inode.links.saturating_sub(1);
    inode.changed = now;
    let dir = txn.inode(parent)?;
    dir.entries = dir.entries.saturating_sub(1);
    dir.links = dir.links.saturating_sub((entry.kind == FileKind::Directory).into());
    dir.touch(now);
    txn.delete_row(&layout::row(parent, Part::Entry, name));
    txn.delete(&layout::listing(parent, entry.cookie));
    Ok(())
}

/// Removes a name for good. An inode left without names is reclaimed in the background once nothing holds it.
fn discard(txn: &mut Txn<'_>, parent: Ino, name: &[u8], entry: Entry, directory: bool, now: Time) -> Result<()> {
    let inode = txn.inode(entry.ino)?;
    match (directory, inode.is_directory()) {
        (false, true) => return Err(Error::IsDirectory),
        (true, false) => return Err(Error::NotDirectory),
        (true, true) if inode.entries > 0 => return Err(Error::NotEmpty),
        // Its own `.` goes with it.
        (true, true) => inode.links = 1,
        (false, false) => {}
    }
    detach(txn, parent, name, entry, now)
}
