//! The little repair that a writer does. The rest is for the owner and the stewards, who may be off when it syncs.

use std::sync::Arc;

use p2pfs_proto::contract::PackHeader;

use super::local_copy::LocalCopy;
use super::maintainer::{Authority, Maintainer};
use super::place::Placing;
use crate::env::blocking;

impl Maintainer {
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
