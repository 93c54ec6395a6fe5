//! A connection to a peer, and the table of those that are open.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::run::Run;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::transport::{Connection, Stream};

/// From worst to best. TCP is about twice as fast as QUIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Route {
    Relay,
    Quic,
    Tcp,
}

pub struct Link {
    pub peer: NodeId,
    connection: Box<dyn Connection>,
    pub route: Route,
    pub remote: Option<SocketAddr>,
    /// This node opened it, and needed no hole punched.
    pub dialled: bool,
    pub opened: Instant,
    /// Its peer has been a member while it was open, and so may have more than requests going on it.
    pub was_member: AtomicBool,
    closing: AtomicBool,
    /// The run that the other end announced in its own greeting.
    pub greeting: Mutex<Option<Signed<Run>>>,
    /// Which run of the peer is at the other end, once it has been compared with those on the peer's other links.
    pub run: Mutex<Option<Signed<Run>>>,
}

impl Link {
    pub fn new(
        peer: NodeId,
        connection: Box<dyn Connection>,
        route: Route,
        remote: Option<SocketAddr>,
        dialled: bool,
        member: bool,
    ) -> Self {
        let (opened, was_member) = (Instant::now(), member.into());
        let (closing, greeting, run) = Default::default();
        Self { peer, connection, route, remote, dialled, opened, was_member, closing, greeting, run }
    }

    /// Opens a stream for one request and its reply.
    pub async fn open(&self) -> Option<Stream> {
        self.connection.open().await
    }

    /// No request is sent on it from this moment, however long the closing takes.
    pub async fn close(&self) {
        self.condemn();
        self.connection.close().await;
    }

    pub fn condemn(&self) {
        self.closing.store(true, Ordering::Release);
    }

    pub fn is_usable(&self) -> bool {
        !self.closing.load(Ordering::Acquire) && !self.is_aside()
    }

    pub fn run(&self) -> Option<Signed<Run>> {
        self.run.lock().clone()
    }

    /// Whether it leads to a copy of the peer that has stood aside.
    pub fn is_aside(&self) -> bool {
        self.run.lock().as_ref().is_some_and(|run| run.aside)
    }
}

impl std::fmt::Debug for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a {:?} link to {}", self.route, self.peer)
    }
}

#[derive(Default)]
pub struct Links(Mutex<HashMap<NodeId, Vec<Arc<Link>>>>);

impl Links {
    pub fn add(&self, link: Arc<Link>) {
        self.0.lock().entry(link.peer).or_default().push(link);
    }

    pub fn remove(&self, link: &Arc<Link>) {
        let mut all = self.0.lock();
        let Some(links) = all.get_mut(&link.peer) else { return };
        links.retain(|other| !Arc::ptr_eq(other, link));
        if links.is_empty() {
            all.remove(&link.peer);
        }
    }

    pub fn all(&self) -> Vec<Arc<Link>> {
        self.0.lock().values().flatten().cloned().collect()
    }

    /// Oldest first.
    pub fn of(&self, peer: NodeId) -> Vec<Arc<Link>> {
        self.0.lock().get(&peer).cloned().unwrap_or_default()
    }

    /// The one to send requests on. Of equals it takes the newest: an older one may lead to a process that is gone.
    pub fn best(&self, peer: NodeId) -> Option<Arc<Link>> {
        self.0.lock().get(&peer)?.iter().filter(|link| link.is_usable()).max_by_key(|link| link.route).cloned()
    }
}
