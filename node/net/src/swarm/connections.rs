//! The open libp2p connections, each with the [`Link`] by which the node knows it.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use libp2p::PeerId;
use libp2p::swarm::ConnectionId;
use p2pfs_cluster::rpc::link::{Link, Links};
use p2pfs_cluster::rpc::transport::{Connection, Stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::sync::oneshot;

use super::Command;

pub struct Connections {
    pub links: Arc<Links>,
    by_id: Mutex<HashMap<ConnectionId, Arc<Link>>>,
}

impl Connections {
    pub fn new(links: Arc<Links>) -> Self {
        Self { links, by_id: Mutex::default() }
    }

    pub fn add(&self, id: ConnectionId, link: Link) {
        let link = Arc::new(link);
        self.by_id.lock().insert(id, link.clone());
        self.links.add(link);
    }

    pub fn remove(&self, id: ConnectionId) -> Option<Arc<Link>> {
        let link = self.by_id.lock().remove(&id)?;
        self.links.remove(&link);
        Some(link)
    }

    pub fn find(&self, id: ConnectionId) -> Option<Arc<Link>> {
        self.by_id.lock().get(&id).cloned()
    }

    pub fn matching(&self, wanted: impl Fn(&Link) -> bool) -> Vec<(ConnectionId, Arc<Link>)> {
        self.by_id.lock().iter().filter(|(_, link)| wanted(link)).map(|(&id, link)| (id, link.clone())).collect()
    }
}

/// One connection, which is used by sending commands to the swarm's task. That task runs as long as the process.
pub struct SwarmConnection {
    pub peer: PeerId,
    pub id: ConnectionId,
    pub commands: mpsc::Sender<Command>,
}

impl Connection for SwarmConnection {
    fn open(&self) -> BoxFuture<'_, Option<Stream>> {
        Box::pin(async {
            let (opening, opened) = oneshot::channel();
            self.commands.send(Command::Open(self.peer, self.id, opening)).await.ok()?;
            Some(Box::new(opened.await.ok()?) as Stream)
        })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { drop(self.commands.send(Command::Close(self.id)).await) })
    }
}
