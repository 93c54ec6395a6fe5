//! The planner's inputs, and the maintenance rules that result for each pack.

use std::collections::HashMap;

use p2pfs_policy::{Code, Planner, RepairPolicy, Upkeep};

use super::estimate::Estimates;
use super::maintainer::Maintainer;

/// How a volume's packs are kept, for the group as it was when this was made.
pub struct Plans {
    pub planner: Planner,
    policy: RepairPolicy,
    is_fixed: bool,
    is_steward: bool,
    /// One for each k, so at most 256.
    upkeeps: HashMap<usize, Upkeep>,
}

impl Plans {
    pub fn upkeep(&mut self, data: usize) -> Upkeep {
        if self.is_fixed {
            return Upkeep::fixed(self.policy);
        }
        *self.upkeeps.entry(data).or_insert_with(|| self.planner.upkeep(self.policy, data))
    }

    /// The code that a pack is judged by, and its upkeep. `placed` counts its contracts, also with holders that are
    /// gone.
    ///
    /// A steward knows neither the owner's targets nor an n that was raised after the pack was written. So it keeps up
    /// as many fragments as the owner placed, as far as its own targets call for them, and raises no n itself.
    pub fn for_repair(&mut self, code: Code, placed: usize) -> (Code, Upkeep) {
        let upkeep = self.upkeep(code.data);
        match self.is_steward {
            true => (Code { fragments: upkeep.settle(code, code.fragments, placed), ..code }, upkeep.without_growth()),
            false => (code, upkeep),
        }
    }
}

impl Maintainer {
    /// The planner for this volume among so many peers.
    pub fn planner(&self, peers: usize) -> Planner {
        Planner { packs: self.ledger.pack_count(), ..self.group.planner(peers, self.sites().census()) }
    }

    pub fn plans(&self) -> Plans {
        let owner = self.local_copy().filter(|_| self.is_writer());
        let is_fixed = match &owner {
            Some(local) => local.fixed_code().is_some(),
            None => self.leases.head(self.id).is_none_or(|head| head.fixed_code.is_some()),
        };
        Plans {
            planner: self.planner(self.group.living_peers().len()),
            policy: self.group.settings().repair_policy,
            is_fixed,
            is_steward: owner.is_none_or(|local| local.is_guest_writer()),
            upkeeps: HashMap::new(),
        }
    }

    /// The plans of one pass over the packs.
    pub(super) fn plans_in<'a>(&self, estimates: &'a mut Estimates) -> &'a mut Plans {
        estimates.plans.get_or_insert_with(|| self.plans())
    }
}
