//! One run of a node on the network. This is the node's [`Transport`].

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use p2pfs_cluster::Node;
use p2pfs_cluster::rpc::link::{Link, Route};
use p2pfs_cluster::rpc::transport::{Stream, Transport};
use p2pfs_proto::descriptor::Ways;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::Reply;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::SetOnce;

use super::connection::End;
use super::{Address, Network};

#[derive(Clone, Copy, PartialEq)]
enum Power {
    Running,
    /// The node has ended, and the kernel refuses what comes for it.
    NodeDown,
    Off,
}

pub struct Endpoint {
    pub(super) network: &'static Network,
    pub(super) address: Address,
    runtime: Handle,
    node: SetOnce<&'static Node>,
    power: Mutex<Power>,
    ends: Mutex<Vec<End>>,
    /// One caller at a time dials a peer.
    dialling: Mutex<BTreeMap<NodeId, Arc<tokio::sync::Mutex<()>>>>,
    failed_dials: Mutex<BTreeMap<NodeId, Ways>>,
}

impl Endpoint {
    pub fn new(network: &'static Network, address: Address, runtime: Handle) -> Arc<Self> {
        let (node, ends, dialling, failed_dials) = Default::default();
        Arc::new(Self { network, address, runtime, node, power: Power::Running.into(), ends, dialling, failed_dials })
    }

    /// What a node is told to listen on. The range is reserved for documentation, and no socket is ever opened.
    pub fn socket_address(address: Address) -> SocketAddr {
        ([192, 0, 2, u8::try_from(address + 1).expect("a run has few machines")], 7420).into()
    }

    /// Puts the node on the network, in place of the machine's earlier run.
    pub fn attach(self: &Arc<Self>, node: &'static Node) {
        assert!(self.node.set(node).is_ok(), "an endpoint serves one run");
        if let Some(earlier) = self.network.state.lock().endpoints.insert(self.address, self.clone()) {
            *earlier.power.lock() = Power::NodeDown;
        }
    }

    /// If only the node has ended, the kernel closes its connections. If the machine is off, peers hear nothing.
    pub fn detach(&self, machine_stays_on: bool) {
        *self.power.lock() = if machine_stays_on { Power::NodeDown } else { Power::Off };
        let ends = std::mem::take(&mut *self.ends.lock());
        ends.iter().filter(|_| machine_stays_on).for_each(End::reset);
    }

    pub(super) fn is_gone(&self) -> bool {
        *self.power.lock() != Power::Running
    }

    pub(super) fn sends_resets(&self) -> bool {
        *self.power.lock() == Power::NodeDown
    }

    pub(super) fn node(&self) -> &'static Node {
        self.node.get().expect("nothing reaches an endpoint before it is attached")
    }

    /// Runs `work` on the node's own thread, and so not while the node is paused.
    pub(super) fn run(&self, work: impl FnOnce() + Send + 'static) {
        self.runtime.spawn(async { work() });
    }

    pub(super) fn add_link(&self, end: End, far: &Self, dialled: bool) -> Arc<Link> {
        let (node, peer, remote) = (self.node(), far.node().group.id, Self::socket_address(far.address));
        self.ends.lock().push(end.clone());
        let member = node.group.members.contains(peer);
        let link = Arc::new(Link::new(peer, Box::new(end), Route::Tcp, Some(remote), dialled, member));
        node.rpc.links.add(link.clone());
        link
    }

    pub(super) fn remove_link(&self, link: &Arc<Link>) {
        let node = self.node();
        node.rpc.links.remove(link);
        if !link.is_aside() && node.rpc.links.best(link.peer).is_none() {
            let peer = link.peer;
            self.run(move || node.group.on_disconnected(peer));
        }
    }

    pub(super) fn serve(&self, link: Arc<Link>, stream: Stream) {
        self.node().rpc.serve(link, stream);
    }

    /// Prefers the addresses that were given. Any other machine with that key is found too, as by mDNS.
    fn find(&self, peer: NodeId, ways: &Ways) -> Option<(Arc<Self>, Arc<Self>)> {
        let endpoints = &self.network.state.lock().endpoints;
        let is_named = |far: &Self| ways.addresses.contains(&Self::socket_address(far.address).to_string());
        let far = endpoints.values().filter(|far| far.node().group.id == peer);
        let far = far.max_by_key(|far| (!far.is_gone(), is_named(far)))?;
        Some((endpoints[&self.address].clone(), far.clone()))
    }

    /// Never returns if a message of the handshake is lost.
    async fn dial(&self, peer: NodeId, ways: &Ways) {
        let Some((near, far)) = self.find(peer, ways).filter(|(_, far)| !far.sends_resets()) else { return };
        let (connected, outcome) = oneshot::channel();
        End::between(near, far).send(Vec::new(), |dialled, _| {
            dialled.establish(false);
            dialled.send(Vec::new(), |dialler, _| {
                dialler.establish(true);
                let _ = connected.send(());
            });
        });
        if outcome.await.is_err() {
            std::future::pending().await
        }
    }
}

impl Transport for Endpoint {
    fn connect<'a>(&'static self, peer: NodeId, ways: &'a Ways) -> BoxFuture<'a, Option<Arc<Link>>> {
        async move {
            let links = &self.node.wait().await.rpc.links;
            if links.best(peer).is_none() {
                let turn = self.dialling.lock().entry(peer).or_default().clone();
                let _turn = turn.lock().await;
                if links.best(peer).is_none() {
                    self.failed_dials.lock().insert(peer, ways.clone());
                    self.dial(peer, ways).await;
                }
            }
            links.best(peer).inspect(|_| _ = self.failed_dials.lock().remove(&peer))
        }
        .boxed()
    }

    fn has_tried(&self, peer: NodeId, ways: &Ways) -> bool {
        self.failed_dials.lock().get(&peer) == Some(ways)
    }

    /// Reaches the members to which there is a link, and is not passed on.
    fn announce(&self, record: Vec<u8>) {
        for end in self.ends.lock().iter().filter(|end| end.leads_to_member()) {
            end.send(record.clone(), |end, record| end.node().group.take_news(record, drop));
        }
    }

    /// Only the real transport asks whether it is behind NAT.
    fn probe<'a>(&'a self, _: &'a Link) -> BoxFuture<'a, Option<Reply>> {
        async { None }.boxed()
    }
}
