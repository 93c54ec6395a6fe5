//! The newest lease and the newest heads of each volume that this node has been told of.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use p2pfs_fs::{Time, disk, record_with_extension};
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{Hash, NodeId, Signed, VolumeId};
use p2pfs_proto::sharing::Access;
use p2pfs_proto::wire::Refusal;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{env, state};

/// This limit keeps one member from crowding out the others.
const MAX_VOLUMES_FROM_ONE_MEMBER: usize = 256;
/// Older heads serve a restore that cannot reach the newest one's packs.
const RECENT_HEADS: usize = 8;
/// This many forks, and last heads of other epochs and writers, are kept too. Each may be the only record of some
/// changes.
const OTHER_HEADS: usize = 16;
/// The last heads of this many of a writer's starts are kept. One that is put back from a backup finds its later changes
/// there.
const HEADS_OF_A_WRITER: usize = 3;
const YEAR: i64 = 365 * 86_400;
/// A wrong clock must not expire a lease, so this node must also have run this long without hearing a renewal.
const WAITED_AT_LEAST: Duration = Duration::from_secs(90 * 86_400);
const SAVED_EVERY: Duration = Duration::from_secs(6 * 3600);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Kept {
    lease: Signed<Lease>,
    /// Newest first.
    heads: Vec<Signed<Head>>,
    forks: Vec<Signed<Head>>,
    /// Who first told us of the volume.
    from: NodeId,
    renewed: Time,
    waited: Duration,
    /// The heads of a shared volume's writers, newest first for each.
    #[serde(skip)]
    writers: Option<Vec<Signed<Head>>>,
}

record_with_extension!(Kept => "a volume's lease and heads", writers);

impl Kept {
    fn all_heads(&self) -> impl Iterator<Item = &Signed<Head>> {
        self.heads.iter().chain(&self.forks).chain(self.writers.iter().flatten())
    }

    fn add_writer_s_head(&mut self, from: NodeId, writer: NodeId, head: Signed<Head>) {
        // Other holders may still pass on what they accepted from a writer before it was told to leave.
        if !(self.lease.lists_writer(writer)
            || (self.lease.access_of(writer) == Some(Access::Leaving) && from != writer))
        {
            return;
        }
        let list = self.writers.get_or_insert_default();
        if list.iter().all(|known| known.epoch != head.epoch || known.sequence < head.sequence) {
            // The volume is in use, even if its owner is gone.
            (self.renewed, self.waited) = (env::wall_time(), Duration::ZERO);
        }
        list.push(head);
        list.sort_by_key(|head| std::cmp::Reverse((head.position(), head.hash())));
        let mut starts = HashSet::new();
        list.retain(|head| {
            head.epoch.owner != writer || (starts.len() < HEADS_OF_A_WRITER && starts.insert(head.origin.writer))
        });
    }

    fn add_head(&mut self, from: NodeId, head: Signed<Head>) {
        if let Some(writer) = head.writer() {
            return self.add_writer_s_head(from, writer, head);
        }
        let (list, recent) = if head.fork { (&mut self.forks, 0) } else { (&mut self.heads, RECENT_HEADS) };
        list.push(head);
        list.sort_by_key(|head| std::cmp::Reverse((head.position(), head.hash())));
        list.dedup();
        let (mut place, mut lines) = (0, HashSet::new());
        list.retain(|head| {
            place += 1;
            lines.insert((head.epoch.counter, head.origin.writer)) || place <= recent
        });
        // An owner is a new writer after each start, and its own past must not crowd out an earlier epoch's last head.
        while list.len() > recent + OTHER_HEADS {
            let follows_own = (recent.max(1)..list.len()).rfind(|&place| list[place].epoch == list[place - 1].epoch);
            list.remove(follows_own.unwrap_or(list.len() - 1));
        }
    }

    /// The forks, the last head of each earlier epoch, and the writers' heads.
    fn others(&self) -> impl Iterator<Item = &Signed<Head>> {
        let ends = self.heads.windows(2).filter(|pair| pair[0].epoch != pair[1].epoch).map(|pair| &pair[1]);
        ends.chain(&self.forks).chain(self.writers.iter().flatten())
    }

    fn has_expired(&self, now: Time) -> bool {
        now.seconds.saturating_sub(self.renewed.seconds) > YEAR && self.waited > WAITED_AT_LEAST
    }
}

pub struct Leases {
    dir: PathBuf,
    kept: Mutex<HashMap<VolumeId, Kept>>,
    /// Held while saving. It has the running time that is not yet added to the leases.
    editing: Mutex<Duration>,
}

