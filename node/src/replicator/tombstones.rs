//! Tombstones: the owner's word that packs are collected, and the memory of it that keeps them from coming back.

use p2pfs_fs::db::{Batch, Db, go_on};
use p2pfs_fs::record::Record;
use p2pfs_fs::{PackId, Time, records};
use serde::{Deserialize, Serialize};

use crate::head::Epoch;
use crate::identity::{Signed, Statement, VolumeId};
use crate::node::Node;
use crate::wire::Refusal;

pub const MAX_BURIED: usize = 1024;
/// A holder that was away for longer brings back fragments that only take space.
const KEPT_SECONDS: i64 = 400 * 86_400;

/// A pack's id is never used again, so anyone may pass this on, at any time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tombstone {
    pub volume: VolumeId,
    pub epoch: Epoch,
    pub packs: Vec<PackId>,
}

impl Statement for Tombstone {
    const CONTEXT: &'static str = "p2pfs tombstone";

    fn signer(&self) -> [u8; 32] {
        self.volume.0
    }

    fn is_sound(&self) -> bool {
        self.packs.len() <= MAX_BURIED
    }
}

#[derive(Serialize, Deserialize)]
struct Buried(Time);

records!(Tombstone => "a tombstone", Buried => "a buried pack");

/// In the ledgers' database, where erasing a ledger leaves them.
fn key(volume: VolumeId, pack: &[u8]) -> Vec<u8> {
    [&volume.0[..], b"t", pack].concat()
}

pub fn has(ledgers: &Db, volume: VolumeId, pack: PackId) -> bool {
    ledgers.handle().is_ok_and(|db| db.live().bytes(&key(volume, &pack.0)).is_ok_and(|row| row.is_some()))
}

impl Node {
    pub fn is_buried(&self, volume: VolumeId, pack: PackId) -> bool {
        has(&self.ledgers, volume, pack)
    }

    /// Remembers that these packs are collected, on disk on return, and takes them out of the volume's ledger.
    pub fn note_buried(&self, volume: VolumeId, packs: &[PackId]) -> p2pfs_fs::Result<()> {
        let mut batch = Batch::default();
        packs.iter().for_each(|pack| batch.put(key(volume, &pack.0), Buried(Time::now()).encode()));
        self.ledgers.write(batch)?;
        if let Some(keeper) = self.keeper(volume) {
            packs.iter().try_for_each(|&pack| keeper.ledger.remove(pack))?;
            keeper.changed();
        }
        self.ledgers.sync()
    }

    pub fn obey_tombstone(&self, tombstone: &Signed<Tombstone>) -> Result<(), Refusal> {
        let volume = tombstone.volume;
        if !tombstone.is_valid() {
            return Err(Refusal::Invalid);
        }
        let own = self.owned(volume).map(|owned| owned.lease().epoch);
        if self.leases.newest_epoch(volume).max(own) > Some(tombstone.epoch) {
            return Err(Refusal::Superseded);
        }
        // Remembering only what it has heard of bounds what a member can make it store.
        let (keeper, mut packs) = (self.keeper(volume), tombstone.packs.clone());
        let listed = |pack| keeper.as_ref().is_some_and(|keeper| keeper.ledger.pack(pack).is_some());
        packs.retain(|&pack| listed(pack) || self.store.name(volume, pack).is_some());
        if !packs.is_empty() {
            // On a full disk this may fail, and deleting is what makes room.
            self.note_buried(volume, &packs).unwrap_or_else(|error| tracing::warn!("cannot keep a tombstone: {error}"));
        }
        packs.into_iter().filter_map(|pack| self.store.name(volume, pack)).try_for_each(|name| self.store.remove(name))
    }

    pub fn forget_old_tombstones(&self, volume: VolumeId) {
        if let Err(error) = self.forget_tombstones(volume, KEPT_SECONDS) {
            tracing::warn!("cannot forget old tombstones: {error}");
        }
    }

    /// Forgets those of at least this age in seconds. A new epoch forgets all: its owner may need what a stale one buried.
    pub fn forget_tombstones(&self, volume: VolumeId, age: i64) -> p2pfs_fs::Result<()> {
        let (mut batch, now) = (Batch::default(), Time::now().seconds);
        self.ledgers.handle()?.live().scan(&key(volume, &[]), &[], |key, value| {
            if now.saturating_sub(Buried::decode(value)?.0.seconds).max(0) >= age {
                batch.delete(key);
            }
            Ok(go_on(true))
        })?;
        if batch.is_empty() { Ok(()) } else { self.ledgers.write(batch).and_then(|()| self.ledgers.sync()) }
    }
}
