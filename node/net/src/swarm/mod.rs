//! The one task that owns the libp2p swarm.

pub mod connections;
mod directory;
pub mod gate;
mod metered;
pub mod news;
pub mod stack;
pub mod streams;

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::core::transport::ListenerId;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{
    ConnectionError, ConnectionId, DialError, FromSwarm, NetworkBehaviour, NewExternalAddrCandidate, SwarmEvent,
};
use libp2p::{Multiaddr, PeerId, Stream, Swarm, mdns};
use lru::LruCache;
use p2pfs_cluster::members::list::Members;
use p2pfs_cluster::rpc::link::{Link, Route};
use p2pfs_proto::descriptor::{Descriptor, MAX_ADDRESSES};
use p2pfs_proto::identity::{NodeId, Signed};
use tokio::sync::{mpsc, oneshot, watch};

use self::connections::{Connections, SwarmConnection};
use self::stack::{Stack, StackEvent};
use self::streams::Opening;
use crate::address;
use crate::address::{node_id_of, peer_id_of};

const NEIGHBOURS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SWEPT_EVERY: Duration = Duration::from_secs(30);

pub enum Command {
    Open(PeerId, ConnectionId, Opening),
    Dial(NodeId, Route, Vec<Multiaddr>, oneshot::Sender<bool>),
    Close(ConnectionId),
    /// These three are for Kademlia.
    LookUp(NodeId),
    Publish,
    FollowMembers,
    /// An address at which a hole may be punched.
    SeenAt(SocketAddr),
    Reserve(NodeId),
    Announce(Vec<u8>),
    Release(news::Held, bool),
}

pub enum Event {
    Stream(Arc<Link>, Stream),
    /// The last link to it has broken.
    Disconnected(NodeId),
    /// mDNS has a new address for it.
    Nearby(NodeId),
    /// Neither of these is verified yet.
    Descriptor(Box<Signed<Descriptor>>),
    News(Vec<u8>, news::Held),
}

/// Where this node can be reached now.
#[derive(Clone, Default)]
pub struct Whereabouts {
    pub addresses: BTreeSet<SocketAddr>,
    pub relays: BTreeSet<NodeId>,
}

struct Dial {
    node: NodeId,
    route: Route,
    addresses: Vec<Multiaddr>,
    done: oneshot::Sender<bool>,
}

/// The swarm before it runs.
pub struct Listening {
    swarm: Swarm<Stack>,
    own: NodeId,
    members: &'static Members,
    commands: mpsc::Receiver<Command>,
    /// Each connection gets a clone.
    sender: mpsc::Sender<Command>,
    connections: Arc<Connections>,
    connected: watch::Sender<()>,
    whereabouts: watch::Sender<Whereabouts>,
    dials: HashMap<ConnectionId, Dial>,
    reservations: HashMap<ListenerId, NodeId>,
    /// What mDNS has said, newest first. Anyone on the LAN can say it, so it is only tried beside the signed addresses.
    nearby: LruCache<NodeId, Vec<SocketAddr>>,
    table: directory::Table,
    tally: news::Tally,
}

impl Listening {
    pub(crate) fn new(
        swarm: Swarm<Stack>,
        own: NodeId,
        members: &'static Members,
        connections: Arc<Connections>,
        (sender, commands): (mpsc::Sender<Command>, mpsc::Receiver<Command>),
    ) -> Self {
        let nearby = LruCache::new(NEIGHBOURS_REMEMBERED);
        let (connected, whereabouts, dials, reservations, table, tally) = Default::default();
        Self {
            swarm,
            own,
            members,
            commands,
            sender,
            connections,
            connected,
            whereabouts,
            dials,
            reservations,
            nearby,
            table,
            tally,
        }
    }

    pub(crate) fn subscribe(&self) -> (watch::Receiver<()>, watch::Receiver<Whereabouts>) {
        (self.connected.subscribe(), self.whereabouts.subscribe())
    }

