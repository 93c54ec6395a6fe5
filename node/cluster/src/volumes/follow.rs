//! Following a volume that another machine owns: watching for its heads, and showing each once it is all here.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use p2pfs_fs::PackId;
use p2pfs_proto::head::Head;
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

impl Following {
    pub fn offer(&self, head: &Signed<Head>) {
        let mut newest = self.newest.lock();
        if newest.as_ref().is_none_or(|newest| head.position() > newest.position()) {
            *newest = Some(head.clone());
            self.arrived.notify_one();
        }
    }

    pub fn awaited(&self) -> Option<Signed<Head>> {
        self.newest.lock().clone()
    }
}

impl LocalVolume {
    pub(crate) async fn keep_following(self: Arc<Self>, mut job: Job) {
        let (mut tries, mut damaged) = (0, HashSet::new());
        while !self.is_retired() {
            let _ = job.wait(tokio::time::timeout(POLL, self.following.arrived.notified())).await;
            let _ = tokio::time::timeout(POLL, self.ask_for_head()).await;
            let Some(head) = self.following.awaited() else {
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
        if let Ok(survey) =
            ask!(group, peer, Request::Survey { volume, ledger: None, recount: false }, Reply::Survey(survey) => survey)
        {
            let local = self.clone();
            blocking(move || local.heed(survey.lease.as_ref(), survey.head.as_slice())).await;
        }
    }

    fn show(&self, head: Signed<Head>) -> Result<()> {
        if self.head().is_none_or(|shown| head.position() >= shown.position()) {
            let no_restart = self.hold_off_restart();
            let mut changed = self.volume.follow(head.root)?;
            changed.push(p2pfs_fs::Ino::SNAPSHOTS);
            self.invalidate(&[], &changed);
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
