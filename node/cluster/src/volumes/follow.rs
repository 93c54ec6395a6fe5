//! Following a volume that another machine owns: watching for its heads, and showing each once it is all here.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use p2pfs_fs::PackId;
use p2pfs_proto::head::Head;
use p2pfs_proto::head::Position;
use p2pfs_proto::identity::Signed;
use p2pfs_proto::wire::{Reply, Request};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::LocalVolume;
use super::restore::fetch_metadata;
use crate::env::blocking;
use crate::jobs::Job;
use crate::{ask, env};

/// How often one holder is asked for the newest head, and how long a slow one may hold a step up.
const POLL: Duration = Duration::from_secs(1);
/// How many times a head waits for metadata packs that its tree may not need.
const PATIENT_TRIES: u32 = 2;

/// The newest head that has been heard of, until it is shown.
#[derive(Default)]
pub struct Following {
    newest: Mutex<Option<Signed<Head>>>,
    arrived: Notify,
}

/// The owner of a shared volume may be off, so a follower shows whichever writer's head has merged most.
fn rank(head: &Head) -> (u64, Position) {
    (head.progress(), head.position())
}

impl Following {
    fn offer(&self, head: &Signed<Head>) {
        let mut newest = self.newest.lock();
        if newest.as_ref().is_none_or(|newest| rank(head) > rank(newest)) {
            *newest = Some(head.clone());
            self.arrived.notify_one();
        }
    }

    pub fn awaited(&self) -> Option<Signed<Head>> {
        self.newest.lock().clone()
    }
}

impl LocalVolume {
    pub(crate) fn offer_for_following(&self, head: &Signed<Head>) {
        let own = self.published();
        let is_current =
            head.writer().map_or(!head.fork && head.epoch >= own.epoch, |writer| own.lease.lists_writer(writer));
        let is_newer = own.head.as_ref().is_none_or(|shown| (rank(head), head.hash()) > (rank(shown), shown.hash()));
        if is_current && is_newer && !self.is_former_reader() && head.is_valid() {
            self.following.offer(head);
        }
    }

    pub(crate) async fn keep_following(self: Arc<Self>, mut job: Job) {
        self.volume.let_kernel_cache();
        let (mut tries, mut damaged, mut key_changes) = (0, HashSet::new(), 0);
        while !self.is_retired() {
            // A pack that was sealed with a newer key has passed for damaged.
            if std::mem::replace(&mut key_changes, self.lease().key_changes()) != key_changes {
                damaged.clear();
            }
            let _ = job.wait(tokio::time::timeout(POLL, self.following.arrived.notified())).await;
            let _ = tokio::time::timeout(POLL, self.ask_for_head()).await;
            let Some(head) = self.following.awaited().filter(|_| !self.is_former_reader()) else {
                self.look_for_snapshot_nodes(&mut damaged).await;
                continue;
            };
            let maintainer = self.maintainer.clone();
            let surveyed =
                tokio::time::timeout(POLL, tokio::spawn(async move { maintainer.survey_all(false).await })).await;
            let fetched = fetch_metadata(&self.maintainer, &self.volume, &mut damaged, |_, _| Ok(())).await;
            tries += 1;
            if (surveyed.is_ok() && matches!(fetched, Ok(None))) || tries > PATIENT_TRIES {
                let local = self.clone();
                match blocking(move || local.show(head)).await {
                    Ok(()) => {
                        tries = 0;
                        job.record(None);
                    }
                    Err(error) if tries > PATIENT_TRIES => {
                        job.record(Some(format!("{}: cannot show the newest state yet: {error:#}", self.name)));
                    }
                    Err(_) => {}
                }
            }
        }
    }

    /// Waits briefly until the newest head that has been heard of is shown. What only an older one needs may have been
    /// collected, and would pass for lost.
    pub(crate) async fn catch_up(&self) {
        let deadline = Instant::now() + self.group.settings().answer_timeout();
        while self.following.awaited().is_some() && Instant::now() < deadline {
            tokio::time::sleep(POLL / 20).await;
        }
    }

    /// A head may have been shown without a metadata pack that only its snapshots need.
    async fn look_for_snapshot_nodes(&self, damaged: &mut HashSet<PackId>) {
        if self.volume.backlog().lost_chunks > 0 && self.volume.has_unread_trees() == Ok(true) {
            // What cannot be fetched shows in `status`, and is tried again at the next poll.
            let _ = fetch_metadata(&self.maintainer, &self.volume, damaged, |_, _| Ok(())).await;
        }
    }

    async fn ask_for_head(self: &Arc<Self>) {
        let (group, volume) = (self.group, self.maintainer.id);
        let holders = self.maintainer.ledger.holders().into_iter().map(|(holder, _)| holder);
        let Some(peer) = holders.filter(|&holder| group.presence.is_online(holder)).choose(&mut env::rng()) else {
            return;
        };
        if self.is_shared() {
            // Only a whole survey brings the writers' heads.
            let maintainer = self.maintainer.clone();
            return drop(tokio::spawn(async move { maintainer.bring_up_to_date(peer, true, false).await }).await);
        }
        if let Ok(survey) =
            ask!(group, peer, Request::Survey { volume, ledger: None, recount: false }, Reply::Survey(survey) => survey)
        {
            let local = self.clone();
            blocking(move || local.heed(survey.lease.as_ref(), survey.head.as_slice())).await;
        }
    }

    fn show(&self, head: Signed<Head>) -> Result<()> {
        if self.head().is_none_or(|shown| rank(&head) >= rank(&shown)) {
            let no_restart = self.hold_off_restart();
            self.volume.follow_and_tell(head.root, |names, inodes| self.invalidate(names, inodes))?;
            self.invalidate(&[], &[p2pfs_fs::Ino::SNAPSHOTS]);
            drop(no_restart);
            self.volume.sync()?;
            self.publish(|published| published.head = Some(head.clone()))?;
        }
        self.following.newest.lock().take_if(|newest| *newest == head);
        self.collection_due.notify_one();
        Ok(())
    }

    /// Counts what the snapshots need, looks for any packs that the index lacks, and drops from it those that the owner
    /// has collected.
    pub(crate) fn keep_index_current(&self) -> Result<()> {
        let counted = self.volume.count_followed_snapshots();
        self.index_stray_packs()?;
        counted?;
        let shown = self.head().map_or(0, |head| head.origin.generation);
        for pack in self.volume.known_packs()? {
            if self.maintainer.ledger.pack(pack).is_none_or(|pack| pack.holdings.is_empty()) {
                self.volume.forget_pack(pack, shown)?;
            }
        }
        Ok(())
    }
}
