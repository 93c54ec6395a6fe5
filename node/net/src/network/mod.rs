//! The handle by which the node commands the swarm.

mod dial;
mod reachable;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use futures::future::BoxFuture;
use libp2p::Multiaddr;
use p2pfs_cluster::group::Group;
use p2pfs_cluster::members::list::Members;
use p2pfs_cluster::rpc::link::{Link, Links, Route};
use p2pfs_cluster::rpc::transport::{Endpoint, Transport};
use p2pfs_proto::descriptor::Ways;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::Reply;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::sync::{oneshot, watch};

use self::dial::Dialling;
use crate::swarm::connections::Connections;
use crate::swarm::stack;
use crate::swarm::{Command, Event, Listening, Whereabouts};

const QUEUED_COMMANDS: usize = 1024;

pub struct Network {
    commands: mpsc::Sender<Command>,
    pub(crate) links: Arc<Links>,
    pub(crate) members: &'static Members,
    /// One entry for each peer that has been dialled, which the member list bounds.
    dialling: Mutex<HashMap<NodeId, Arc<Dialling>>>,
    group: OnceLock<&'static Group>,
    /// Signals each new link.
    pub(crate) connected: watch::Receiver<()>,
    pub(crate) whereabouts: watch::Receiver<Whereabouts>,
}

impl Network {
    /// Listens at `address`, or with `None` only dials. Nothing passes until the swarm runs.
    pub fn listen(
        endpoint: Endpoint<'_>,
        address: Option<SocketAddr>,
        mdns: bool,
    ) -> Result<(&'static Self, Listening)> {
        let Endpoint { key, members, links, upload_limit } = endpoint;
        let connections = Arc::new(Connections::new(links.clone()));
        let mdns = mdns && address.is_some_and(|address| !address.ip().is_loopback());
        let mut swarm = stack::build(key, members, connections.clone(), upload_limit, mdns)?;
        address.map_or(Ok(()), |address| stack::listen(&mut swarm, address))?;
        let (commands, received) = mpsc::channel(QUEUED_COMMANDS);
        let listening = Listening::new(swarm, key.id(), members, connections, (commands.clone(), received));
        let (connected, whereabouts) = listening.subscribe();
        let (dialling, group) = Default::default();
        Ok((Box::leak(Box::new(Self { commands, links, members, dialling, group, connected, whereabouts })), listening))
    }

    /// Call this once, before the node starts.
    pub fn attach(&self, group: &'static Group) {
        self.group.get_or_init(|| group);
    }

    pub(crate) fn group(&self) -> &'static Group {
        self.group.wait()
    }

    /// Runs the swarm for as long as the process lives.
    pub async fn run(&'static self, listening: Listening) {
        listening.run(|event| self.on_event(event)).await;
    }

    fn on_event(&'static self, event: Event) {
        let group = self.group();
        match event {
            Event::Stream(link, stream) => group.rpc.serve(link, Box::new(stream)),
            Event::Disconnected(peer) => group.on_disconnected(peer),
            Event::Nearby(peer) if !group.presence.is_online(peer) => group.doubt(peer),
            Event::Nearby(_) => {}
            Event::Descriptor(descriptor) => group.take_descriptor(*descriptor),
            Event::News(news, held) => group.take_news(news, move |new| self.suggest(Command::Release(held, new))),
        }
    }

    pub(crate) fn dialling(&self, peer: NodeId) -> Arc<Dialling> {
        self.dialling.lock().entry(peer).or_default().clone()
    }

    pub(crate) async fn tell(&self, command: Command) {
        // The swarm runs as long as the process.
        let _ = self.commands.send(command).await;
    }

    /// Sends a command that may be dropped if the swarm's queue is full.
    pub(crate) fn suggest(&self, command: Command) {
        let _ = self.commands.try_send(command);
    }

    /// Says whether it got a link.
    pub(crate) async fn dial(&self, peer: NodeId, route: Route, addresses: Vec<Multiaddr>) -> bool {
        let (done, outcome) = oneshot::channel();
        self.tell(Command::Dial(peer, route, addresses, done)).await;
        outcome.await.unwrap_or(false)
    }
}

impl Transport for Network {
    fn connect<'a>(&'static self, peer: NodeId, ways: &'a Ways) -> BoxFuture<'a, Option<Arc<Link>>> {
        self.link_to(peer, ways)
    }

    fn has_tried(&self, peer: NodeId, ways: &Ways) -> bool {
        self.dialling(peer).has_tried(ways)
    }

    fn announce(&self, record: Vec<u8>) {
        self.suggest(Command::Announce(record));
    }

    fn probe<'a>(&'a self, link: &'a Link) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(self.dial_back(link))
    }
}
