//! Verifying with the holders that they have their fragments. This comes before a local copy or an old pack is deleted,
//! and before `sync` or `check` reports success.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use p2pfs_fs::PackId;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Reply, Request};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use super::maintainer::Maintainer;
use crate::ledger::contracts::{ContractState, Holding, distinct};
use crate::{ask, env};

const CONFIRMED_AT_ONCE: usize = 4;
/// Eviction takes a pack's chunks in several steps, and one confirmation serves those that follow within this time.
const FRESH: Duration = Duration::from_secs(5);
/// The fragments of each holder whose files a spot check opens.
const SPOT_CHECKED: usize = 16;

/// The packs that were confirmed within [`FRESH`].
#[derive(Default)]
pub struct Confirmations(Mutex<HashMap<PackId, Instant>>);

impl Maintainer {
    /// Those of `packs` that can be rebuilt from fragments whose holders have just verified them on their disks.
    ///
    /// Every holder that is online is asked, and one that fails stops counting. So the caller should judge the pack
    /// again.
    pub async fn confirm(&self, packs: Vec<PackId>) -> Vec<PackId> {
        self.confirmations.0.lock().retain(|_, at| at.elapsed() < FRESH);
        let confirm = |pack| async move {
            let known = self.confirmations.0.lock().contains_key(&pack);
            let confirmed = known || self.audit_pack(pack).await;
            if confirmed && !known {
                self.confirmations.0.lock().insert(pack, Instant::now());
            }
            confirmed.then_some(pack)
        };
        let confirmed = futures::stream::iter(packs).map(confirm).buffer_unordered(CONFIRMED_AT_ONCE);
        confirmed.filter_map(std::future::ready).collect().await
    }

    /// Makes the next confirmation of any pack ask its holders again.
    pub fn forget_confirmations(&self) {
        self.confirmations.0.lock().clear();
    }

    async fn audit_pack(&self, id: PackId) -> bool {
        let (Some(pack), Ok(header)) = (self.ledger.pack(id), self.ledger.header(id)) else { return false };
        let mut holdings = self.estimates().lasting(&pack, ContractState::Stored);
        holdings.retain(|holding| self.group.presence.is_online(holding.holder));
        if distinct(holdings.iter().map(|holding| holding.index)) < pack.code.data {
            return false;
        }
        let audit = |holding: Holding| {
            self.reader.read_blocks(&header, holding, 0..1, true).map(move |block| block.map(|_| holding.index))
        };
        let (mut audits, mut sound) = (holdings.into_iter().map(audit).collect::<FuturesUnordered<_>>(), Vec::new());
        loop {
            let count = distinct(sound.iter().copied());
            // Once the pack is known to be readable, a holder that hangs is waited for only briefly, and counts as
            // asleep.
            let settings = self.group.settings();
            let patience = if count < pack.code.data { settings.transfer_timeout() } else { settings.answer_timeout() };
            match tokio::time::timeout(patience, audits.next()).await {
                Ok(Some(index)) => sound.extend(index),
                _ => return count >= pack.code.data,
            }
            if distinct(sound.iter().copied()) >= pack.code.evictable_at() {
                return true;
            }
        }
    }

    /// Asks each online holder to open a few of its fragment files. If one of them fails, all of its files are audited.
    ///
    /// Reconciliation alone would not show files that were deleted or overwritten while the holder was running.
    pub async fn spot_check(self: &Arc<Self>) {
        let holders = self.ledger.holders().into_iter().map(|(holder, _)| holder);
        let check = async |holder| {
            if self.group.presence.is_online(holder) && self.lacks_a_sampled_fragment(holder).await {
                self.audit_all(holder, false, || true).await;
            }
        };
        futures::future::join_all(holders.map(check)).await;
    }

    async fn lacks_a_sampled_fragment(&self, holder: NodeId) -> bool {
        let buckets = (0..=u8::MAX).zip(self.ledger.digests(holder).buckets).filter(|(_, digest)| digest.count > 0);
        let one_of = |(bucket, _)| Some(self.counted_holdings(holder, bucket).choose(&mut env::rng())?.0);
        let packs: Vec<PackId> = buckets.sample(&mut env::rng(), SPOT_CHECKED).into_iter().filter_map(one_of).collect();
        let (wanted, request) = (packs.len(), Request::Contracts { volume: self.id, holder, packs });
        ask!(self.group, holder, request, Reply::Contracts(found) => found).is_ok_and(|found| found.len() < wanted)
    }
}