impl Leases {
    pub fn open(dir: PathBuf) -> Result<Self> {
        let mut kept = HashMap::new();
        for (volume, path) in state::entries::<VolumeId>(&dir).with_context(|| format!("cannot read {dir:?}"))? {
            kept.extend(state::load_or_forget::<Kept>(&path)?.map(|one| (volume, one)));
        }
        Ok(Self { dir, kept: Mutex::new(kept), editing: Mutex::default() })
    }

    pub fn volumes(&self) -> Vec<VolumeId> {
        self.kept.lock().keys().copied().collect()
    }

    pub fn lease(&self, volume: VolumeId) -> Option<Signed<Lease>> {
        Some(self.kept.lock().get(&volume)?.lease.clone())
    }

    pub fn is_shared(&self, volume: VolumeId) -> bool {
        self.kept.lock().get(&volume).is_some_and(|kept| kept.lease.sharing.is_some())
    }

    pub fn head(&self, volume: VolumeId) -> Option<Signed<Head>> {
        self.kept.lock().get(&volume)?.heads.first().cloned()
    }

    pub fn heads(&self, volume: VolumeId) -> Vec<Signed<Head>> {
        self.kept.lock().get(&volume).map(|kept| kept.all_heads().cloned().collect()).unwrap_or_default()
    }

    pub fn other_heads(&self, volume: VolumeId) -> Vec<Hash> {
        self.kept.lock().get(&volume).map(|kept| kept.others().map(Signed::hash).collect()).unwrap_or_default()
    }

    /// The leases of the volumes that are shared with a node.
    pub fn that_list(&self, node: NodeId) -> Vec<Signed<Lease>> {
        let leases = self.kept.lock().values().map(|kept| kept.lease.clone()).collect::<Vec<_>>().into_iter();
        leases.filter(|lease| !lease.deleted && lease.access_of(node).is_some()).collect()
    }

    pub fn newest_epoch(&self, volume: VolumeId) -> Option<Epoch> {
        self.lease(volume).map(|lease| lease.epoch).max(self.head(volume).map(|head| head.epoch))
    }

    /// Durably stores whichever of the lease and the head is new, and returns whether the lease was.
    pub fn take(&self, from: NodeId, lease: Signed<Lease>, head: Option<Signed<Head>>) -> Result<bool, Refusal> {
        let volume = lease.volume;
        let known =
            |kept: &Kept| kept.lease == lease && head.iter().all(|head| kept.all_heads().any(|known| known == head));
        if self.kept.lock().get(&volume).is_some_and(known) {
            return Ok(false);
        }
        if !lease.is_valid() || head.iter().any(|head| head.volume != volume || !head.is_valid()) {
            return Err(Refusal::Invalid);
        }
        let _editing = self.editing.lock();
        let before = self.kept.lock().get(&volume).cloned();
        let count = || self.kept.lock().values().filter(|kept| kept.from == from).count();
        if before.is_none() && count() >= MAX_VOLUMES_FROM_ONE_MEMBER {
            return Err(Refusal::Full);
        }
        let renewed = before.as_ref().is_none_or(|before| lease.position() > before.lease.position());
        let mut kept = match before.clone() {
            Some(before) if !renewed => before,
            Some(before) => Kept { lease, renewed: env::wall_time(), waited: Duration::ZERO, ..before },
            None => {
                let (heads, forks, writers, waited) = Default::default();
                Kept { lease, heads, forks, from, renewed: env::wall_time(), waited, writers }
            }
        };
        head.into_iter().for_each(|head| kept.add_head(from, head));
        if kept.lease.deleted {
            (kept.heads, kept.forks, kept.writers) = Default::default();
        }
        if kept.lease.sharing.is_some() {
            kept.writers.get_or_insert_default().retain(|head| kept.lease.access_of(head.epoch.owner).is_some());
        }
        if before.as_ref() != Some(&kept) {
            self.save(volume, kept)?;
        }
        Ok(renewed)
    }

    fn save(&self, volume: VolumeId, kept: Kept) -> Result<(), Refusal> {
        let saved = disk::create_durably(&self.dir).map_err(anyhow::Error::from);
        saved.and_then(|()| state::save(&self.dir.join(volume.to_string()), &kept)).map_err(|error| {
            tracing::warn!("{error:#}");
            Refusal::Disk
        })?;
        self.kept.lock().insert(volume, kept);
        Ok(())
    }

