//! Keeping enough fragments of a volume's packs on its peers. The owner and the stewards run this same code.
//!
//! A [`maintainer::Maintainer`] reconciles its ledger with the holders, estimates each pack's redundancy from their
//! presence, and repairs. It handles only ciphertext, so a steward needs no secret.

pub mod audit;
pub mod confirm;
pub mod estimate;
pub mod handover;
pub mod local_copy;
pub mod loss_probability;
pub mod maintainer;
pub mod moves;
pub mod orders;
pub mod place;
pub mod planning;
pub mod prospects;
pub mod reconcile;
pub mod rounds;
pub mod sites;
pub mod utility;
mod writer;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use p2pfs_proto::head::Lease;
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::local_copy::LocalCopies;
use self::maintainer::Maintainer;
use crate::group::Group;
use crate::holder::Holder;
use crate::ledger::contracts::Ledger;
use crate::ledger::database::Ledgers;
use crate::mail::Mail;
use crate::state::Lifetime;
use crate::store::fragments::Store;
use crate::store::leases::Leases;

/// The maintainers of all the volumes that this node owns, follows or stewards.
pub struct Maintainers {
    group: &'static Group,
    store: &'static Store,
    leases: &'static Leases,
    ledgers: &'static Ledgers,
    mail: &'static Mail,
    holder: &'static Holder,
    lifetime: Lifetime,
    by_volume: Mutex<BTreeMap<VolumeId, Arc<Maintainer>>>,
    /// The fragments on their way at once, over all volumes, in KiB.
    sending_kib: Semaphore,
    volumes: OnceLock<&'static dyn LocalCopies>,
}

impl Maintainers {
    pub fn new(
        group: &'static Group,
        (store, leases, ledgers): (&'static Store, &'static Leases, &'static Ledgers),
        mail: &'static Mail,
        holder: &'static Holder,
        lifetime: Lifetime,
    ) -> Self {
        let (by_volume, sending_kib, volumes) = (Mutex::default(), Semaphore::new(96 << 10), OnceLock::new());
        Self { group, store, leases, ledgers, mail, holder, lifetime, by_volume, sending_kib, volumes }
    }

    /// The node calls this once, before anything runs.
    pub fn attach(&self, volumes: &'static dyn LocalCopies) {
        self.volumes.get_or_init(|| volumes);
    }

    fn volumes(&self) -> &'static dyn LocalCopies {
        *self.volumes.wait()
    }

    pub fn get(&self, volume: VolumeId) -> Option<Arc<Maintainer>> {
        self.by_volume.lock().get(&volume).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Maintainer>> {
        self.by_volume.lock().values().cloned().collect()
    }

    /// Those of the volumes that this node owns, and is not fenced from.
    pub fn of_owned_volumes(&self) -> Vec<Arc<Maintainer>> {
        self.all().into_iter().filter(|maintainer| maintainer.working_owner().is_some()).collect()
    }

    /// The volume's maintainer, started if need be. It retires once this node is neither owner nor steward.
    pub fn keep(&'static self, volume: VolumeId) -> p2pfs_fs::Result<Arc<Maintainer>> {
        let mut maintainers = self.by_volume.lock();
        if let Some(maintainer) = maintainers.get(&volume) {
            return Ok(maintainer.clone());
        }
        let maintainer = Maintainer::new(self, volume, Ledger::open(self.ledgers, volume)?.into());
        maintainers.insert(volume, maintainer.clone());
        if self.lifetime == Lifetime::Lasting {
            self.group.jobs.spawn_for(volume, "reconcile", |job| maintainer.clone().keep_surveying(job));
            self.group.jobs.spawn_for(volume, "repair", |job| maintainer.clone().keep_repairing(job));
        }
        Ok(maintainer)
    }

    /// Drops the maintainer of a volume in which this node has no more part, if `retire` agrees. No new one starts
    /// meanwhile.
    fn remove_if_unwanted(&self, volume: VolumeId, retire: impl FnOnce() -> bool) {
        let mut maintainers = self.by_volume.lock();
        if !self.volumes().has(volume) && self.steward_s_lease(volume).is_none() && retire() {
            maintainers.remove(&volume);
        }
    }

    /// Mends the ledgers' database. If it had to be replaced, the ledgers are filled again from the holders.
    pub fn mend_ledgers(&self) {
        if self.ledgers.mend() {
            for maintainer in self.all() {
                maintainer.ledger.clear_index();
                maintainer.resurvey();
            }
        }
    }

    /// Starts keeping a volume whose lease names this node as a steward.
    pub fn review_stewardship(&'static self, volume: VolumeId) {
        if self.steward_s_lease(volume).is_some() {
            match self.keep(volume) {
                Ok(maintainer) => maintainer.survey_due.notify_one(),
                Err(error) => tracing::error!("cannot be a steward of volume {volume}: {error}"),
            }
        }
    }

    fn steward_s_lease(&self, volume: VolumeId) -> Option<Signed<Lease>> {
        self.leases.lease(volume).filter(|lease| lease.stewards.contains(&self.group.id))
    }

    /// The peers whose presence matters most to this node, sorted.
    pub fn watched_holders(&self) -> Vec<NodeId> {
        let maintainers = self.all();
        let holders = maintainers.iter().flat_map(|maintainer| maintainer.ledger.holders()).map(|(holder, _)| holder);
        let leases = maintainers.iter().filter_map(|maintainer| maintainer.lease());
        let masters = leases
            .flat_map(|lease| [lease.stewards.clone(), vec![lease.epoch.owner], lease.sharers().collect()].concat());
        holders.chain(masters).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }
}
