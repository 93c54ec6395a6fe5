//! Audits: asking holders for random blocks, to find fragments that were deleted or have decayed.

use std::sync::Arc;

use futures::StreamExt;
use p2pfs_fs::PackId;
use p2pfs_proto::fragment::BLOCK;
use p2pfs_proto::identity::NodeId;
use rand::RngExt;
use rand::seq::{IteratorRandom, SliceRandom};

use super::Maintainers;
use super::maintainer::Maintainer;
use crate::env;
use crate::jobs::Job;
use crate::ledger::contracts::{ContractState, Holding};

/// The node's whole budget for each `repair.interval`: at the default, under 500 bytes a second.
const BLOCKS_PER_ROUND: usize = 2;
const AUDITED_AT_ONCE: usize = 4;
/// A holder that answers heartbeats, but misses this many audits in a row, is taken to have a hung disk.
const MAX_UNANSWERED: u32 = 5;

impl Maintainers {
    /// Audits the holders of all volumes in turn, so that each is audited equally often.
    pub async fn keep_auditing(&'static self, job: Job) {
        let mut turns: Vec<(Arc<Maintainer>, NodeId)> = Vec::new();
        loop {
            job.wait(self.group.pause(|settings| settings.repair_interval)).await;
            let mut maintainers: Vec<_> = self.all();
            maintainers.retain(|maintainer| maintainer.authority().is_some());
            if turns.is_empty() {
                for maintainer in &maintainers {
                    turns.extend(
                        maintainer.ledger.holders().into_iter().map(|(holder, _)| (maintainer.clone(), holder)),
                    );
                }
                turns.shuffle(&mut env::rng());
            }
            let due = std::iter::from_fn(|| turns.pop()).filter(|(_, holder)| self.group.presence.is_online(*holder));
            for (maintainer, holder) in due.take(BLOCKS_PER_ROUND).collect::<Vec<_>>() {
                if let Some((pack, holding)) = maintainer.random_holding(holder) {
                    maintainer.audit(pack, holding).await;
                }
            }
            for maintainer in maintainers {
                let suspects: Vec<NodeId> = maintainer.suspects.lock().iter().copied().collect();
                for holder in suspects.into_iter().filter(|&holder| self.group.presence.is_online(holder)) {
                    maintainer.audit_all(holder, true, || true).await;
                    if self.group.presence.is_online(holder) {
                        maintainer.suspects.lock().remove(&holder);
                    }
                }
            }
        }
    }
}

impl Maintainer {
    pub(super) fn counted_holdings(
        &self,
        holder: NodeId,
        bucket: u8,
    ) -> impl Iterator<Item = (PackId, Holding)> + use<> {
        self.ledger.holdings_of(holder, bucket).into_iter().filter(|(_, holding)| holding.state < ContractState::Failed)
    }

    fn random_holding(&self, holder: NodeId) -> Option<(PackId, Holding)> {
        let buckets = self.ledger.digests(holder).buckets;
        let (bucket, _) = (0..=u8::MAX).zip(buckets).filter(|(_, digest)| digest.count > 0).choose(&mut env::rng())?;
        self.counted_holdings(holder, bucket).choose(&mut env::rng())
    }

    async fn audit(&self, pack: PackId, holding: Holding) {
        if let Ok(header) = self.ledger.header(pack) {
            let block = env::rng().random_range(0..header.fragment_len().div_ceil(BLOCK).max(1)) as u32;
            let before = self.group.presence.contact(holding.holder);
            let answered = self.reader.read_blocks(&header, holding, block..block + 1, true).await.is_some();
            if answered {
                self.unanswered.lock().remove(&holding.holder);
                return;
            }
            // The audit was given up early, and says nothing of the fragment.
            if before.stalled || self.group.presence.contact(holding.holder).last_stall != before.last_stall {
                return;
            }
            self.group.ping(holding.holder).await;
            let after = self.group.presence.contact(holding.holder);
            let mut unanswered = self.unanswered.lock();
            let count = unanswered.entry(holding.holder).or_default();
            *count = if after.online && after.session == before.session { *count + 1 } else { 0 };
            if *count >= MAX_UNANSWERED {
                self.lose(pack, holding, true);
            }
        }
    }

    /// Audits every fragment that one holder has, while it answers and `go_on` allows. It calls that once for
    /// each.
    pub async fn audit_all(&self, holder: NodeId, within_limit: bool, go_on: impl Fn() -> bool) {
        let answers = || Some(self.group.presence.contact(holder)).is_some_and(|it| it.online && !it.stalled);
        for bucket in 0..=u8::MAX {
            let audit = |(pack, holding)| async move {
                if within_limit {
                    self.group.rpc.traffic.repair_limit.spend(BLOCK).await;
                }
                self.audit(pack, holding).await;
            };
            futures::stream::iter(self.counted_holdings(holder, bucket).collect::<Vec<_>>())
                .take_while(|_| std::future::ready(answers() && go_on()))
                .for_each_concurrent(AUDITED_AT_ONCE, audit)
                .await;
        }
    }
}
