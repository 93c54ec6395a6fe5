//! Writing a planned rollback, in one transaction.

use std::collections::HashMap;

use super::RolledBack;
use super::plan::{Graft, Plan};
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Ino, Result, Time};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::db::{Blob, ChunkRow, Entry, ExtentRow, FIRST_COOKIE, FileKind, Inode, Listing, Txn, go_on};
use crate::posix::Files;
use crate::tree::{KernelRefs, RowList, rows_of};

/// The most inodes whose rows are read in one scan.
const READ_TOGETHER: usize = 1024;

struct Applier<'a> {
    txn: Txn<'a>,
    /// The new numbers of the snapshot's inodes that cannot have their own.
    numbers: HashMap<Ino, Ino>,
    /// The rows that the next few inodes have now.
    read_ahead: HashMap<Ino, RowList>,
    /// The chunk of each extent that is added, and of each that is removed. Their counts are changed together, at the end.
    added: Vec<ChunkId>,
    removed: Vec<ChunkId>,
    /// The files whose size changes, each with the size that it had.
    resized: Vec<(Ino, u64)>,
    done: RolledBack,
}

pub(super) fn apply(files: &Files, kernel_refs: &KernelRefs, mut txn: Txn<'_>, plan: Plan) -> Result<RolledBack> {
    txn.note_ino(Ino(plan.last_ino));
    let mut applier = Applier {
        txn,
        numbers: HashMap::new(),
        read_ahead: HashMap::new(),
        added: Vec::new(),
        removed: Vec::new(),
        resized: Vec::new(),
        done: RolledBack::default(),
    };
    for &ino in &plan.renumbered {
        let new = applier.txn.new_ino()?;
        applier.numbers.insert(ino, new);
    }
    for (ino, change) in plan.relinked {
        applier.relink(ino, change)?;
    }
    let top = match plan.graft {
        Some(graft) => graft.past.map(|past| past.ino).zip(Some(applier.graft(graft)?)),
        None => None,
    };
    let inodes: Vec<Ino> = plan.restored.keys().copied().collect();
    let mut runs = inodes.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|run| run.chunks(READ_TOGETHER)).peekable();
    for (ino, restored) in plan.restored {
        if let Some(run) = runs.next_if(|run| run[0] == ino) {
            applier.read_rows(ino, run[run.len() - 1])?;
        }
        let (mut inode, rows) = split(restored.rows)?;
        match top {
            _ if !inode.is_directory() => inode.links = restored.names,
            Some((top, parent)) if top == ino => inode.parent = parent,
            _ => inode.parent = applier.number(inode.parent),
        }
        applier.restore(applier.number(ino), inode, rows)?;
    }
    applier.count_references()?;
    applier.txn.commit()?;
    files.note_stale_sizes(applier.resized);
    // Only now is it certain which inodes the kernel got in their old state.
    let (mut done, is_known) = (applier.done, |ino: Ino| ino == Ino::ROOT || kernel_refs.is_held(ino));
    done.stale_names.retain(|(dir, _)| is_known(*dir));
    done.stale_inodes.retain(|&ino| is_known(ino));
    Ok(done)
}

/// An inode's own row, which comes first, and its other rows.
fn split(mut rows: RowList) -> Result<(Inode, RowList)> {
    match rows.first() {
        Some((key, value)) if layout::parse_row(key)?.1 == Part::Inode => {
            let inode = Inode::decode(value)?;
            rows.remove(0);
            Ok((inode, rows))
        }
        _ => Err(Error::damaged("an inode")),
    }
}

