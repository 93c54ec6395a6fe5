//! The record of which packs have been deleted, which keeps a peer that was offline from bringing them back.

use p2pfs_fs::db::{Batch, go_on};
use p2pfs_fs::record::Record;
use p2pfs_fs::{PackId, Time, records};
use p2pfs_proto::identity::VolumeId;
use serde::{Deserialize, Serialize};

use super::database::Ledgers;
use crate::env;

/// Tombstones are kept this long. A holder that was offline for longer brings back fragments that only waste space.
const KEPT_SECONDS: i64 = 400 * 86_400;

#[derive(Serialize, Deserialize)]
struct Buried(Time);

records!(Buried => "a buried pack");

/// Tombstones have a key prefix of their own, so erasing a ledger leaves them.
fn key(volume: VolumeId, pack: &[u8]) -> Vec<u8> {
    [&volume.0[..], b"t", pack].concat()
}

impl Ledgers {
    pub fn is_buried(&self, volume: VolumeId, pack: PackId) -> bool {
        self.db.handle().is_ok_and(|db| db.live().bytes(&key(volume, &pack.0)).is_ok_and(|row| row.is_some()))
    }

    /// Records that these packs are deleted. The caller syncs the database.
    pub fn add_tombstones(&self, volume: VolumeId, packs: &[PackId]) -> p2pfs_fs::Result<()> {
        let mut batch = Batch::default();
        packs.iter().for_each(|pack| batch.put(key(volume, &pack.0), Buried(env::wall_time()).encode()));
        self.db.write(batch)
    }

    pub fn forget_old_tombstones(&self, volume: VolumeId) {
        if let Err(error) = self.forget_tombstones(volume, KEPT_SECONDS) {
            tracing::warn!("cannot forget old tombstones: {error}");
        }
    }

    /// Forgets the tombstones of at least this age in seconds. A new epoch forgets all, because its owner may need
    /// packs that a stale owner deleted.
    pub fn forget_tombstones(&self, volume: VolumeId, age: i64) -> p2pfs_fs::Result<()> {
        let (mut batch, now) = (Batch::default(), env::wall_time().seconds);
        self.db.handle()?.live().scan(&key(volume, &[]), &[], |key, value| {
            if now.saturating_sub(Buried::decode(value)?.0.seconds).max(0) >= age {
                batch.delete(key);
            }
            Ok(go_on(true))
        })?;
        if batch.is_empty() { Ok(()) } else { self.db.write(batch).and_then(|()| self.db.sync()) }
    }
}