    /// Notes that this node has run for so long among peers that could have passed on a renewal.
    pub fn wait(&self, time: Duration) {
        let mut unsaved = self.editing.lock();
        *unsaved += time;
        if *unsaved >= SAVED_EVERY {
            let (waited, all) = (std::mem::take(&mut *unsaved), self.kept.lock().clone());
            for (volume, kept) in all {
                // A failure is logged, and only makes the lease last longer.
                let _ = self.save(volume, Kept { waited: kept.waited + waited, ..kept });
            }
        }
    }

    /// The volumes whose fragments may go if their space is needed, longest unrenewed first.
    pub fn expired(&self, now: Time) -> Vec<VolumeId> {
        let kept = self.kept.lock();
        let mut expired: Vec<_> = kept.iter().filter(|(_, kept)| kept.has_expired(now)).collect();
        expired.sort_by_key(|(_, kept)| kept.renewed);
        expired.into_iter().map(|(volume, _)| *volume).collect()
    }
}

#[cfg(test)]
mod tests {
    use p2pfs_fs::{ChunkId, Secret};

    use super::*;
    use p2pfs_proto::identity::VolumeKey;

    const OWNER: NodeId = NodeId([1; 32]);

    fn lease(key: &VolumeKey, counter: u64, sequence: u64) -> Signed<Lease> {
        let epoch = Epoch { counter, owner: OWNER };
        key.sign(Lease {
            volume: key.id(),
            epoch,
            sequence,
            issued: Time::default(),
            stewards: Vec::new(),
            base: None,
            deleted: false,
            sharing: None,
        })
    }

    fn head(key: &VolumeKey, counter: u64, sequence: u64) -> Signed<Head> {
        let (epoch, root, time) = (Epoch { counter, owner: OWNER }, ChunkId::default(), Time::default());
        key.sign(Head {
            volume: key.id(),
            epoch,
            sequence,
            parents: Vec::new(),
            root,
            time,
            origin: Default::default(),
            fork: false,
            fixed_code: None,
            shared: None,
        })
    }

    #[test]
    fn old_news_displaces_nothing_and_each_epoch_s_last_head_stays() {
        let (dir, key) = (tempfile::tempdir().unwrap(), VolumeKey::of(&Secret::generate()));
        let leases = Leases::open(dir.path().into()).unwrap();
        for (counter, sequence) in (0..20).map(|sequence| (2, sequence)).chain([(1, 5), (1, 4), (2, 3)]) {
            leases.take(OWNER, lease(&key, counter, 0), Some(head(&key, counter, sequence))).unwrap();
        }
        let leases = Leases::open(dir.path().into()).unwrap();
        let kept: Vec<_> = leases.heads(key.id()).iter().map(|head| (head.epoch.counter, head.sequence)).collect();
        assert_eq!(kept, (12..20).rev().map(|sequence| (2, sequence)).chain([(1, 5)]).collect::<Vec<_>>());
        assert_eq!(leases.lease(key.id()).unwrap().epoch.counter, 2);
    }

    #[test]
    fn a_lease_or_head_that_another_key_signed_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let (key, forger) = (VolumeKey::of(&Secret::generate()), VolumeKey::of(&Secret::generate()));
        let leases = Leases::open(dir.path().into()).unwrap();
        assert_eq!(leases.take(OWNER, forger.sign((*lease(&key, 9, 0)).clone()), None), Err(Refusal::Invalid));
        let forged = forger.sign((*head(&key, 9, 0)).clone());
        assert_eq!(leases.take(OWNER, lease(&key, 1, 0), Some(forged)), Err(Refusal::Invalid));
        assert!(leases.volumes().is_empty());
    }

    #[test]
    fn a_lease_expires_after_a_year_unrenewed_but_not_by_a_clock_s_jump() {
        let (dir, key) = (tempfile::tempdir().unwrap(), VolumeKey::of(&Secret::generate()));
        let leases = Leases::open(dir.path().into()).unwrap();
        leases.take(OWNER, lease(&key, 1, 0), None).unwrap();
        let in_days = |days: i64| Time { seconds: env::wall_time().seconds + days * 86_400, nanos: 0 };
        assert!(leases.expired(in_days(5000)).is_empty());
        leases.wait(WAITED_AT_LEAST * 2);
        assert!(leases.expired(in_days(364)).is_empty());
        assert_eq!(leases.expired(in_days(366)), [key.id()]);
        leases.take(OWNER, lease(&key, 1, 1), None).unwrap();
        assert!(leases.expired(in_days(366)).is_empty());
    }
}
