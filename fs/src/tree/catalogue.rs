//! Reading the list of snapshots, which is stored in the rows of inode 0.

use super::reader::{Tree, Trees};
use crate::base::{Error, Ino, Result};
use crate::db::{Snapshot, layout};

impl Tree<'_> {
    pub(crate) fn snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        let prefix = layout::snapshot("");
        let rows = self.page::<Snapshot>(&prefix, &[], usize::MAX)?.into_iter();
        let mut all: Vec<_> =
            rows.map(|(key, row)| (String::from_utf8_lossy(&key[prefix.len()..]).into(), row)).collect();
        all.sort_by_key(|(_, snapshot): &(String, Snapshot)| snapshot.time);
        Ok(all)
    }
}

impl Trees {
    /// The snapshots with their names, oldest first.
    pub fn snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        self.tree(self.store.handle()?.snapshot(), Ino::ROOT)?.0.snapshots()
    }

    pub fn snapshot_named(&self, name: &str) -> Result<Snapshot> {
        self.tree(self.store.handle()?.live(), Ino::ROOT)?.0.get(&layout::snapshot(name))?.ok_or(Error::NotFound)
    }

    /// The inode number of a snapshot's root directory.
    pub fn snapshot_root(&self, name: &[u8]) -> Result<Ino> {
        let name = str::from_utf8(name).map_err(|_| Error::NotFound)?;
        self.snapshot_inodes.root_ino(name, self.snapshot_named(name)?.root)
    }
}
