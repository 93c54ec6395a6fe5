//! Merging the rows that belong to no file. Any writer may take a snapshot, but only the owner's tree removes one,
//! changes a property or condemns a pack.

use std::collections::BTreeMap;

use p2pfs_merge::Stamp;

use super::Merge;
use super::plan::rows_in;
use super::sides::Side;
use crate::base::record::Record;
use crate::base::{Ino, PackId, Result};
use crate::db::layout::{self, Key, Part};
use crate::db::{Blob, LastMerged, Release, Snapshot, Token, Txn};
use crate::history::{add_snapshot, free_name};

#[derive(Default)]
pub(super) struct Catalogue {
    pub added: Vec<(String, Snapshot, Stamp)>,
    pub removed: Vec<String>,
    from_owner: Vec<(Key, Option<Vec<u8>>)>,
    answers: Vec<(PackId, Token, bool)>,
}

fn stamp_of(side: &Side<'_>, name: &str) -> Result<Stamp> {
    Ok(side.stamps.get(&layout::snapshot_stamp(name.as_bytes()))?.unwrap_or_default())
}

impl Catalogue {
    pub fn new(ours: &Side<'_>, theirs: &Side<'_>, merge: &Merge<'_>) -> Result<Self> {
        // A commit without a head only removes snapshots. A head that is older may follow it, and takes back all else.
        let is_owner_s_head = merge.is_from_owner && merge.supply.is_none();
        let [own, others] = [ours, theirs].map(|side| side.rows.snapshots().map(BTreeMap::from_iter));
        let (mut own, others, mut catalogue) = (own?, others?, Self::default());
        let has = |all: &BTreeMap<String, Snapshot>, name: &str, root| all.get(name).is_some_and(|it| it.root == root);
        for (name, snapshot) in own.iter().filter(|_| merge.is_from_owner) {
            if !has(&others, name, snapshot.root) && theirs.seen.covers(stamp_of(ours, name)?) {
                catalogue.removed.push(name.clone());
            }
        }
        own.retain(|name, _| !catalogue.removed.contains(name));
        for (name, snapshot) in others.into_iter().filter(|(name, it)| !has(&own, name, it.root)) {
            let stamp = stamp_of(theirs, &name)?;
            // If the name is taken, the snapshot may be here under another already.
            let is_renamed = own.contains_key(&name) && own.values().any(|own| own.root == snapshot.root);
            if (is_owner_s_head || !ours.seen.covers(stamp)) && !is_renamed {
                catalogue.added.push((name, snapshot, stamp));
            }
        }
        for part in [Part::Xattr, Part::Condemned].into_iter().filter(|_| is_owner_s_head) {
            let [own, others] = [ours, theirs].map(|side| rows_in(&side.rows, Ino::CATALOGUE, &[part], Ino::CATALOGUE));
            let mut own = BTreeMap::from_iter(own?);
            for (key, value) in others? {
                if own.remove(&key).as_ref() != Some(&value) {
                    catalogue.from_owner.push((key, Some(value)));
                }
            }
            catalogue.from_owner.extend(own.into_keys().map(|key| (key, None)));
        }
        for (key, token) in
            theirs.rows.page::<Token>(&layout::row(Ino::CATALOGUE, Part::Condemned, &[]), &[], usize::MAX)?
        {
            let pack = PackId(layout::tail(&key)?);
            let is_released =
                theirs.rows.get(&layout::released(pack))? == Some(Release { token, machine: merge.machine.into() });
            catalogue.answers.push((pack, token, is_released));
        }
        Ok(catalogue)
    }

    pub fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty() && self.from_owner.is_empty()
    }

    /// Records that a head is merged. A commit that has no head yet makes no promises.
    pub fn note_merged(&self, txn: &mut Txn<'_>, merge: &Merge<'_>) {
        if merge.supply.is_none() {
            let (root, generation) = (merge.theirs.root, merge.theirs.origin.generation);
            txn.put(&layout::merged(merge.machine), &LastMerged { root, generation, answers: self.answers.clone() });
        }
    }

    /// `names` are those of the snapshots that exist, without the removed ones. The new names are added to them.
    pub fn apply(&self, txn: &mut Txn<'_>, names: &mut Vec<String>) -> Result<()> {
        self.removed.iter().for_each(|name| txn.delete_row(&layout::snapshot_stamp(name.as_bytes())));
        for (name, snapshot, stamp) in &self.added {
            let free = free_name(name, |name| names.iter().any(|taken| taken == name));
            add_snapshot(txn, &free, snapshot.root, snapshot.time, snapshot.kind)?;
            // Under another name it is a new snapshot of this writer's.
            if free == *name {
                txn.put_row(&layout::snapshot_stamp(name.as_bytes()), stamp);
            }
            names.push(free);
        }
        for (key, value) in &self.from_owner {
            match value {
                Some(value) if layout::parse_row(key)?.1 == Part::Condemned => txn.put_row(key, &Token::decode(value)?),
                Some(value) => txn.put_row(key, &Blob::decode(value)?),
                None => txn.delete_row(key),
            }
        }
        Ok(())
    }
}
