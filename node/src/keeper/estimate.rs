//! How many of a pack's fragments are thought to exist, and the answers that the filesystem draws from that.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use p2pfs_fs::{Fetched, PackId, PackState, Peers};
use p2pfs_policy::{Estimate, Holder, Standing};

use super::Keeper;
use super::ledger::{ContractState, Holding, Pack};
use super::sites::Sites;
use crate::identity::NodeId;
use crate::node::{Node, blocking};
use crate::service::sleep;

/// The most sets of holders whose estimate one pass remembers.
const MAX_REMEMBERED: usize = 65_536;

/// One pass over some packs. It asks after each peer once, and works out each set of holders once.
pub struct Estimates {
    pub(super) node: &'static Node,
    /// A fragment on the owner's own machine would be lost with it, so it is not counted.
    owner: NodeId,
    standings: HashMap<NodeId, Standing>,
    known: HashMap<Pack, Estimate>,
    pub(super) sites: OnceLock<Sites>,
    pub(super) plans: Option<super::planning::Plans>,
}

impl Estimates {
    pub fn standing(&mut self, peer: NodeId) -> Standing {
        *self.standings.entry(peer).or_insert_with(|| self.node.presence.standing(peer))
    }

    /// The holdings that count, in no state worse than `worst`. A removed holder has no more duty to keep its own.
    pub fn counted(&self, pack: &Pack, worst: ContractState) -> Vec<Holding> {
        let counts = |holder| holder != self.owner && self.node.members.contains(holder);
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

impl Keeper {
    pub fn estimates(&self) -> Estimates {
        let owner = if self.is_writer() { None } else { self.lease().map(|lease| lease.epoch.owner) };
        Estimates {
            node: self.node,
            owner: owner.unwrap_or(self.node.id),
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
            _ if pack.holdings.iter().any(|held| !self.node.members.contains(held.holder)) && self.can_rebuild(id) => {
                PackState::Readable
            }
            _ => PackState::Lost,
        }
    }

    /// The volume's view of its keeper.
    pub fn as_peers(self: &Arc<Self>) -> Arc<dyn Peers> {
        Arc::new(AsPeers(self.clone()))
    }
}

struct AsPeers(Arc<Keeper>);

impl Peers for AsPeers {
    fn fetch(&self, pack: PackId, range: Range<u32>, done: Fetched) {
        let keeper = self.0.clone();
        self.0.node.runtime.spawn(async move {
            let bytes = sleep::while_awake(keeper.read(pack, range.start as usize..range.end as usize)).await;
            blocking(move || done(bytes)).await;
        });
    }

    fn state(&self, pack: PackId) -> PackState {
        self.0.state(pack)
    }

    fn can_reach(&self, pack: PackId, range: Range<u32>) -> bool {
        self.0.can_reach(pack, range.start as usize..range.end as usize)
    }

    fn may_evict(&self, pack: PackId) -> bool {
        self.0.state(pack) == PackState::Evictable
            && self.0.owned().is_none_or(|owned| owned.eviction_ban().is_none() && !owned.must_keep_copy(pack))
    }

    fn confirm(&self, packs: Vec<PackId>) -> Vec<PackId> {
        if packs.is_empty() { packs } else { self.0.node.runtime.block_on(self.0.confirm(packs)) }
    }

    /// The cache is the node's, so any volume's uploads may make room in it.
    fn hurry(&self) -> bool {
        // A writer that waited on would keep the machine awake.
        if sleep::is_near() {
            return false;
        }
        let volumes = self.0.node.volumes.read();
        let hurry = |keeper: &Keeper| {
            if !keeper.hurried.swap(true, Ordering::AcqRel) {
                keeper.changed();
            }
            keeper.is_working()
        };
        volumes.values().fold(false, |any, owned| any | hurry(&owned.keeper))
    }

    fn make_room(&self) -> bool {
        let volumes: Vec<_> = self.0.node.volumes.read().values().cloned().collect();
        !sleep::is_near() && volumes.iter().fold(false, |any, owned| any | owned.make_room())
    }

    fn room(&self) -> u64 {
        self.0.owned().map_or(0, |owned| owned.room_on_peers())
    }

    fn bytes_kept_here(&self) -> u64 {
        self.0.owned().and_then(|owned| owned.kept_here()).map_or(0, |kept| kept.bytes)
    }
}
