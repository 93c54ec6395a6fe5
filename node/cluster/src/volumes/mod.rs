//! The volumes that this node has a copy of, as their owner, a writer, a reader, a follower or a fenced former owner.

pub mod arrival;
pub mod cache;
pub mod delete;
pub mod files;
pub mod follow;
pub mod gc;
pub mod handover;
pub mod heads;
pub mod healing;
pub mod maintenance;
pub mod mount;
pub mod peer_space;
pub mod peers;
pub mod registry;
pub mod reopen;
pub mod restore;
pub mod roster;
pub mod sharing;
pub mod snapshots;
pub mod status;
pub mod sync;
pub mod upload;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use p2pfs_fs::{Cache, Time, Volume};
use p2pfs_policy::Code;

use p2pfs_proto::identity::{Signer, VolumeId};
use parking_lot::{Mutex, RecursiveRwLock, RwLock};

use self::files::Credential;
use self::follow::Following;
use self::gc::Collector;
use self::handover::HandedVolume;
use self::heads::publish::Publishing;
use self::healing::Healer;
use self::mount::Mounted;
use self::peer_space::Relieving;
use self::peer_space::room::Memo;
use self::reopen::Unopened;
use self::sharing::Merging;
use self::snapshots::give_up::GiveUpState;
use self::snapshots::unsent::UnsentSnapshots;
use crate::group::Group;
use crate::holder::Holder;
use crate::ledger::database::Ledgers;
use crate::rebalance::Rebalancer;
use crate::repair::Maintainers;
use crate::repair::maintainer::Maintainer;
use crate::state::{Lifetime, StateDir};

/// How many fetched ranges are decrypted and cached at once, each on a thread.
const DELIVERED_AT_ONCE: usize = 32;

/// All the volumes of a node.
pub struct Volumes {
    group: &'static Group,
    ledgers: &'static Ledgers,
    holder: &'static Holder,
    maintainers: &'static Maintainers,
    rebalancer: &'static Rebalancer,
    dir: StateDir,
    lifetime: Lifetime,
    pub cache: Arc<Cache>,
    open: RwLock<BTreeMap<VolumeId, Arc<LocalVolume>>>,
    unopened: Mutex<Vec<Unopened>>,
    /// The volumes that are being created or restored, with their names.
    arriving: Mutex<HashMap<VolumeId, String>>,
    healer: Healer,
    /// Held while the file that records a volume's deletion is acted on or removed.
    deleting: tokio::sync::Mutex<()>,
    /// What the last process knew of each volume, until that volume is opened.
    handed: Mutex<BTreeMap<VolumeId, HandedVolume>>,
    changes_unknown_to_kernel: RecursiveRwLock<()>,
    delivering: tokio::sync::Semaphore,
}

impl Volumes {
    /// It has none until [`Volumes::open_volumes`] is called.
    pub fn new(
        (dir, lifetime): (StateDir, Lifetime),
        group: &'static Group,
        ledgers: &'static Ledgers,
        holder: &'static Holder,
        maintainers: &'static Maintainers,
        rebalancer: &'static Rebalancer,
    ) -> Self {
        let cache = Cache::new(group.settings().cache_size);
        let (open, unopened, arriving, healer, deleting, handed, changes_unknown_to_kernel) = Default::default();
        Self {
            group,
            ledgers,
            holder,
            maintainers,
            rebalancer,
            dir,
            lifetime,
            cache,
            open,
            unopened,
            arriving,
            healer,
            deleting,
            handed,
            changes_unknown_to_kernel,
            delivering: tokio::sync::Semaphore::new(DELIVERED_AT_ONCE),
        }
    }

    /// Those that are open.
    pub fn all(&self) -> Vec<Arc<LocalVolume>> {
        self.open.read().values().cloned().collect()
    }

    /// The names of those that leaving the group would cut off.
    pub fn that_need_group(&self) -> Vec<String> {
        let mut names: Vec<String> = self.unopened.lock().iter().map(|unopened| unopened.name.clone()).collect();
        names.extend(self.all().iter().filter(|local| local.needs_group()).map(|local| local.name.clone()));
        names
    }
}

/// One open volume.
pub struct LocalVolume {
    pub name: String,
    pub key: Signer,
    /// It is kept so that damaged key files can be written again.
    credential: Credential,
    pub fixed_code: Option<Code>,
    pub volume: Arc<Volume>,
    pub maintainer: Arc<Maintainer>,
    group: &'static Group,
    volumes: &'static Volumes,
    dir: PathBuf,
    opened: Time,
    publishing: Publishing,
    /// Each running `sync` holds a reference, so the count shows whether any runs.
    syncing: Arc<()>,
    /// The mounts by snapshot name. `None` is the volume itself.
    mounts: Mutex<BTreeMap<Option<String>, Mounted>>,
    collector: Mutex<Collector>,
    collection_due: tokio::sync::Notify,
    following: Following,
    merging: Merging,
    unsent_snapshots: UnsentSnapshots,
    relieving: Relieving,
    room: Memo,
    give_up: Arc<GiveUpState>,
    /// Why pinned files are not all on this machine.
    pin_trouble: Mutex<Option<String>>,
    /// What the local disk has lost while the volume was open. The next `sync` fails with it.
    lost_writes: Mutex<Option<String>>,
}

impl LocalVolume {
    /// Whether all that it has can be had from the peers that are online, and is safe with them alone. They have just
    /// verified that on their disks. That goes for a follower too, whose cache may have what the peers have lost. A
    /// large volume would take too long to verify, and so never counts.
    fn has_nothing_of_its_own(&self) -> bool {
        const MOST_PACKS_VERIFIED: usize = 256;
        let are_confirmed = |packs: Vec<_>| {
            let count = packs.len();
            self.maintainer.forget_confirmations();
            count <= MOST_PACKS_VERIFIED
                && !packs.iter().any(|&pack| self.must_keep_copy(pack))
                && self.group.runtime.block_on(self.maintainer.confirm(packs)).len() == count
        };
        let is_sent = if self.volume.is_follower() {
            self.volume.count_followed_snapshots().is_ok()
        } else {
            self.has_sent_all()
        };
        is_sent && !self.lease().deleted && self.volume.live_packs().is_ok_and(are_confirmed)
    }

    /// Refuses further writes, and puts those that were taken on disk.
    pub fn close(&self) -> Result<()> {
        if !self.is_safe() {
            tracing::warn!("{} has changes that are only on this machine; the next start sends them", self.name);
        }
        self.detach();
        self.volume.make_read_only();
        self.volume.close().with_context(|| format!("cannot close volume {:?}", self.name))
    }
}
