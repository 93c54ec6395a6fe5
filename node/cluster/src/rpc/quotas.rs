//! Quotas that keep any one peer from using up the node, and the limits on all peers together.

use std::collections::HashMap;
use std::sync::Arc;

use p2pfs_proto::identity::NodeId;
use p2pfs_proto::run::RunId;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

/// Messages up to this size, such as heartbeats, never wait for room.
pub const SMALL: usize = 8 << 10;
/// This is half of what a member serves for one peer, since abandoned requests may still be running there.
const ASKED_AT_ONCE: usize = 64;
const INCOMING_MIB: usize = 36;

/// Requests beyond the limit of `requests` are dropped unread. The other limits make them wait.
pub struct Budgets {
    pub requests: Semaphore,
    pub incoming_kib: Semaphore,
    pub outgoing_kib: Semaphore,
}

impl Budgets {
    const fn new(requests: usize, incoming_mib: usize, outgoing_mib: usize) -> Self {
        Self {
            requests: Semaphore::const_new(requests),
            incoming_kib: Semaphore::const_new(incoming_mib << 10),
            outgoing_kib: Semaphore::const_new(outgoing_mib << 10),
        }
    }
}

pub struct Quota {
    /// Enough for two whole packs coming in, and a read's stripes going out.
    pub budgets: Budgets,
    /// Its requests that are being answered, which may each take a thread.
    pub answering: Semaphore,
    pub answering_quickly: Semaphore,
    pub asking: Semaphore,
    /// Limits the request bodies in transit to it. A body that had to wait for room there would time out on a slow
    /// link.
    pub sending_kib: Semaphore,
    /// Limits the bodies that are being written. If all were sent together, they would then all wait for its disk
    /// together.
    pub writing: Semaphore,
    /// When pulses were last exchanged with it, whoever asked.
    pub pinged: Mutex<Option<Instant>>,
    /// The run that last represented it. The lock is held while the runs on its links are compared.
    pub greeting: tokio::sync::Mutex<Option<RunId>>,
    /// Held while its member list is fetched.
    pub pulling: tokio::sync::Mutex<()>,
    /// Complaints about its messages are logged once, or it could fill the log.
    pub complained: std::sync::Once,
}

pub struct Quotas {
    /// Only for nodes in the member list, which bounds it, and for those that this node's user tries to join.
    peers: Mutex<HashMap<NodeId, Arc<Quota>>>,
    /// The limits for all members together, and for all strangers.
    pub members: Budgets,
    pub strangers: Budgets,
    /// Joins and introductions that are being verified, which each take a thread.
    pub admitting: Semaphore,
}

impl Default for Quotas {
    fn default() -> Self {
        Self {
            peers: Mutex::default(),
            members: Budgets::new(4096, 96, 64),
            strangers: Budgets::new(128, 8, 8),
            admitting: Semaphore::new(4),
        }
    }
}

impl Quotas {
    pub fn of(&self, peer: NodeId) -> Arc<Quota> {
        let new = || Quota {
            budgets: Budgets::new(2 * ASKED_AT_ONCE, INCOMING_MIB, 16),
            answering: Semaphore::new(16),
            answering_quickly: Semaphore::new(2),
            asking: Semaphore::new(ASKED_AT_ONCE),
            sending_kib: Semaphore::new((INCOMING_MIB - 3) << 10),
            writing: Semaphore::new(2),

            pinged: Mutex::default(),
            greeting: Default::default(),
            pulling: Default::default(),
            complained: std::sync::Once::new(),
        };
        self.peers.lock().entry(peer).or_insert_with(|| new().into()).clone()
    }
}

/// Waits for room in each budget, in order, so that a peer that has used up its own holds up nobody in the common one.
pub async fn room(budgets: Vec<&Semaphore>, bytes: usize) -> Vec<SemaphorePermit<'_>> {
    let mut permits = Vec::new();
    if bytes > SMALL {
        for budget in budgets {
            permits.extend(budget.acquire_many((bytes >> 10) as u32).await);
        }
    }
    permits
}
