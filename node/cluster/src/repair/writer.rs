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
use crate::store::fragments::MAX_FRONT;

impl Maintainer {
    /// In a shared volume this node is a place too, for the packs that others made: their n may count on its disk.
    pub(super) fn candidates_for_repair(&self, fragment_len: usize) -> Vec<Candidate<NodeId>> {
        let (mut candidates, peer, free) = (self.candidates(fragment_len), self.group.id, self.store.free());
        if self.is_shared()
            && self.is_writer()
            && self.is_surveyed(peer)
            && self.prospects().contains(&peer)
            && free >= (fragment_len + MAX_FRONT) as u64
        {
            candidates.push(Candidate { peer, free, availability: self.group.presence.standing(peer).availability });
        }
        candidates
    }

    /// How much this node's own store can take.
    pub(crate) fn room_here(&self) -> u64 {
        self.store.free()
    }

    /// With a single peer, each new pack needs a second copy, which must not wait for the next round of repair.
    pub(crate) fn make_second_copies_soon(&self) {
        if self.group.living_peers().len() == 1 {
            self.repair_due.notify_one();
        }
    }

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

    /// Only the owner keeps up an n that was raised after a pack was written. A former owner must not wait for that.
    fn forget_raised_codes(&self) {
        let mut estimates = self.estimates();
        for id in self.ledger.packs_where(|pack| estimates.of(pack).remaining < pack.code.fragments) {
            if let (Some(pack), Ok(header)) = (self.ledger.pack(id), self.ledger.header(id))
                && pack.code.fragments > header.code.fragments
                && let Err(error) = self.ledger.set_fragments(id, header.code.fragments)
            {
                tracing::warn!("cannot update the ledger of {}: {error}", self.name());
            }
        }
    }

    /// Sends the fragments that this writer's packs still lack, as far as its cache has them, and stores again what the
    /// peers have lost.
    pub(super) async fn finish_uploads(self: &Arc<Self>, local: Arc<dyn LocalCopy>) {
        self.forget_raised_codes();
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