impl Applier<'_> {
    fn number(&self, ino: Ino) -> Ino {
        self.numbers.get(&ino).copied().unwrap_or(ino)
    }

    /// Reads the rows of consecutive inodes in one scan, since starting a scan costs more than a small file's rows.
    fn read_rows(&mut self, first: Ino, last: Ino) -> Result<()> {
        self.read_ahead.clear();
        self.txn.view().scan(layout::ROWS, &layout::inode(first), |key, value| {
            let ino = layout::parse_row(key)?.0;
            if ino <= last {
                self.read_ahead.entry(ino).or_default().push((key.to_vec(), value.to_vec()));
            }
            Ok(go_on(ino <= last))
        })?;
        for (&ino, rows) in &self.read_ahead {
            if let Some((_, inode)) = rows.first().filter(|(key, _)| *key == layout::inode(ino)) {
                self.txn.note_stored_inode(ino, &Inode::decode(inode)?);
            }
        }
        Ok(())
    }

    fn count_references(&mut self) -> Result<()> {
        self.txn.load_chunks([&self.added[..], &self.removed].concat())?;
        for &id in &self.removed {
            self.txn.reference(id, -1)?;
        }
        for &id in &self.added {
            // As in a restore, a chunk in no known pack counts as lost until a pack with it turns up.
            self.txn.chunk(id)?.get_or_insert_with(|| ChunkRow::new(ChunkKind::Data)).references += 1;
        }
        Ok(())
    }

    fn note_changed(&mut self, ino: Ino) {
        self.done.changed_files += 1;
        self.done.stale_inodes.push(ino);
    }

    /// Changes how many names a file has. One that is left with none is reclaimed as after `unlink`.
    fn relink(&mut self, ino: Ino, change: i64) -> Result<()> {
        let inode = self.txn.inode(ino)?;
        if inode.is_directory() {
            (inode.links, inode.entries) = (0, 0);
            let entries = self.txn.view().page::<Entry>(&layout::row(ino, Part::Entry, &[]), &[], usize::MAX)?;
            for (key, entry) in entries {
                self.remove_entry(ino, layout::parse_row(&key)?.2, entry);
            }
        } else {
            inode.links = u32::try_from(i64::from(inode.links) + change).map_err(|_| Error::damaged("a link count"))?;
        }
        self.note_changed(ino);
        Ok(())
    }

    /// Gives `ino` this inode and these rows of the snapshot, and writes only what differs.
    fn restore(&mut self, ino: Ino, mut inode: Inode, past: RowList) -> Result<()> {
        let mut wanted = Vec::with_capacity(past.len());
        for (key, mut value) in past {
            let (_, part, rest) = layout::parse_row(&key)?;
            if part == Part::Entry {
                let entry = Entry::decode(&value)?;
                value = Entry { ino: self.number(entry.ino), ..entry }.encode();
            }
            wanted.push((layout::row(ino, part, rest), value));
        }
        let (now, present) = match self.txn.inode(ino).map(|now| now.clone()) {
            Ok(now) => {
                let rows = self.read_ahead.remove(&ino).map_or_else(|| rows_of(&self.txn.view(), ino), Ok)?;
                (Some(now), split(rows)?.1)
            }
            Err(Error::NotFound) => (None, Vec::new()),
            Err(error) => return Err(error),
        };
        if let Some(now) = &now {
            // A listing that is under way must not meet a cookie twice.
            inode.next_cookie = inode.next_cookie.max(now.next_cookie);
            if present == wanted && inode == (Inode { accessed: inode.accessed, ..now.clone() }) {
                return Ok(());
            }
            self.resized.extend((now.size != inode.size).then_some((ino, now.size)));
        }
        // Removals go first, since a row that is added may have the key or the cookie of one that goes.
        for (key, value) in present.iter().filter(|row| wanted.binary_search(row).is_err()) {
            self.remove_row(key, value)?;
        }
        for (key, value) in wanted.iter().filter(|row| present.binary_search(row).is_err()) {
            self.add_row(key, value)?;
        }
        match now {
            Some(_) => *self.txn.inode(ino)? = inode,
            None => self.txn.add_inode(ino, inode),
        }
        self.note_changed(ino);
        Ok(())
    }

    fn remove_row(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match layout::parse_row(key)? {
            (dir, Part::Entry, name) => self.remove_entry(dir, name, Entry::decode(value)?),
            (_, Part::Extent, _) => {
                self.removed.extend(Extent::decode(key, value)?.chunk());
                self.txn.delete_row(key);
            }
            _ => self.txn.delete_row(key),
        }
        Ok(())
    }

    fn add_row(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match layout::parse_row(key)? {
            (dir, Part::Entry, name) => self.add_entry(dir, name, Entry::decode(value)?),
            (_, Part::Extent, _) => {
                let extent = Extent::decode(key, value)?;
                self.added.extend(extent.chunk());
                self.txn.put_row(key, &ExtentRow { start: extent.start, source: extent.source });
            }
            _ => self.txn.put_row(key, &Blob::decode(value)?),
        }
        Ok(())
    }

    fn remove_entry(&mut self, dir: Ino, name: &[u8], entry: Entry) {
        self.txn.delete_row(&layout::row(dir, Part::Entry, name));
        self.txn.delete(&layout::listing(dir, entry.cookie));
        self.done.stale_names.push((dir, name.to_vec()));
    }

    fn add_entry(&mut self, dir: Ino, name: &[u8], entry: Entry) {
        self.txn.put_row(&layout::row(dir, Part::Entry, name), &entry);
        self.txn
            .put(&layout::listing(dir, entry.cookie), &Listing { ino: entry.ino, kind: entry.kind, name: name.into() });
        self.done.stale_names.push((dir, name.to_vec()));
    }

    /// Points the path's last name at what the snapshot has there, and returns the directory that has the name.
    fn graft(&mut self, Graft { mut dir, missing, name, past, present }: Graft) -> Result<Ino> {
        for (name, rows) in missing {
            let (ino, (inode, rows)) = (self.txn.new_ino()?, split(rows)?);
            self.restore(ino, Inode { links: 2, parent: dir, entries: 0, next_cookie: FIRST_COOKIE, ..inode }, rows)?;
            self.replace_entry(dir, &name, None, Some((ino, FileKind::Directory)))?;
            dir = ino;
        }
        let wanted = past.map(|past| (self.number(past.ino), past.kind));
        if wanted != present.map(|present| (present.ino, present.kind)) {
            self.replace_entry(dir, &name, present, wanted)?;
        }
        Ok(dir)
    }

    /// Changes one name in a directory that is not itself rolled back.
    fn replace_entry(&mut self, dir: Ino, name: &[u8], old: Option<Entry>, new: Option<(Ino, FileKind)>) -> Result<()> {
        let subdirectories = |kind: Option<FileKind>| u32::from(kind == Some(FileKind::Directory));
        let parent = self.txn.inode(dir)?;
        let cookie = old.map_or(parent.next_cookie, |old| old.cookie);
        parent.next_cookie = parent.next_cookie.max(cookie + 1);
        parent.entries = (parent.entries + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        parent.links = parent.links.saturating_add(subdirectories(new.map(|(_, kind)| kind)));
        parent.links = parent.links.saturating_sub(subdirectories(old.map(|old| old.kind)));
        parent.touch(Time::now());
        if let Some(old) = old {
            self.remove_entry(dir, name, old);
        }
        if let Some((ino, kind)) = new {
            self.add_entry(dir, name, Entry { ino, kind, cookie });
        }
        self.done.stale_inodes.push(dir);
        Ok(())
    }
}
