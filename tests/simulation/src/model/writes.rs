//! What is known of a volume that several machines write: every version of every file, and which must survive.
//!
//! Merges happen at any moment, so the model cannot say what a machine's tree is. It follows the versions instead. Each
//! has a length that no other has, so `stat` tells which one a file is, even while its bytes are out of reach.

use std::collections::{BTreeMap, BTreeSet};

use super::Contents;
use crate::network::Address;

/// The length of a version.
pub type WriteId = usize;

pub struct Write {
    pub contents: Contents,
    /// The machine that has acknowledged it, for as long as that one owes it.
    pub owed_by: Option<Address>,
    pub is_synced: bool,
    /// Somebody who had seen it may have overwritten or deleted it.
    pub is_replaced: bool,
    /// How many edits have been tried on it since the writers last agreed.
    pub edits: u32,
    /// The machine that has acknowledged deleting it, for as long as that one owes the deletion.
    pub deleted_by: Option<Address>,
}

#[derive(Default)]
pub struct Writes {
    pub all: BTreeMap<WriteId, Write>,
    /// The versions that were in the tree, each once, when the writers last agreed.
    agreed: BTreeSet<WriteId>,
    /// A copy that the owner has given up on, or an old disk, may have built on data that has been collected.
    pub has_outdated_copy: bool,
    /// A rollback, or a restore that missed something, may bring back what was deleted.
    pub may_revive: bool,
}

impl Writes {
    /// The least length from `len` on that no version has.
    pub fn free_id(&self, len: usize) -> WriteId {
        (len..).find(|id| !self.all.contains_key(id)).expect("there are only so many")
    }

    pub fn add(&mut self, contents: Contents) {
        let write = Write { contents, owed_by: None, is_synced: false, is_replaced: false, edits: 0, deleted_by: None };
        self.all.insert(write.contents.len(), write);
    }

    pub fn note_synced(&mut self, at: Address) {
        self.all.values_mut().filter(|write| write.owed_by == Some(at)).for_each(|write| write.is_synced = true);
    }

    /// Expects nothing more of a machine than it has synced.
    pub fn write_off(&mut self, at: Address) {
        for write in self.all.values_mut() {
            write.owed_by.take_if(|by| *by == at);
            write.deleted_by.take_if(|by| *by == at);
        }
    }

    pub fn is_required(&self, id: WriteId) -> bool {
        self.all.get(&id).is_some_and(|write| !write.is_replaced && (write.is_synced || write.owed_by.is_some()))
    }

    /// Checks the tree that all writers agree on, and starts afresh from it. `in_forks` is what their snapshots keep.
    pub fn agree(&mut self, tree: &[WriteId], in_forks: &[WriteId]) -> Result<(), String> {
        if let Some(lost) =
            self.all.keys().find(|&id| self.is_required(*id) && !tree.contains(id) && !in_forks.contains(id))
        {
            return Err(format!("the version of {lost} bytes is lost"));
        }
        let is_deleted = |id: &&WriteId| self.all[id].edits == 1 && self.all[id].deleted_by.is_some();
        if let Some(back) = self.agreed.iter().filter(is_deleted).find(|id| tree.contains(id) && !self.may_revive) {
            return Err(format!("the version of {back} bytes was deleted, and has come back"));
        }
        for (id, write) in &mut self.all {
            let is_there = tree.contains(id);
            (write.is_synced, write.is_replaced) = (is_there, !is_there);
            (write.owed_by, write.deleted_by, write.edits) = (None, None, 0);
        }
        self.agreed = tree.iter().copied().filter(|id| tree.iter().filter(|other| *other == id).count() == 1).collect();
        (self.has_outdated_copy, self.may_revive) = (false, false);
        Ok(())
    }
}
