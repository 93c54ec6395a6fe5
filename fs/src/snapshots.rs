//! Snapshots, and the directory `.snapshots` that shows them.
//!
//! A snapshot is a row of the volume that names an earlier root, so it reaches the peers with the next commit.

use parking_lot::MutexGuard;

use crate::frozen::Tree;
use crate::layout::{self, Part};
use crate::rows::{ChunkKind, Snapshot, SnapshotKind};
use crate::txn::Txn;
use crate::{Attributes, ChunkId, Error, FileKind, Ino, Listed, NewFile, Result, Time, Volume};

pub(crate) const DIRECTORY: &[u8] = b".snapshots";
/// Forks are kept whatever their number.
const MAX_SNAPSHOTS: usize = 4096;

fn key(name: &str) -> layout::Key {
    layout::row(Ino::CATALOGUE, Part::Snapshot, name.as_bytes())
}

impl Snapshot {
    /// Rises in the order in which the volume got its snapshots, whatever the clock said.
    pub fn sequence(&self) -> u64 {
        self.made.generation
    }
}

impl Tree<'_> {
    pub(crate) fn snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        let prefix = key("");
        let rows = self.page::<Snapshot>(&prefix, &[], usize::MAX)?.into_iter();
        let mut all: Vec<_> =
            rows.map(|(key, row)| (String::from_utf8_lossy(&key[prefix.len()..]).into(), row)).collect();
        all.sort_by_key(|(_, snapshot): &(String, Snapshot)| snapshot.time);
        Ok(all)
    }
}

impl Txn<'_> {
    pub fn add_snapshot(&mut self, name: &str, root: ChunkId, time: Time, kind: SnapshotKind) -> Result<()> {
        self.put_row(&key(name), &Snapshot { root, time, kind, made: self.counters.origin() });
        self.hold(root, ChunkKind::Node, 1)
    }
}

/// `name`, with a number after it if that is `taken`.
pub(crate) fn free_name(name: &str, taken: impl Fn(&str) -> bool) -> String {
    let numbered = (2..).map(|number| format!("{name}-{number}"));
    std::iter::once(name.to_owned()).chain(numbered).find(|name| !taken(name)).unwrap_or_default()
}

impl Volume {
    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        self.tree(self.db.handle()?.snapshot(), Ino::ROOT)?.0.snapshots()
    }

    /// Keeps all that has been written so far under `name`, or with `renumber` under the next name that is free.
    pub fn take_snapshot(&self, name: &str, kind: SnapshotKind, renumber: bool) -> Result<(String, Snapshot)> {
        self.ensure_writable()?;
        self.flush_all()?;
        // A file that was just deleted still has its rows, and the snapshot would keep its data where nobody can see it.
        self.finish_unfinished()?;
        self.take_snapshot_with(&self.packing.lock(), name, kind, renumber)
    }

    /// Takes an automatic snapshot. It leaves alone what open files still have in memory, since storing that early
    /// would stall a stream and shift its chunks.
    pub fn take_automatic_snapshot(&self, name: &str) -> Result<(String, Snapshot)> {
        self.take_snapshot_with(&self.packing.lock(), name, SnapshotKind::Automatic, true)
    }

    /// `packing` keeps every chunk of the commit from being dropped until its root is held.
    pub(crate) fn take_snapshot_with(
        &self,
        packing: &MutexGuard<'_, ()>,
        name: &str,
        kind: SnapshotKind,
        renumber: bool,
    ) -> Result<(String, Snapshot)> {
        self.ensure_writable()?;
        self.ensure_room_for_metadata()?;
        let known = self.snapshots()?;
        let free = free_name(name, |name| known.iter().any(|(known, _)| known == name));
        if free != name && !renumber {
            return Err(Error::Exists);
        }
        if known.len() >= MAX_SNAPSHOTS {
            return Err(Error::TooManyLinks);
        }
        let uploading = self.last_commit()?.filter(|(_, placed)| !placed);
        let commit = self.commit_with(packing)?;
        let mut txn = self.txn()?;
        // A head is signed once the last commit is placed. If each snapshot replaced the commit that is being uploaded,
        // a busy volume on a slow link would never get one.
        if let Some((earlier, _)) = uploading
            && self.last_commit()?.is_some_and(|(_, placed)| !placed)
        {
            txn.put(layout::LAST_COMMIT, &earlier);
        }
        txn.add_snapshot(&free, commit.root, commit.time, kind)?;
        let snapshot = Snapshot { root: commit.root, time: commit.time, kind, made: txn.counters.origin() };
        txn.commit()?;
        self.db.sync()?;
        Ok((free, snapshot))
    }

    pub(crate) fn snapshot_named(&self, name: &str) -> Result<Snapshot> {
        self.tree(self.db.handle()?.live(), Ino::ROOT)?.0.get(&key(name))?.ok_or(Error::NotFound)
    }

    /// Whether the root directory has no entries.
    pub fn has_no_files(&self) -> Result<bool> {
        Ok(self.attributes(Ino::ROOT)?.inode.entries == 0)
    }

    /// A number that rises with each write to the database, by which to tell whether the volume is busy.
    pub fn write_count(&self) -> Result<u64> {
        Ok(self.db.handle()?.sequence())
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.delete_snapshot_with(self.change()?, name)
    }

    pub(crate) fn delete_snapshot_with(&self, mut txn: Txn<'_>, name: &str) -> Result<()> {
        let snapshot: Snapshot = txn.view().get(&key(name))?.ok_or(Error::NotFound)?;
        txn.delete_row(&key(name));
        self.shelves.retire(txn, name, snapshot.root)
    }

    /// Whether any file has changed since this snapshot was taken.
    pub fn has_changed_since(&self, snapshot: &Snapshot) -> bool {
        self.counters().edited >= snapshot.made.generation
    }

    /// The generation in which a file or a directory last changed. Snapshots and properties do not count.
    pub fn last_edit(&self) -> u64 {
        self.counters().edited
    }

    /// The inode number of a snapshot's root directory.
    pub fn snapshot_root(&self, name: &[u8]) -> Result<Ino> {
        let name = str::from_utf8(name).map_err(|_| Error::NotFound)?;
        self.shelves.shelve(name, self.snapshot_named(name)?.root)
    }

    pub(crate) fn snapshots_directory(&self) -> Result<Attributes> {
        let (root, snapshots) = (self.attributes(Ino::ROOT)?.inode, self.snapshots()?);
        let mut inode = NewFile::new(FileKind::Directory, 0o555, root.uid, root.gid).inode(Ino::ROOT);
        let time = snapshots.last().map_or(root.born, |(_, newest)| newest.time);
        (inode.links, inode.born, inode.accessed) = (2 + snapshots.len() as u32, root.born, time);
        inode.touch(time);
        Ok(Attributes { ino: Ino::SNAPSHOTS, inode })
    }

    /// As [`Tree::list`].
    pub(crate) fn list_snapshots(
        &self,
        (first, after): (u64, u64),
        mut visit: impl FnMut(Listed<'_>) -> Result<bool>,
    ) -> Result<()> {
        for (cookie, (name, snapshot)) in (first..).zip(self.snapshots()?).filter(|(cookie, _)| *cookie > after) {
            let ino = self.shelves.shelve(&name, snapshot.root)?;
            if !visit(Listed { name: name.as_bytes(), ino, kind: FileKind::Directory, cookie })? {
                break;
            }
        }
        Ok(())
    }
}
