//! Reading a volume's packs from their holders, around those that are offline, slow or wrong.

mod fetch;
mod gather;
mod speeds;
mod stripes;

use std::sync::{Arc, Weak};

use p2pfs_fs::PackId;
use p2pfs_proto::identity::VolumeId;
use tokio::sync::watch;

use crate::group::Group;
use crate::ledger::contracts::{ContractState, Holding, Ledger};

/// Whoever keeps the ledger that a [`Reader`] goes by. Reads are how damage at a holder is found.
pub trait ReadObserver: Send + Sync {
    /// What logs call the volume.
    fn name(&self) -> String;

    /// A holder has lost a fragment, or has a damaged copy of it.
    fn lose(&self, pack: PackId, holding: Holding, damaged: bool);

    /// A fragment that a steward made has been compared with the pack.
    fn checked(&self, pack: PackId, holding: Holding, state: ContractState);
}

pub struct Reader {
    group: &'static Group,
    id: VolumeId,
    ledger: Arc<Ledger>,
    /// Signals that the ledger may have changed, so that a read which waits can try again.
    changes: watch::Sender<()>,
    observer: Weak<dyn ReadObserver>,
    state: fetch::ReadState,
}

impl Reader {
    pub fn new(
        group: &'static Group,
        id: VolumeId,
        ledger: Arc<Ledger>,
        changes: watch::Sender<()>,
        observer: Weak<dyn ReadObserver>,
    ) -> Self {
        Self { group, id, ledger, changes, observer, state: fetch::ReadState::default() }
    }

    fn name(&self) -> String {
        self.observer.upgrade().map_or_else(|| format!("volume {}", self.id), |observer| observer.name())
    }

    fn lose(&self, pack: PackId, holding: Holding, damaged: bool) {
        self.observer.upgrade().inspect(|observer| observer.lose(pack, holding, damaged));
    }
}
