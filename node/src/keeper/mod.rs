//! Keeping a volume's packs alive on its peers. The owner and the stewards run this same code.
//!
//! A keeper surveys the holders to keep its ledger true, judges each pack from what is known of their presence, and
//! repairs. It handles only ciphertext, so a steward needs no secret.

mod audit;
#[cfg(test)]
mod benchmark;
mod confirm;
mod estimate;
mod fetch;
mod gather;
mod handover;
mod index;
pub mod ledger;
pub mod ledgers;
mod moving;
mod odds;
mod orders;
mod place;
mod planning;
mod reach;
mod repair;
mod sites;
mod speeds;
mod stripes;
mod survey;
mod weigh;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use estimate::Estimates;
pub use moving::Outcome;
use p2pfs_fs::PackId;
use parking_lot::Mutex;
pub use place::Placing;
use tokio::sync::{Notify, watch};

use self::ledger::{ContractState, Holding, Ledger};
use crate::head::Lease;
use crate::identity::{NodeId, Signed, VolumeId};
use crate::node::Node;
use crate::owner::Owned;
use crate::state::Lifetime;

pub struct Keeper {
    pub node: &'static Node,
    pub id: VolumeId,
    pub ledger: Ledger,
    surveys: Mutex<HashMap<NodeId, Arc<survey::Surveys>>>,
    reads: fetch::Reads,
    confirmations: confirm::Confirmations,
    /// The packs that are being sent or repaired.
    busy: Mutex<HashSet<PackId>>,
    /// Holders that are due a check of all their fragments.
    suspects: Mutex<HashSet<NodeId>>,
    /// How many audits in a row each holder has left unanswered while it was on.
    unanswered: Mutex<HashMap<NodeId, u32>>,
    /// Signals that something has happened which may let work go on.
    pub changes: watch::Sender<()>,
    survey_due: Notify,
    repair_due: Notify,
    /// Someone is waiting, so changes are committed at once.
    pub hurried: AtomicBool,
    /// Uploads are under way, or about to be.
    pub flowing: AtomicBool,
    /// Space is being freed on full peers.
    pub relieving: AtomicBool,
    retired: AtomicBool,
}

/// The right to make and place fragments.
#[derive(Clone)]
pub enum Authority {
    Owner(Arc<Owned>),
    Steward(Box<Signed<Lease>>),
}

impl Authority {
    fn lease(&self) -> Signed<Lease> {
        match self {
            Self::Owner(owned) => owned.lease(),
            Self::Steward(lease) => (**lease).clone(),
        }
    }

    fn owned(&self) -> Option<&Arc<Owned>> {
        match self {
            Self::Owner(owned) => Some(owned),
            Self::Steward(_) => None,
        }
    }
}

/// The sole right to work on a pack, until it is dropped.
pub struct Claim(Arc<Keeper>, pub PackId);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.busy.lock().remove(&self.1);
    }
}

impl Node {
    pub fn keeper(&self, volume: VolumeId) -> Option<Arc<Keeper>> {
        self.keepers.lock().get(&volume).cloned()
    }

    /// The volume's keeper, started if need be. It retires once this node is neither owner nor steward.
    pub fn keep(&'static self, volume: VolumeId) -> p2pfs_fs::Result<Arc<Keeper>> {
        let mut keepers = self.keepers.lock();
        if let Some(keeper) = keepers.get(&volume) {
            return Ok(keeper.clone());
        }
        let keeper = Arc::new(Keeper {
            node: self,
            id: volume,
            ledger: Ledger::open(&self.ledgers, volume)?,
            surveys: Mutex::default(),
            reads: fetch::Reads::default(),
            confirmations: Default::default(),
            busy: Mutex::default(),
            suspects: Mutex::default(),
            unanswered: Mutex::default(),
            changes: watch::Sender::new(()),
            survey_due: Notify::new(),
            repair_due: Notify::new(),
            hurried: false.into(),
            flowing: false.into(),
            relieving: false.into(),
            retired: false.into(),
        });
        keepers.insert(volume, keeper.clone());
        if self.lifetime == Lifetime::Lasting {
            self.runtime.spawn(keeper.clone().keep_surveying());
            self.runtime.spawn(keeper.clone().keep_repairing());
        }
        Ok(keeper)
    }

    /// Starts keeping a volume whose lease names this node as a steward.
    pub fn review_stewardship(&'static self, volume: VolumeId) {
        if self.steward_s_lease(volume).is_some() {
            match self.keep(volume) {
                Ok(keeper) => keeper.survey_due.notify_one(),
                Err(error) => tracing::error!("cannot be a steward of volume {volume}: {error}"),
            }
        }
    }

    fn steward_s_lease(&self, volume: VolumeId) -> Option<Signed<Lease>> {
        self.leases.lease(volume).filter(|lease| lease.stewards.contains(&self.id))
    }

