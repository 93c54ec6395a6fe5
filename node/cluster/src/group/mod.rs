//! This node's part in its group: joining and leaving, heartbeats, offers of space, and spreading the member list.
//!
//! Every part above this one reaches its peers through [`Group`].

pub mod capacity;
pub mod circle;
pub mod clone_response;
pub mod departure;
pub mod heartbeat;
pub mod join;
pub mod offers;
pub mod spread;
pub mod store_watch;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use p2pfs_proto::identity::{Hash, NodeId, NodeKey};
use p2pfs_proto::wire::{Reply, Request};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use self::offers::OfferBoard;
use crate::jobs::Jobs;
use crate::members::clones::CloneCheck;
use crate::members::list::Members;
use crate::members::presence::Presence;
use crate::members::tickets::Tickets;
use crate::rpc::Rpc;
use crate::rpc::ask::AskError;
use crate::settings::{LiveSettings, Settings};
use crate::state::StateDir;
use crate::store::fragments::Store;
use crate::store::leases::Leases;

/// What the group needs to know of the volumes that this node owns, follows or stewards.
pub trait Duties: Send + Sync {
    /// Whether it owns or follows any volume.
    fn has_volumes(&self) -> bool;

    /// Whether it keeps the ledger of any volume, which stewards do too.
    fn maintains_volumes(&self) -> bool;

    /// The holders in all its ledgers.
    fn listed_holders(&self) -> Vec<NodeId>;

    /// The peers whose presence matters most to it, sorted.
    fn watched_holders(&self) -> Vec<NodeId>;

    /// Whether some volume knows too few peers with room.
    fn lacks_prospects(&self) -> bool;

    /// How many fragments of its own volumes a peer holds.
    fn fragments_at(&self, peer: NodeId) -> u64;

    /// The names of the volumes that leaving the group would cut off.
    fn volumes_that_need_group(&self) -> Vec<String>;

    fn members_changed(&self);

    /// This node has stood aside for a clone, or has ceased to.
    fn identity_changed(&self);
}

/// The records that a [`Group`] works on, which other parts share.
#[derive(Clone, Copy)]
pub struct Records {
    pub settings: &'static LiveSettings,
    pub members: &'static Members,
    pub presence: &'static Presence,
    pub clones: &'static CloneCheck,
    pub store: &'static Store,
    pub leases: &'static Leases,
}

pub struct Group {
    /// A peer has shown a removal of this node that the member list cannot verify, and none has taken a ping since.
    shown_removal: AtomicBool,
    pub id: NodeId,
    pub key: NodeKey,
    pub runtime: Handle,
    pub jobs: Jobs,
    pub rpc: &'static Rpc,
    pub members: &'static Members,
    pub presence: &'static Presence,
    pub clones: &'static CloneCheck,
    pub offers: OfferBoard,
    dir: StateDir,
    settings: &'static LiveSettings,
    store: &'static Store,
    leases: &'static Leases,
    tickets: Tickets,
    pinging: Mutex<HashSet<NodeId>>,
    /// The hash of the member list that each peer showed last.
    lists_seen: Mutex<HashMap<NodeId, Hash>>,
    /// Broadcast records that wait to be verified and saved. More are dropped, and come with heartbeats.
    unverified: Semaphore,
    /// Held while presence is given the member list, so that an older list cannot overtake a newer one.
    watching: Mutex<()>,
    duties: OnceLock<&'static dyn Duties>,
}

impl Group {
    /// It runs its tasks on the runtime that the caller has entered.
    pub fn new(dir: StateDir, key: NodeKey, rpc: &'static Rpc, records: Records) -> Self {
        let Records { settings, members, presence, clones, store, leases } = records;
        Self {
            shown_removal: false.into(),
            id: key.id(),
            key,
            runtime: Handle::current(),
            jobs: Jobs::new(Handle::current()),
            rpc,
            members,
            presence,
            clones,
            offers: OfferBoard::default(),
            tickets: Tickets::new(dir.tickets()),
            dir,
            settings,
            store,
            leases,
            pinging: Mutex::default(),
            lists_seen: Mutex::default(),
            unverified: Semaphore::new(8),
            watching: Mutex::default(),
            duties: OnceLock::new(),
        }
    }

    /// The node calls this once, before anything runs.
    pub fn attach(&self, duties: &'static dyn Duties) {
        self.duties.get_or_init(|| duties);
    }

    pub fn duties(&self) -> &'static dyn Duties {
        *self.duties.wait()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.get()
    }

    /// Sleeps for a time that the settings give, even if they change meanwhile, and returns that time.
    pub async fn pause(&self, time: impl Fn(&Settings) -> Duration) -> Duration {
        self.settings.pause(time).await
    }

    pub async fn ask(&self, peer: NodeId, request: Request, body: Bytes) -> Result<(Reply, Bytes), AskError> {
        self.rpc.ask(peer, request, body).await
    }
}
