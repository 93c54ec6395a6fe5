//! Following a volume that another machine owns: watching for its heads, and showing each once it is all here.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::sync::Notify;

use super::Owned;
use super::restore::fetch_metadata;
use crate::ask;
use crate::head::Head;
use crate::identity::Signed;
use crate::node::blocking;
use crate::wire::{Reply, Request};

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
        if newest.as_ref().is_none_or(|newest| head.place() > newest.place()) {
            *newest = Some(head.clone());
            self.arrived.notify_one();
        }
    }

    pub fn awaited(&self) -> Option<Signed<Head>> {
        self.newest.lock().clone()
    }
}

impl Owned {
    pub(super) async fn keep_following(self: Arc<Self>) {
        let (mut tries, mut damaged) = (0, HashSet::new());
        while !self.is_retired() {
            let _ = tokio::time::timeout(POLL, self.following.arrived.notified()).await;
            let _ = tokio::time::timeout(POLL, self.ask_for_head()).await;
            let Some(head) = self.following.awaited() else { continue };
            let keeper = self.keeper.clone();
            let surveyed =
                tokio::time::timeout(POLL, tokio::spawn(async move { keeper.survey_all(false).await })).await;
            let fetched = fetch_metadata(&self.keeper, &self.volume, &mut damaged, |_, _| Ok(())).await;
            tries += 1;
            if (surveyed.is_ok() && matches!(fetched, Ok(None))) || tries > PATIENT_TRIES {
                let owned = self.clone();
                match blocking(move || owned.show(head)).await {
                    Ok(()) => tries = 0,
                    Err(error) if tries == PATIENT_TRIES + 1 => {
                        tracing::warn!("{}: cannot show the newest state yet: {error:#}", self.name)
                    }
                    Err(_) => {}
                }
            }
        }
    }

    async fn ask_for_head(self: &Arc<Self>) {
        let (node, volume) = (self.keeper.node, self.keeper.id);
        let holders = self.keeper.ledger.holders().into_iter().map(|(holder, _)| holder);
        let Some(peer) = holders.filter(|&holder| node.presence.is_online(holder)).choose(&mut rand::rng()) else {
            return;
        };
        if let Ok(survey) =
            ask!(node, peer, Request::Survey { volume, ledger: None, recount: false }, Reply::Survey(survey) => survey)
        {
            let owned = self.clone();
            blocking(move || owned.heed(survey.lease.as_ref(), survey.head.as_slice())).await;
        }
    }

    fn show(&self, head: Signed<Head>) -> Result<()> {
        if self.head().is_none_or(|shown| head.place() >= shown.place()) {
            let changed = self.volume.follow(head.root)?;
            changed.into_iter().chain([p2pfs_fs::Ino::SNAPSHOTS]).for_each(|ino| self.drop_pages(ino));
            self.volume.sync()?;
            self.publish(|published| published.head = Some(head.clone()))?;
        }
        self.following.newest.lock().take_if(|newest| *newest == head);
        self.collection_due.notify_one();
        Ok(())
    }

    /// Drops from the index the packs that the owner has collected, and looks for any that it lacks.
    pub(super) fn keep_index_current(&self) -> Result<()> {
        let shown = self.head().map_or(0, |head| head.origin.generation);
        for pack in self.volume.known_packs()? {
            if self.keeper.ledger.pack(pack).is_none_or(|pack| pack.holdings.is_empty()) {
                self.volume.forget_pack(pack, shown)?;
            }
        }
        Ok(self.index_stray_packs()?)
    }
}
