//! Asking the other writers about a file lock, and merging what they wrote under theirs.

use std::sync::{Arc, Weak};
use std::time::Duration;

use p2pfs_fs::{Ino, Lock, LockPeers, Obstacle};
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Refusal, Reply, Request};
use p2pfs_proto::writers::{SharingReply, SharingRequest};
use tokio::time::{Instant, timeout};

use crate::ask;
use crate::rpc::ask::AskError;
use crate::volumes::LocalVolume;

/// A writer that has been silent for this long counts as holding no lock, and a clash becomes a conflict copy. It is
/// long enough for `p2pfs restart`, which keeps the locks.
const PATIENCE: Duration = Duration::from_secs(4);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// A merge fails if the other machine commits again meanwhile, and drops a node that was still to be copied.
const MERGE_TRIES: usize = 3;

/// What has come of asking one writer about locks.
#[derive(Clone, Copy, Default)]
pub(super) struct Asked {
    /// It did not answer the last time, so it is asked again only once it is seen to be online.
    is_silent: bool,
    /// Its count of write locks, as it last said it and as it was when its commit was last merged.
    writes: Option<u64>,
    merged_writes: Option<u64>,
}

struct OtherWriters(Weak<LocalVolume>);

impl LocalVolume {
    pub(super) fn lock_peers(self: &Arc<Self>) -> Arc<dyn LockPeers> {
        Arc::new(OtherWriters(Arc::downgrade(self)))
    }

    async fn ask_about_lock(&self, writer: NodeId, ino: Ino, lock: Lock) -> Option<Obstacle> {
        let (group, started) = (self.group, Instant::now());
        let was_silent = self.merging.asked.lock().get(&writer).is_some_and(|asked| asked.is_silent);
        if was_silent && !group.presence.is_online(writer) {
            return None;
        }
        let answer = timeout(PATIENCE, async {
            loop {
                let request = Request::Sharing(SharingRequest::Lock { volume: self.maintainer.id, ino, lock });
                let answer = ask!(group, writer, request, Reply::Sharing(SharingReply::Lock { obstacle, writes }) => (obstacle, writes));
                let has_long_been_off =
                    group.presence.standing(writer).downtime > (PATIENCE + started.elapsed()).as_secs_f64();
                match answer {
                    Err(AskError::Unreachable | AskError::Broken(_) | AskError::Refused(Refusal::Busy))
                        if !has_long_been_off =>
                    {
                        tokio::time::sleep(RETRY_AFTER).await;
                    }
                    answer => return answer.ok(),
                }
            }
        });
        let (obstacle, writes) = answer.await.ok().flatten().unzip();
        let mut all = self.merging.asked.lock();
        let asked = all.entry(writer).or_default();
        (asked.is_silent, asked.writes) = (writes.is_none(), writes);
        obstacle.flatten()
    }

    fn merge_for_lock(&self, writer: NodeId) -> anyhow::Result<()> {
        (1..MERGE_TRIES)
            .fold(self.merge_directly(writer, true), |merged, _| merged.or_else(|_| self.merge_directly(writer, true)))
    }
}

impl LockPeers for OtherWriters {
    fn obstacle(&self, ino: Ino, lock: Lock) -> Option<Obstacle> {
        let local = self.0.upgrade()?;
        let mut writers = local.lease().writers();
        writers.retain(|&writer| writer != local.group.id);
        local.merging.asked.lock().retain(|writer, _| writers.contains(writer));
        let asking = writers.iter().map(|&writer| local.ask_about_lock(writer, ino, lock));
        let obstacles = local.group.runtime.block_on(futures::future::join_all(asking));
        obstacles.into_iter().flatten().min_by_key(|obstacle| *obstacle == Obstacle::Claimed)
    }

    fn catch_up(&self) {
        let Some(local) = self.0.upgrade().filter(|local| local.fenced().is_none()) else { return };
        let all = local.merging.asked.lock().clone();
        for (&writer, asked) in
            all.iter().filter(|(_, asked)| asked.writes.is_some() && asked.writes != asked.merged_writes)
        {
            match local.merge_for_lock(writer) {
                Ok(()) => {
                    _ = local.merging.asked.lock().entry(writer).and_modify(|now| now.merged_writes = asked.writes)
                }
                Err(error) => {
                    let writer = local.group.members.name(writer);
                    tracing::warn!("{}: a lock is taken without the last changes of {writer}: {error:#}", local.name);
                }
            }
        }
        // The last holder may have gone off since, and left its changes with the holders.
        if local.unmerged_heads().iter().any(|head| all.get(&head.epoch.owner).is_some_and(|asked| asked.is_silent)) {
            local.merge_heads(true);
        }
    }
}
