//! How many of a pack's fragments are thought to exist.

use std::collections::HashMap;
use std::sync::OnceLock;

use p2pfs_fs::{PackId, PackState};
use p2pfs_policy::{Estimate, Holder, Standing};
use p2pfs_proto::identity::NodeId;

use super::maintainer::Maintainer;
use super::sites::Sites;
use crate::group::Group;
use crate::ledger::contracts::{ContractState, Holding, Pack};

/// The most sets of holders whose estimate one pass remembers.
const MAX_REMEMBERED: usize = 65_536;

/// The caches for one pass over some packs. It looks up each peer once, and computes each set of holders once.
pub struct Estimates {
    pub(super) group: &'static Group,
    /// A fragment on the owner's own machine would be lost with it, so it is not counted. In a shared volume
    /// no machine is special, and all must count alike.
    owner: Option<NodeId>,
    standings: HashMap<NodeId, Standing>,
    known: HashMap<Pack, Estimate>,
    pub(super) sites: OnceLock<Sites>,
    pub(super) plans: Option<super::planning::Plans>,
}

impl Estimates {
    /// Whether a pack is to have two fragments although its code asks for one. In a shared volume that one may be on any
    /// writer's own disk, and no cache elsewhere need have the data.
    pub fn wants_second_copy(&self, pack: &Pack) -> bool {
        self.owner.is_none() && pack.code.fragments == 1
    }

    /// The machine that has the only fragment of such a pack.
    pub fn only_holder(&self, pack: &Pack) -> Option<NodeId> {
        let counted = self.wants_second_copy(pack).then(|| self.counted(pack, ContractState::Unchecked))?;
        if let [only] = counted[..] { Some(only.holder) } else { None }
    }

    /// Whether the loss of this machine would take that fragment with it.
    pub fn is_only_here(&self, pack: &Pack) -> bool {
        self.only_holder(pack) == Some(self.group.id)
    }

    pub fn standing(&mut self, peer: NodeId) -> Standing {
        *self.standings.entry(peer).or_insert_with(|| self.group.presence.standing(peer))
    }

    /// The holdings that count, and whose state is no worse than `worst`. A removed holder no longer has to keep its
    /// fragments.
    pub fn counted(&self, pack: &Pack, worst: ContractState) -> Vec<Holding> {
        let counts = |holder| Some(holder) != self.owner && self.group.members.contains(holder);
        pack.holdings.iter().copied().filter(|holding| holding.state <= worst && counts(holding.holder)).collect()
    }

    pub fn holders(&mut self, holdings: &[Holding]) -> Vec<Holder> {
        let holder = |holding: &Holding| {
            let Standing { online, gone, .. } = self.standing(holding.holder);
            Holder { index: holding.index.0, online, gone }
        };
        holdings.iter().map(holder).collect()
    }

    pub fn of(&mut self, pack: &Pack) -> Estimate {
        if let Some(&estimate) = self.known.get(pack) {
            return estimate;
        }
        let estimate = self.up_to(pack, ContractState::Unchecked);
        if self.known.len() < MAX_REMEMBERED {
            self.known.insert(pack.clone(), estimate);
        }
        estimate
    }

    fn up_to(&mut self, pack: &Pack, worst: ContractState) -> Estimate {
        Estimate::of(pack.code.data, &self.holders(&self.counted(pack, worst)))
    }
}

impl Maintainer {
    pub fn estimates(&self) -> Estimates {
        Estimates {
            group: self.group,
            owner: (!self.is_shared()).then(|| self.writer().unwrap_or(self.group.id)),
            standings: HashMap::new(),
            known: HashMap::new(),
            sites: OnceLock::new(),
            plans: None,
        }
    }

    pub fn state(&self, pack: PackId) -> PackState {
        let (id, Some(pack)) = (pack, self.ledger.pack(pack)) else { return PackState::Lost };
        let mut estimates = self.estimates();
        let lasting = estimates.lasting(&pack, ContractState::Stored);
        if Estimate::of(pack.code.data, &estimates.holders(&lasting)).remaining >= pack.code.evictable_at() {
            return PackState::Evictable;
        }
        match estimates.up_to(&pack, ContractState::Unchecked).remaining {
            remaining if remaining >= pack.code.placed_at() => PackState::Placed,
            remaining if remaining >= pack.code.data => PackState::Readable,
            _ if pack.holdings.iter().any(|held| !self.group.members.contains(held.holder))
                && self.reader.can_rebuild(id) =>
            {
                PackState::Readable
            }
            _ => PackState::Lost,
        }
    }
}
