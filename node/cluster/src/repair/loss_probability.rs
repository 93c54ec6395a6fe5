//! The yearly odds that the peers lose any of some packs.

use p2pfs_fs::PackId;
use p2pfs_policy::{Code, Odds};

use super::maintainer::Maintainer;
use crate::ledger::contracts::{ContractState, Pack, distinct};

impl Maintainer {
    /// `None` if no peer was ever given any of them. Each set of holders is worked out once.
    pub fn loss_per_year(&self, packs: impl IntoIterator<Item = PackId>) -> Option<f64> {
        let (mut estimates, mut plans, sites) = (self.estimates(), self.plans(), self.sites());
        let (mut odds, roomy) = (Odds::new(plans.planner.hazard), self.group.peers_with_room().len());
        let mut count = self.ledger.by_shape(|pack: &Pack| {
            let (living, upkeep) = (estimates.living(pack), plans.upkeep(pack.code.data));
            let present = distinct(living.iter().map(|holding| holding.index));
            // Fragments that no peer has room for will not be made.
            let fragments = upkeep.settle(pack.code, pack.code.fragments, present).min(present.max(roomy));
            let code = Code { fragments, ..pack.code };
            odds.add(code, &upkeep, &sites.of_holdings(&living));
            let holders = estimates.holders(&estimates.counted(pack, ContractState::Unchecked));
            odds.add_present_state(code, &upkeep, &holders);
        });
        let known = packs.into_iter().filter_map(&mut count).count();
        drop(count);
        (known > 0).then(|| odds.per_year())
    }
}
