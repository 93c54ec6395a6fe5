//! The state that one volume's maintenance shares, and whose turn it is to do the work.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use p2pfs_fs::PackId;
use p2pfs_proto::head::Lease;
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::Maintainers;
use super::confirm::Confirmations;
use super::local_copy::LocalCopy;
use super::reconcile::Surveys;
use crate::group::Group;
use crate::ledger::contracts::{ContractState, Holding, Ledger};
use crate::mail::Mail;
use crate::reads::{ReadObserver, Reader};
use crate::store::fragments::Store;
use crate::store::leases::Leases;

pub struct Maintainer {
    pub(crate) group: &'static Group,
    pub(super) store: &'static Store,
    pub(super) leases: &'static Leases,
    pub(super) mail: &'static Mail,
    pub(super) maintainers: &'static Maintainers,
    pub id: VolumeId,
    pub ledger: Arc<Ledger>,
    pub reader: Arc<Reader>,
    pub(super) surveys: Mutex<HashMap<NodeId, Arc<Surveys>>>,
    pub(super) confirmations: Confirmations,
    /// The packs that are being sent or repaired.
    pub(super) busy: Mutex<HashSet<PackId>>,
    /// The packs of a fenced owner that a holder has refused during their present upload, perhaps for a tombstone.
    pub(super) superseded: Mutex<HashSet<PackId>>,
    /// Holders that are due a check of all their fragments.
    pub(super) suspects: Mutex<HashSet<NodeId>>,
    /// How many audits in a row each holder has left unanswered while it was online.
    pub(super) unanswered: Mutex<HashMap<NodeId, u32>>,
    /// Signals any event that may let waiting work continue.
    pub changes: watch::Sender<()>,
    pub(super) survey_due: Notify,
    pub(super) repair_due: Notify,
    /// Someone is waiting, so changes are committed at once.
    pub hurried: AtomicBool,
    /// Uploads are under way, or about to be.
    pub flowing: AtomicBool,
    /// Space is being freed on full peers.
    pub relieving: AtomicBool,
    pub(super) retired: AtomicBool,
}

/// The right to make and place fragments.
#[derive(Clone)]
pub enum Authority {
    /// It is also that of a fenced owner or a writer, over its own packs.
    Owner(Arc<dyn LocalCopy>),
    Steward(Box<Signed<Lease>>),
}

impl Authority {
    pub(super) fn lease(&self) -> Signed<Lease> {
        match self {
            Self::Owner(local) => local.lease(),
            Self::Steward(lease) => (**lease).clone(),
        }
    }

    pub(super) fn as_owner(&self) -> Option<&Arc<dyn LocalCopy>> {
        match self {
            Self::Owner(local) => Some(local),
            Self::Steward(_) => None,
        }
    }
}

/// An exclusive lock on a pack, held until it is dropped.
pub struct Claim(Arc<Maintainer>, pub PackId);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.superseded.lock().remove(&self.1);
        self.0.busy.lock().remove(&self.1);
    }
}

impl Claim {
    /// Whether a holder has refused the pack, from a fenced owner, as one that the new owner may have collected.
    pub fn is_superseded(&self) -> bool {
        self.0.superseded.lock().contains(&self.1)
    }
}

