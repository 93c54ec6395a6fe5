//! What a node does for other nodes' volumes: it accepts, lists and deletes their fragments, leases and heads.

pub mod deletion;
pub mod gossip;
pub mod holdings;
pub mod orders;
pub mod requests;

use std::sync::{Arc, OnceLock};

use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{Signed, VolumeId};

use crate::group::Group;
use crate::ledger::contracts::Ledger;
use crate::ledger::database::Ledgers;
use crate::mail::Mail;
use crate::store::fragments::Store;
use crate::store::leases::Leases;

/// A node may also own, follow or steward a volume that it is asked about. This is what a holder needs of that.
pub trait LocalRoles: Send + Sync {
    /// Shows the local copy of the volume, if there is one, what a peer has published.
    fn heed(&self, lease: &Signed<Lease>, head: Option<&Signed<Head>>);

    /// The epoch in which the local copy was written.
    fn own_epoch(&self, volume: VolumeId) -> Option<Epoch>;

    /// The epoch of the newest lease that the local copy has seen.
    fn lease_epoch(&self, volume: VolumeId) -> Option<Epoch>;

    /// Whether this node owns the volume and is not fenced.
    fn is_working_owner(&self, volume: VolumeId) -> bool;

    fn ledger(&self, volume: VolumeId) -> Option<Arc<Ledger>>;

    fn ledger_changed(&self, volume: VolumeId);

    /// A newer lease has been stored, which may name this node as a steward.
    fn lease_changed(&'static self, volume: VolumeId);
}

pub struct Holder {
    group: &'static Group,
    store: &'static Store,
    leases: &'static Leases,
    ledgers: &'static Ledgers,
    mail: &'static Mail,
    roles: OnceLock<&'static dyn LocalRoles>,
}

impl Holder {
    pub fn new(
        group: &'static Group,
        store: &'static Store,
        leases: &'static Leases,
        ledgers: &'static Ledgers,
        mail: &'static Mail,
    ) -> Self {
        Self { group, store, leases, ledgers, mail, roles: OnceLock::new() }
    }

    /// The node calls this once, before anything runs.
    pub fn attach(&self, roles: &'static dyn LocalRoles) {
        self.roles.get_or_init(|| roles);
    }

    fn roles(&self) -> &'static dyn LocalRoles {
        *self.roles.wait()
    }
}
