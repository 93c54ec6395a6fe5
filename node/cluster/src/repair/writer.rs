//! What differs in a shared volume: where its new packs go, and the little repair that a writer does. The rest is for
//! the owner and the stewards, who may be off when it syncs.

use std::sync::Arc;

use p2pfs_policy::Candidate;
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::identity::NodeId;

use super::local_copy::LocalCopy;
use super::maintainer::{Authority, Maintainer};
use super::place::Placing;
use crate::env::blocking;

impl Maintainer {
    /// Keeps a new pack off the other writers' disks, if that leaves the `needed` peers and no site to choose. The loss of
    /// a machine that works on the volume then costs it no fragment, as in a volume with one writer.
    pub(super) fn leave_out_writers(&self, vacant: &mut Vec<Candidate<NodeId>>, needed: usize) {
        let writers = self.lease().map(|lease| lease.writers()).unwrap_or_default();
        let only_holds = |candidate: &Candidate<NodeId>| !writers.contains(&candidate.peer);
        if !writers.is_empty() && vacant.iter().filter(|it| only_holds(it)).count() >= needed && !self.sites().matter()
        {
            vacant.retain(only_holds);
        }
    }

    /// Sends the fragments that this writer's packs still lack, as far as its cache has them, and stores again what the
    /// peers have lost.
    pub(super) async fn finish_uploads(self: &Arc<Self>, local: Arc<dyn LocalCopy>) {
        let (authority, candidates) = (Authority::Owner(local.clone()), self.candidates(0));
        let short = self.ledger.packs_where(|pack| {
            (1..pack.code.fragments).contains(&pack.holdings.len())
                && !self.vacant_in(pack, &candidates, false).is_empty()
        });
        for id in short {
            let is_ours = |header: &PackHeader| {
                header.epoch == local.epoch() && local.maintains(id) && local.volume().is_live(id) == Ok(true)
            };
            if let Some(header) = self.ledger.header(id).ok().filter(|header| is_ours(header))
                && let Some(_claim) = self.claim(id)
                && let Some(whole) = self.assemble(&header).await
            {
                let missing =
                    self.ledger.pack(id).map_or(0, |pack| pack.code.fragments.saturating_sub(pack.holdings.len()));
                self.place(Placing { authority: &authority, header: &header, whole: &whole, repair: true }, missing)
                    .await;
            }
        }
        blocking(move || local.heal()).await;
    }
}