    pub(crate) async fn run(mut self, handle: impl Fn(Event)) {
        let mut sweeps = tokio::time::interval(SWEPT_EVERY);
        sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(command) = self.commands.recv() => self.obey(command),
                event = self.swarm.select_next_some() => self.react(event, &handle),
                _ = sweeps.tick() => self.sweep(),
            }
        }
    }

    fn obey(&mut self, command: Command) {
        let stack = self.swarm.behaviour_mut();
        match command {
            Command::Open(peer, id, opening) => stack.streams.open(peer, id, opening),
            Command::Dial(peer, route, addresses, done) => self.dial(peer, route, addresses, done),
            Command::Close(id) => drop(self.swarm.close_connection(id)),
            Command::LookUp(node) => directory::look_up(&mut stack.kademlia, node),
            Command::Publish => directory::publish(&mut stack.kademlia, self.own),
            Command::FollowMembers => self.table.follow(&mut stack.kademlia, self.members),
            Command::SeenAt(address) => {
                for addr in &[address::tcp(address), address::quic(address)] {
                    stack
                        .punching
                        .on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
                }
            }
            Command::Reserve(relay) => {
                let circuit =
                    address::through(relay).filter(|_| !self.reservations.values().any(|&held| held == relay));
                if let Some(listener) = circuit.and_then(|circuit| self.swarm.listen_on(circuit).ok()) {
                    self.reservations.insert(listener, relay);
                }
            }
            Command::Announce(record) => news::announce(&mut stack.gossip, record),
            Command::Release(held, pass_on) => held.release(&mut stack.gossip, pass_on),
        }
    }

    fn dial(&mut self, node: NodeId, route: Route, mut addresses: Vec<Multiaddr>, done: oneshot::Sender<bool>) {
        let nearby = self.nearby.get(&node).into_iter().flatten().copied();
        match route {
            Route::Tcp => drop(addresses.splice(..0, nearby.map(address::tcp))),
            Route::Quic => drop(addresses.splice(..0, nearby.map(address::quic))),
            Route::Relay => {}
        }
        self.start_dial(Dial { node, route, addresses, done });
    }

    fn start_dial(&mut self, wanted: Dial) {
        let Some(peer) = peer_id_of(wanted.node) else { return };
        let dial = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(wanted.addresses.clone());
        // From the listening port, two nodes that dial each other at once by TCP would make one connection.
        let dial = if wanted.route == Route::Tcp { dial.allocate_new_port() } else { dial }.build();
        let id = dial.connection_id();
        if self.swarm.dial(dial).is_ok() {
            self.dials.insert(id, wanted);
        }
    }

    /// libp2p ends a dial with the first address that answers, even if another node is there. The others get their turn.
    fn dial_failed(&mut self, mut dial: Dial, error: &DialError) {
        let count = dial.addresses.len();
        if let DialError::WrongPeerId { address: wrong, .. } | DialError::LocalPeerId { address: wrong } = error {
            dial.addresses.retain(|at| address::socket_address(at) != address::socket_address(wrong));
        }
        if (1..count).contains(&dial.addresses.len()) { self.start_dial(dial) } else { _ = dial.done.send(false) }
    }

    fn react(&mut self, event: SwarmEvent<StackEvent>, handle: impl Fn(Event)) {
        match event {
            SwarmEvent::Behaviour(event) => self.hear(event, handle),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                let (Some(peer), dial) = (node_id_of(&peer_id), self.dials.remove(&connection_id)) else { return };
                let relayed = self.connections.links.of(peer).iter().any(|link| link.route == Route::Relay);
                // Beside a relayed link, even a plain dial may have gone through a hole that was punched.
                let dialled = endpoint.is_dialer() && (endpoint.is_relayed() || !relayed);
                let address = endpoint.get_remote_address();
                let route = if endpoint.is_relayed() { Route::Relay } else { address::route_of(address) };
                let connection =
                    Box::new(SwarmConnection { peer: peer_id, id: connection_id, commands: self.sender.clone() });
                let link = Link::new(
                    peer,
                    connection,
                    route,
                    address::socket_address(address),
                    dialled,
                    self.members.contains(peer),
                );
                self.connections.add(connection_id, link);
                self.connected.send_replace(());
                dial.map(|dial| dial.done.send(true));
            }
            SwarmEvent::ConnectionClosed { connection_id, cause, .. } => {
                self.closed(connection_id, cause).map(Event::Disconnected).into_iter().for_each(handle);
            }
            SwarmEvent::OutgoingConnectionError { peer_id, connection_id, error } => {
                tracing::debug!("cannot reach {peer_id:?}: {error}");
                if let Some(dial) = self.dials.remove(&connection_id) {
                    self.dial_failed(dial, &error);
                }
            }
            SwarmEvent::NewListenAddr { listener_id, address } => self.whereabouts.send_modify(|now| {
                now.relays.extend(self.reservations.get(&listener_id));
                now.addresses.extend(address::socket_address(&address));
            }),
            SwarmEvent::ExpiredListenAddr { address, .. } => self
                .whereabouts
                .send_modify(|now| now.addresses.retain(|&at| Some(at) != address::socket_address(&address))),
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => match self.reservations.remove(&listener_id) {
                Some(relay) => self.whereabouts.send_modify(|now| now.relays.retain(|&held| held != relay)),
                None => tracing::warn!("a listening socket has closed: {reason:?}"),
            },
            // Any stray UDP packet can cause one.
            SwarmEvent::ListenerError { error, .. } => tracing::debug!("cannot accept a connection: {error}"),
            _ => {}
        }
    }

    /// Returns the peer if this was its last link, and did not just fall idle.
    fn closed(&mut self, id: ConnectionId, cause: Option<ConnectionError>) -> Option<NodeId> {
        let link = self.connections.remove(id).filter(|link| !link.is_aside())?;
        // TCP tells at once of a process that has ended. QUIC would swallow requests for a minute more.
        if link.route == Route::Tcp && matches!(cause, Some(ConnectionError::IO(_))) {
            for (id, other) in self.connections.matching(|other| other.peer == link.peer && other.route == Route::Quic)
            {
                other.condemn();
                self.swarm.close_connection(id);
            }
        }
        let idle = matches!(cause, Some(ConnectionError::KeepAliveTimeout));
        (!idle && self.connections.links.best(link.peer).is_none()).then_some(link.peer)
    }

    fn hear(&mut self, event: StackEvent, handle: impl Fn(Event)) {
        let event = match event {
            StackEvent::Streams((link, stream)) => Some(Event::Stream(link, stream)),
            StackEvent::Kademlia(event) => directory::descriptor_in(event).map(|found| Event::Descriptor(found.into())),
            StackEvent::Gossip(event) => self
                .tally
                .hear(&mut self.swarm.behaviour_mut().gossip, event)
                .map(|(news, held)| Event::News(news, held)),
            StackEvent::Mdns(mdns::Event::Discovered(found)) => {
                let found = found.iter().filter_map(|(peer, at)| node_id_of(peer).zip(address::socket_address(at)));
                for (node, address) in found {
                    let known = self.nearby.get_or_insert_mut(node, Vec::new);
                    known.retain(|&known| known != address);
                    known.insert(0, address);
                    known.truncate(MAX_ADDRESSES);
                    handle(Event::Nearby(node));
                }
                None
            }
            StackEvent::Punching(event) => {
                tracing::debug!("punching a hole to {}: {:?}", event.remote_peer_id, event.result);
                None
            }
            StackEvent::Mdns(_) | StackEvent::Relay(_) | StackEvent::Relayed(_) => None,
        };
        event.into_iter().for_each(handle);
    }

    /// Closes the connections of strangers that have had their time to join, so that they do not use up the limit.
    fn sweep(&mut self) {
        self.tally.sweep(&mut self.swarm.behaviour_mut().gossip);
        for (id, link) in self.connections.matching(|link| !link.dialled) {
            if !self.members.knows(link.peer) && link.opened.elapsed() > SWEPT_EVERY {
                self.swarm.close_connection(id);
            }
        }
    }
}