    /// The peers whose presence matters most to this node, sorted.
    pub fn watched_holders(&self) -> Vec<NodeId> {
        let keepers: Vec<_> = self.keepers.lock().values().cloned().collect();
        let holders = keepers.iter().flat_map(|keeper| keeper.ledger.holders()).map(|(holder, _)| holder);
        let leases = keepers.iter().filter_map(|keeper| keeper.lease());
        let masters = leases.flat_map(|lease| [&lease.stewards[..], &[lease.epoch.owner]].concat());
        holders.chain(masters).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }
}

impl Keeper {
    pub fn owned(&self) -> Option<Arc<Owned>> {
        self.node.owned(self.id)
    }

    /// Whether this node has the volume as its owner, fenced or not.
    fn is_writer(&self) -> bool {
        self.owned().is_some_and(|owned| !owned.volume.is_follower())
    }

    /// The owner, unless it is fenced.
    fn working_owner(&self) -> Option<Arc<Owned>> {
        self.owned().filter(|owned| owned.fenced().is_none())
    }

    fn lease(&self) -> Option<Signed<Lease>> {
        let kept = || self.node.leases.lease(self.id).into_iter().chain(self.owned().map(|owned| owned.lease()));
        self.working_owner().map(|owned| owned.lease()).or_else(|| kept().max_by_key(|lease| lease.place()))
    }

    pub fn is_steward_for(&self, owner: NodeId) -> bool {
        self.node.steward_s_lease(self.id).is_some_and(|lease| lease.epoch.owner == owner)
    }

    /// Whether it is this node's turn to look after the volume, and by what right.
    fn authority(&self) -> Option<Authority> {
        if let Some(owned) = self.working_owner() {
            return Some(Authority::Owner(owned));
        }
        let lease = self.node.steward_s_lease(self.id)?;
        let online = |peer| self.node.presence.is_online(peer) && self.node.members.contains(peer);
        let owner_at_work =
            lease.epoch.owner != self.node.id && online(lease.epoch.owner) && !self.disowns(lease.epoch.owner);
        let acting = p2pfs_policy::acting_steward(&lease.stewards, owner_at_work, online);
        (acting == Some(self.node.id)).then_some(Authority::Steward(lease.into()))
    }

    /// Stops this keeper if the node has no more part in the volume, and says whether it has stopped.
    fn retire_if_idle(&self) -> bool {
        let node = self.node;
        let mut keepers = node.keepers.lock();
        // A volume leaves `arriving` only after it has entered `volumes`, so it is seen in one of them.
        let wanted = node.arriving.lock().contains_key(&self.id)
            || node.unopened.lock().iter().any(|unopened| unopened.id == self.id)
            || self.owned().is_some()
            || node.steward_s_lease(self.id).is_some();
        if !wanted && !self.retired.swap(true, Ordering::AcqRel) {
            keepers.remove(&self.id);
            self.repair_due.notify_one();
            if let Err(error) = self.ledger.erase() {
                tracing::warn!("cannot erase the ledger of volume {}: {error}", self.id);
            }
        }
        self.retired.load(Ordering::Acquire)
    }

    /// What logs call the volume.
    fn name(&self) -> String {
        self.owned().map_or_else(|| format!("volume {}", &self.id.to_string()[..12]), |owned| owned.name.clone())
    }

    pub fn claim(self: &Arc<Self>, pack: PackId) -> Option<Claim> {
        self.busy.lock().insert(pack).then(|| Claim(self.clone(), pack))
    }

    /// Whether any pack is being sent or repaired, or is about to be.
    pub fn is_working(&self) -> bool {
        self.flowing.load(Ordering::Acquire) || !self.busy.lock().is_empty() || self.relieving.load(Ordering::Acquire)
    }

    pub fn changed(&self) {
        self.changes.send_replace(());
    }

    /// Asks for the newest head and lease to be sent, and for packs to be judged, now.
    pub fn stir(&self) {
        self.survey_due.notify_one();
        self.repair_due.notify_one();
    }

    fn change(&self, pack: PackId, holding: Holding, state: Option<ContractState>) -> bool {
        let changed = self.ledger.change(pack, holding, state);
        changed.inspect_err(|error| tracing::warn!("cannot update the ledger of {}: {error}", self.name())) == Ok(true)
    }

    /// Stops counting a fragment that its holder has lost or damaged, and has the holder's others checked.
    fn lose(&self, pack: PackId, holding: Holding, damaged: bool) {
        if holding.state != ContractState::Revoked
            && self.change(pack, holding, damaged.then_some(ContractState::Failed))
        {
            let (name, what) =
                (self.node.members.name(holding.holder), if damaged { "a damaged copy of" } else { "lost" });
            tracing::warn!("{}: {name} has {what} fragment {} of pack {pack}", self.name(), holding.index.0);
            // To a follower, what the owner has collected looks the same.
            if damaged || self.authority().is_some() {
                self.node.presence.note_careless(holding.holder);
            }
            self.suspects.lock().insert(holding.holder);
            self.repair_due.notify_one();
        }
    }
}
