//! Writing a planned merge, in one transaction.

use std::collections::BTreeMap;

use super::Merged;
use super::plan::{self, ATTRIBUTES, CONTENTS, Plan, Write};
use crate::base::record::Record;
use crate::base::{ChunkKind, Error, Ino, Result, Time};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::db::{Blob, ChunkRow, Entry, ExtentRow, FIRST_COOKIE, Inode, Txn};
use crate::posix::{Files, attach, detach};
use crate::stamps::index_conflict;
use crate::tree::{KernelRefs, RowList};

pub(super) fn apply(files: &Files, kernel_refs: &KernelRefs, mut txn: Txn<'_>, plan: Plan) -> Result<Merged> {
    txn.edits = false;
    txn.load_chunks(plan.chunks()?)?;
    let directories = plan.removed_names.iter().map(|name| name.0).chain(plan.new_names.iter().map(|name| name.0));
    let mut before = BTreeMap::new();
    for ino in directories.chain(plan.writes.keys().copied()) {
        before.entry(ino).or_insert_with(|| stored_inode(&mut txn, ino));
    }
    let before = before.into_iter().map(|(ino, inode)| Ok((ino, inode?))).collect::<Result<BTreeMap<_, _>>>()?;
    let now = Time::now();
    for (dir, name) in &plan.removed_names {
        let entry = txn.view().get::<Entry>(&layout::row(*dir, Part::Entry, name))?;
        detach(&mut txn, *dir, name, entry.ok_or_else(|| Error::damaged("a file's version"))?, now)?;
    }
    for (&ino, write) in &plan.writes {
        write_file(&mut txn, ino, write, before[&ino].is_some())?;
    }
    for (dir, cookie, name, ino) in &plan.new_names {
        let cookie = plan::cookie(*cookie, txn.inode(*dir)?.next_cookie);
        attach(&mut txn, *dir, name, *ino, Some(cookie), now)?;
    }
    let mut resized = Vec::new();
    for (&ino, old) in &before {
        let write = plan.writes.get(&ino);
        if write.is_none_or(Write::survives) {
            let inode = txn.inode(ino)?;
            set_times(inode, old.as_ref(), write, now);
            resized.extend(old.as_ref().filter(|old| old.size != inode.size).map(|old| (ino, old.size)));
        }
    }
    plan.seen.iter().for_each(|stamp| txn.put_row(&layout::seen(stamp.writer), stamp));
    let mut joins = Vec::new();
    for &(old, new, _) in &plan.replaced_directories {
        joins.push([(old, txn.inode(old)?.born), (new, txn.inode(new)?.born)]);
    }
    let successors = kernel_refs.join(joins, || txn.commit())?;
    files.note_stale_sizes(resized);
    // Only now is it certain which inodes the kernel got in their old state.
    let is_known = |ino: &Ino| *ino == Ino::ROOT || kernel_refs.is_held(*ino);
    let names = plan.removed_names.into_iter().map(|(dir, name)| (successors.get(&dir).copied().unwrap_or(dir), name));
    let names = names.chain(plan.new_names.into_iter().map(|(dir, _, name, _)| (dir, name)));
    let joined = plan.replaced_directories.into_iter().map(|(_, new, path)| (new, path));
    Ok(Merged {
        paths: plan.paths,
        moved_directories: plan
            .moved_directories
            .into_iter()
            .chain(joined)
            .filter(|(ino, _)| is_known(ino))
            .map(|(_, path)| path)
            .collect(),
        conflicts: plan.conflicts.len(),
        stale_names: names.filter(|(dir, _)| is_known(dir)).collect(),
        stale_inodes: before.into_keys().filter(is_known).collect(),
    })
}

fn stored_inode(txn: &mut Txn<'_>, ino: Ino) -> Result<Option<Inode>> {
    match txn.inode(ino) {
        Err(Error::NotFound) => Ok(None),
        found => found.map(|inode| Some(inode.clone())),
    }
}

/// Programs tell by the change time that a file is not as they left it, so that moves even if the clocks disagree.
fn set_times(inode: &mut Inode, old: Option<&Inode>, write: Option<&Write>, now: Time) {
    let version = write.and_then(|write| write.after.as_ref());
    inode.modified = version.map(|version| version.modified.1).or(old.map(|old| old.modified)).unwrap_or(now);
    let theirs = write.and_then(|it| it.theirs.as_ref().or(it.contents.as_ref().map(|(inode, _)| inode)));
    let later = theirs.map(|theirs| theirs.changed).filter(|&time| old.is_none_or(|old| time > old.changed));
    inode.changed = later.unwrap_or(now);
}

/// Its old names are gone already, and its new ones follow. An inode that `exists` may be that of a deleted file.
fn write_file(txn: &mut Txn<'_>, ino: Ino, write: &Write, exists: bool) -> Result<()> {
    index_conflict(txn, ino, write.before.as_ref(), write.after.as_ref());
    match &write.after {
        Some(version) => txn.put_row(&layout::version(ino), version),
        None => txn.delete_row(&layout::version(ino)),
    }
    let existed = write.before.as_ref().is_some_and(|version| version.file.is_live());
    if existed && !write.survives() {
        // It is reclaimed as after `unlink`.
        txn.inode(ino)?.links = 0;
    }
    if let Some((source, rows)) = &write.contents {
        let links = source.is_directory().into();
        let unnamed = Inode { links, entries: 0, next_cookie: FIRST_COOKIE, ..source.clone() };
        match (exists, existed) {
            (false, _) => txn.add_inode(ino, unnamed),
            (true, false) => *txn.inode(ino)? = unnamed,
            (true, true) => {
                let Inode { size, device, data_bytes, reserved_bytes, truncating, .. } = *source;
                let inode = txn.inode(ino)?;
                *inode = Inode { size, device, data_bytes, reserved_bytes, truncating, ..*inode };
            }
        }
        replace_rows(txn, ino, if exists { CONTENTS } else { &[] }, rows)?;
    }
    if let Some((source, rows)) = &write.attributes {
        let (Inode { mode, uid, gid, xattr_list, .. }, inode) = (source.clone(), txn.inode(ino)?);
        *inode = Inode { mode, uid, gid, xattr_list, ..*inode };
        replace_rows(txn, ino, if exists { ATTRIBUTES } else { &[] }, rows)?;
    }
    Ok(())
}

/// Puts `wanted` in the place of the rows that a file has in these parts, and writes only what differs.
fn replace_rows(txn: &mut Txn<'_>, ino: Ino, parts: &[Part], wanted: &RowList) -> Result<()> {
    let present = plan::rows_in(&txn.view(), ino, parts, ino)?;
    for (key, value) in present.iter().filter(|row| wanted.binary_search(row).is_err()) {
        txn.delete_row(key);
        if layout::parse_row(key)?.1 == Part::Extent {
            Extent::decode(key, value)?.chunk().map_or(Ok(()), |id| txn.reference(id, -1))?;
        }
    }
    for (key, value) in wanted.iter().filter(|row| present.binary_search(row).is_err()) {
        if layout::parse_row(key)?.1 == Part::Extent {
            let extent = Extent::decode(key, value)?;
            txn.put_row(key, &ExtentRow { start: extent.start, source: extent.source });
            if let Some(id) = extent.chunk() {
                // As in a restore, a chunk in no known pack counts as lost until a pack with it turns up.
                txn.chunk(id)?.get_or_insert_with(|| ChunkRow::new(ChunkKind::Data)).references += 1;
            }
        } else {
            txn.put_row(key, &Blob::decode(value)?);
        }
    }
    Ok(())
}
