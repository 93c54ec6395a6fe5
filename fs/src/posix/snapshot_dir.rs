//! The directory `.snapshots`. It has no rows, and is made up from the list of snapshots when it is read.

use super::Files;
use super::attributes::Attributes;
use super::names::NewFile;
use crate::base::{Ino, Result};
use crate::db::FileKind;
use crate::tree::Listed;

pub(crate) const SNAPSHOTS_NAME: &[u8] = b".snapshots";

impl Files {
    pub(super) fn snapshots_directory(&self) -> Result<Attributes> {
        let (root, snapshots) = (self.attributes(Ino::ROOT)?.inode, self.trees.snapshots()?);
        let mut inode = NewFile::new(FileKind::Directory, 0o555, root.uid, root.gid).inode(Ino::ROOT);
        let time = snapshots.last().map_or(root.born, |(_, newest)| newest.time);
        (inode.links, inode.born, inode.accessed) = (2 + snapshots.len() as u32, root.born, time);
        inode.touch(time);
        Ok(Attributes { ino: Ino::SNAPSHOTS, inode })
    }

    /// Lists the snapshots, with cookies as in `Tree::list`.
    pub(super) fn list_snapshots(
        &self,
        (first, after): (u64, u64),
        mut visit: impl FnMut(Listed<'_>) -> Result<bool>,
    ) -> Result<()> {
        for (cookie, (name, snapshot)) in (first..).zip(self.trees.snapshots()?).filter(|(cookie, _)| *cookie > after) {
            let ino = self.snapshot_inodes.root_ino(&name, snapshot.root)?;
            if !visit(Listed { name: name.as_bytes(), ino, kind: FileKind::Directory, cookie })? {
                break;
            }
        }
        Ok(())
    }

    /// The directories and names under which the kernel has files of deleted snapshots. Unless it is told to drop
    /// those, it keeps the files long after they are closed.
    pub fn lingering_names(&self) -> Vec<(Ino, Vec<u8>)> {
        let held = self.snapshot_inodes.held_in_deleted();
        let mut names = Vec::new();
        for &dir in &held {
            // Most of them are not directories, so errors are ignored.
            let _ = self.list(dir, 2, |entry| {
                names.extend(held.contains(&entry.ino).then(|| (dir, entry.name.to_vec())));
                Ok(true)
            });
        }
        names
    }
}
