//! Settings that belong to a volume and travel with it, such as its schedule of snapshots.
//!
//! They are extended attributes of inode 0. No name leads to that inode, so programs cannot see them, and a build that
//! knows nothing of them loads and commits them like any other attribute.

use super::Volume;
use crate::base::{Ino, Result};
use crate::db::Blob;
use crate::db::layout::{self, Part};

fn key(name: &str) -> layout::Key {
    layout::row(Ino::CATALOGUE, Part::Xattr, name.as_bytes())
}

impl Volume {
    pub fn property(&self, name: &str) -> Result<Option<String>> {
        let value = self.trees.tree(self.store.handle()?.live(), Ino::ROOT)?.0.get(&key(name))?;
        Ok(value.map(|Blob(value)| String::from_utf8_lossy(&value).into()))
    }

    /// Sets a property or removes it, and returns whether that changed anything.
    pub fn set_property(&self, name: &str, value: Option<&str>) -> Result<bool> {
        if self.property(name)?.as_deref() == value {
            return Ok(false);
        }
        let mut txn = self.store.change()?;
        match value {
            Some(value) => txn.put_row(&key(name), &Blob(value.into())),
            None => txn.delete_row(&key(name)),
        }
        txn.commit().map(|()| true)
    }
}
