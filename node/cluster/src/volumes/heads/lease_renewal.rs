//! Renewing a volume's lease, and choosing the stewards that it names.

use std::sync::Arc;

use p2pfs_policy::{Candidate, choose_stewards};
use p2pfs_proto::head::{Lease, MAX_STEWARDS};

use super::role::StoredRole;
use crate::env::{self, blocking};
use crate::volumes::LocalVolume;

const RENEW_AFTER_SECONDS: u64 = 86_400;
const MIN_STEWARDS: usize = 3;

impl LocalVolume {
    /// Signs a new lease once a day, and when the stewards should change.
    pub async fn renew_lease(self: &Arc<Self>) {
        let (group, old) = (self.group, self.lease());
        let eligible = self
            .group
            .living_peers()
            .into_iter()
            .filter(|peer| old.stewards.contains(peer) || self.maintainer.is_surveyed(*peer));
        let candidate = |peer| Candidate { peer, free: 0, availability: group.presence.standing(peer).availability };
        // Whatever loss the packs survive, some steward should survive too, and one more may be asleep.
        let count = self.code().map_or(0, |code| code.fragments - code.data + 2).max(old.stewards.len());
        let count = count.clamp(MIN_STEWARDS, MAX_STEWARDS);
        let stewards = choose_stewards(&eligible.map(candidate).collect::<Vec<_>>(), &old.stewards, count);
        let issued = env::wall_time();
        if stewards == old.stewards && issued.seconds.abs_diff(old.issued.seconds) < RENEW_AFTER_SECONDS {
            return;
        }
        let local = self.clone();
        let renew = move || {
            local.volumes.ledgers.forget_old_tombstones(local.maintainer.id);
            local.publish(|published| {
                if published.role == StoredRole::Owner && published.lease.epoch == old.epoch {
                    let sequence = published.lease.sequence + 1;
                    published.lease =
                        local.key.sign(Lease { sequence, issued, stewards, ..(*published.lease).clone() });
                }
            })
        };
        if let Err(error) = blocking(renew).await {
            tracing::warn!("{}: cannot renew the lease: {error:#}", self.name);
        }
    }
}