impl Maintainer {
    pub(super) fn new(maintainers: &'static Maintainers, id: VolumeId, ledger: Arc<Ledger>) -> Arc<Self> {
        let (Maintainers { group, store, leases, mail, .. }, changes) = (maintainers, watch::Sender::new(()));
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            group,
            store,
            leases,
            mail,
            maintainers,
            id,
            reader: Reader::new(group, id, ledger.clone(), changes.clone(), this.clone()).into(),
            ledger,
            surveys: Mutex::default(),
            confirmations: Confirmations::default(),
            busy: Mutex::default(),
            superseded: Mutex::default(),
            suspects: Mutex::default(),
            unanswered: Mutex::default(),
            changes,
            survey_due: Notify::new(),
            repair_due: Notify::new(),
            hurried: false.into(),
            flowing: false.into(),
            relieving: false.into(),
            retired: false.into(),
        })
    }

    pub fn local_copy(&self) -> Option<Arc<dyn LocalCopy>> {
        self.maintainers.volumes().copy_of(self.id)
    }

    /// Whether this node has the volume as its owner, fenced or not.
    pub(super) fn is_writer(&self) -> bool {
        self.local_copy().is_some_and(|local| !local.volume().is_follower())
    }

    /// The machine whose data is being kept, and whose own disk is therefore no place for it. A fenced owner may store
    /// its last changes on the new one, which in a small group is the only way to deliver them.
    pub(super) fn writer(&self) -> Option<NodeId> {
        if self.is_writer() { Some(self.group.id) } else { self.lease().map(|lease| lease.epoch.owner) }
    }

    pub(super) fn is_shared(&self) -> bool {
        self.local_copy().map_or_else(|| self.leases.is_shared(self.id), |local| local.is_shared())
    }

    /// The owner, unless it is fenced.
    pub fn working_owner(&self) -> Option<Arc<dyn LocalCopy>> {
        self.local_copy().filter(|local| local.is_working_owner())
    }

    pub(super) fn lease(&self) -> Option<Signed<Lease>> {
        let kept = || self.leases.lease(self.id).into_iter().chain(self.local_copy().map(|local| local.lease()));
        self.working_owner().map(|local| local.lease()).or_else(|| kept().max_by_key(|lease| lease.position()))
    }

    pub fn is_steward_for(&self, owner: NodeId) -> bool {
        self.maintainers
            .steward_s_lease(self.id)
            .is_some_and(|lease| lease.epoch.owner == owner || lease.lists_writer(owner))
    }

    /// Whether it is this node's turn to look after the volume, and by what right.
    pub fn authority(&self) -> Option<Authority> {
        if let Some(local) = self.working_owner() {
            return Some(Authority::Owner(local));
        }
        let lease = self.maintainers.steward_s_lease(self.id)?;
        let online = |peer| self.group.presence.is_online(peer) && self.group.members.contains(peer);
        let owner_at_work =
            lease.epoch.owner != self.group.id && online(lease.epoch.owner) && !self.disowns(lease.epoch.owner);
        let acting = p2pfs_policy::acting_steward(&lease.stewards, owner_at_work, online);
        (acting == Some(self.group.id)).then_some(Authority::Steward(lease.into()))
    }

    /// Stops this maintainer if the node has no more part in the volume, and says whether it has stopped.
    pub(super) fn retire_if_idle(&self) -> bool {
        self.maintainers.remove_if_unwanted(self.id, || {
            if self.retired.swap(true, Ordering::AcqRel) {
                return false;
            }
            self.repair_due.notify_one();
            if let Err(error) = self.ledger.erase() {
                tracing::warn!("cannot erase the ledger of volume {}: {error}", self.id);
            }
            true
        });
        self.retired.load(Ordering::Acquire)
    }

    /// What logs call the volume.
    pub fn name(&self) -> String {
        self.local_copy().map_or_else(|| format!("volume {}", &self.id.to_string()[..12]), |local| local.name().into())
    }

    pub fn claim(self: &Arc<Self>, pack: PackId) -> Option<Claim> {
        self.busy.lock().insert(pack).then(|| Claim(self.clone(), pack))
    }

    /// Whether any pack is being sent or repaired, or is about to be.
    pub fn is_working(&self) -> bool {
        self.flowing.load(Ordering::Acquire) || !self.busy.lock().is_empty() || self.relieving.load(Ordering::Acquire)
    }

    /// Has the next commit made at once, because someone waits for it.
    pub fn hurry(&self) {
        if !self.hurried.swap(true, Ordering::AcqRel) {
            self.changed();
        }
    }

    pub fn changed(&self) {
        self.changes.send_replace(());
    }

    /// Triggers reconciliation, which sends the newest head and lease, and a round of repair.
    pub fn stir(&self) {
        self.survey_due.notify_one();
        self.repair_due.notify_one();
    }

    pub(super) fn change(&self, pack: PackId, holding: Holding, state: Option<ContractState>) -> bool {
        let changed = self.ledger.change(pack, holding, state);
        changed.inspect_err(|error| tracing::warn!("cannot update the ledger of {}: {error}", self.name())) == Ok(true)
    }

    /// Stops counting a fragment that its holder has lost or damaged, and has the holder's others checked.
    pub(super) fn lose(&self, pack: PackId, holding: Holding, damaged: bool) {
        if holding.state != ContractState::Revoked
            && self.change(pack, holding, damaged.then_some(ContractState::Failed))
        {
            let (name, what) =
                (self.group.members.name(holding.holder), if damaged { "a damaged copy of" } else { "lost" });
            tracing::warn!("{}: {name} has {what} fragment {} of pack {pack}", self.name(), holding.index.0);
            // A follower cannot tell a lost fragment from one that the owner has deleted, so it blames nobody.
            if damaged || self.authority().is_some() {
                self.group.presence.note_careless(holding.holder);
            }
            self.suspects.lock().insert(holding.holder);
            self.repair_due.notify_one();
        }
    }
}

impl ReadObserver for Maintainer {
    fn name(&self) -> String {
        self.name()
    }

    fn lose(&self, pack: PackId, holding: Holding, damaged: bool) {
        self.lose(pack, holding, damaged);
    }

    fn checked(&self, pack: PackId, holding: Holding, state: ContractState) {
        self.change(pack, holding, Some(state));
    }
}
