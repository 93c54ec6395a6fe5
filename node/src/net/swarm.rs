//! The one task that owns the libp2p swarm, and the handle by which the rest of the node commands it.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use libp2p::core::transport::ListenerId;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionError, ConnectionId, FromSwarm, NetworkBehaviour, NewExternalAddrCandidate, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Stream, Swarm, mdns};
use lru::LruCache;
use tokio::sync::{mpsc, oneshot, watch};

use super::link::{self, Link, Links, Route};
use super::stack::{self, Stack, StackEvent};
use super::streams::Opening;
use super::traffic::Throttle;
use super::{directory, news};
use crate::group::descriptor::{Descriptor, MAX_ADDRESSES};
use crate::group::members::Members;
use crate::identity::{NodeId, NodeKey, Signed};

const QUEUED_COMMANDS: usize = 1024;
const NEIGHBOURS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SWEPT_EVERY: Duration = Duration::from_secs(30);

pub enum Command {
    Open(Arc<Link>, Opening),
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

pub struct Network {
    commands: mpsc::Sender<Command>,
    pub links: Arc<Links>,
    /// Signals each new link.
    pub connected: watch::Receiver<()>,
    pub whereabouts: watch::Receiver<Whereabouts>,
}

/// The swarm before it runs.
pub struct Listening {
    swarm: Swarm<Stack>,
    own: NodeId,
    members: &'static Members,
    commands: mpsc::Receiver<Command>,
    links: Arc<Links>,
    connected: watch::Sender<()>,
    whereabouts: watch::Sender<Whereabouts>,
    dials: HashMap<ConnectionId, oneshot::Sender<bool>>,
    reservations: HashMap<ListenerId, NodeId>,
    /// What mDNS has said, newest first. Anyone on the LAN can say it, so it is only tried beside the signed addresses.
    nearby: LruCache<NodeId, Vec<SocketAddr>>,
    table: directory::Table,
    tally: news::Tally,
}

impl Network {
    pub fn listen(
        key: &NodeKey,
        members: &'static Members,
        limit: Arc<Throttle>,
        address: Option<SocketAddr>,
        mdns: bool,
    ) -> Result<(Self, Listening)> {
        let links = Arc::<Links>::default();
        let mdns = mdns && address.is_some_and(|address| !address.ip().is_loopback());
        let mut swarm = stack::build(key, members, links.clone(), limit, mdns)?;
        address.map_or(Ok(()), |address| stack::listen(&mut swarm, address))?;
        let (sender, commands) = mpsc::channel(QUEUED_COMMANDS);
        let (connected, whereabouts) = (watch::Sender::default(), watch::Sender::default());
        let network = Self {
            commands: sender,
            links: links.clone(),
            connected: connected.subscribe(),
            whereabouts: whereabouts.subscribe(),
        };
        let (own, nearby) = (key.id(), LruCache::new(NEIGHBOURS_REMEMBERED));
        let (dials, reservations, table, tally) = Default::default();
        let listening = Listening {
            swarm,
            own,
            members,
            commands,
            links,
            connected,
            whereabouts,
            dials,
            reservations,
            nearby,
            table,
            tally,
        };
        Ok((network, listening))
    }

    pub async fn tell(&self, command: Command) {
        // The swarm runs as long as the process.
        let _ = self.commands.send(command).await;
    }

    /// For what can be done without, should the swarm be swamped.
    pub fn suggest(&self, command: Command) {
        let _ = self.commands.try_send(command);
    }

    /// Says whether it got a link.
    pub async fn dial(&self, peer: NodeId, route: Route, addresses: Vec<Multiaddr>) -> bool {
        let (done, outcome) = oneshot::channel();
        self.tell(Command::Dial(peer, route, addresses, done)).await;
        outcome.await.unwrap_or(false)
    }

    pub async fn open(&self, link: &Arc<Link>) -> Option<Stream> {
        let (opening, opened) = oneshot::channel();
        self.tell(Command::Open(link.clone(), opening)).await;
        opened.await.ok()
    }

    /// No request is sent on it from this moment, however long the closing takes.
    pub async fn close(&self, link: &Link) {
        link.condemn();
        self.tell(Command::Close(link.id)).await;
    }
}

impl Listening {
    pub async fn run(mut self, handle: impl Fn(Event)) {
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
            Command::Open(link, opening) => stack.streams.open(&link, opening),
            Command::Dial(peer, route, addresses, done) => self.dial(peer, route, addresses, done),
            Command::Close(id) => drop(self.swarm.close_connection(id)),
            Command::LookUp(node) => directory::look_up(&mut stack.kademlia, node),
            Command::Publish => directory::publish(&mut stack.kademlia, self.own),
            Command::FollowMembers => self.table.follow(&mut stack.kademlia, self.members),
            Command::SeenAt(address) => {
                for addr in &[link::tcp(address), link::quic(address)] {
                    stack
                        .punching
                        .on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
                }
            }
            Command::Reserve(relay) => {
                let circuit = link::through(relay).filter(|_| !self.reservations.values().any(|&held| held == relay));
                if let Some(listener) = circuit.and_then(|circuit| self.swarm.listen_on(circuit).ok()) {
                    self.reservations.insert(listener, relay);
                }
            }
            Command::Announce(record) => news::announce(&mut stack.gossip, record),
            Command::Release(held, pass_on) => held.release(&mut stack.gossip, pass_on),
        }
    }

    fn dial(&mut self, node: NodeId, route: Route, mut addresses: Vec<Multiaddr>, done: oneshot::Sender<bool>) {
        let Some(peer) = node.peer_id() else { return };
        let nearby = self.nearby.get(&node).into_iter().flatten().copied();
        match route {
            Route::Tcp => drop(addresses.splice(..0, nearby.map(link::tcp))),
            Route::Quic => drop(addresses.splice(..0, nearby.map(link::quic))),
            Route::Relay => {}
        }
        let dial = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses);
        // From the listening port, two nodes that dial each other at once by TCP would make one connection.
        let dial = if route == Route::Tcp { dial.allocate_new_port() } else { dial }.build();
        let id = dial.connection_id();
        if self.swarm.dial(dial).is_ok() {
            self.dials.insert(id, done);
        }
    }

    fn react(&mut self, event: SwarmEvent<StackEvent>, handle: impl Fn(Event)) {
        match event {
            SwarmEvent::Behaviour(event) => self.hear(event, handle),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                let (Some(peer), dial) = (NodeId::of_peer(&peer_id), self.dials.remove(&connection_id)) else { return };
                let relayed = self.links.of(peer).iter().any(|link| link.route == Route::Relay);
                // Beside a relayed link, even a plain dial may have gone through a hole that was punched.
                let dialled = endpoint.is_dialer() && (endpoint.is_relayed() || !relayed);
                let link = Link::new(peer_id, connection_id, &endpoint, dialled, self.members.contains(peer));
                link.into_iter().for_each(|link| self.links.add(link));
                self.connected.send_replace(());
                dial.map(|done| done.send(true));
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, cause, .. } => {
                self.closed(peer_id, connection_id, cause).map(Event::Disconnected).into_iter().for_each(handle);
            }
            SwarmEvent::OutgoingConnectionError { peer_id, connection_id, error } => {
                tracing::debug!("cannot reach {peer_id:?}: {error}");
                self.dials.remove(&connection_id).map(|done| done.send(false));
            }
            SwarmEvent::NewListenAddr { listener_id, address } => self.whereabouts.send_modify(|now| {
                now.relays.extend(self.reservations.get(&listener_id));
                now.addresses.extend(link::socket_address(&address));
            }),
            SwarmEvent::ExpiredListenAddr { address, .. } => self
                .whereabouts
                .send_modify(|now| now.addresses.retain(|&at| Some(at) != link::socket_address(&address))),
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
    fn closed(&mut self, peer: PeerId, id: ConnectionId, cause: Option<ConnectionError>) -> Option<NodeId> {
        let link = self.links.remove(NodeId::of_peer(&peer)?, id).filter(|link| !link.is_aside())?;
        // TCP tells at once of a process that has ended. QUIC would swallow requests for a minute more.
        if link.route == Route::Tcp && matches!(cause, Some(ConnectionError::IO(_))) {
            for other in self.links.of(link.peer).iter().filter(|other| other.route == Route::Quic) {
                other.condemn();
                self.swarm.close_connection(other.id);
            }
        }
        let idle = matches!(cause, Some(ConnectionError::KeepAliveTimeout));
        (!idle && self.links.best(link.peer).is_none()).then_some(link.peer)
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
                let found = found.iter().filter_map(|(peer, at)| NodeId::of_peer(peer).zip(link::socket_address(at)));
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

    /// A stranger has had its time to join, and must not keep the place of another.
    fn sweep(&mut self) {
        self.tally.sweep(&mut self.swarm.behaviour_mut().gossip);
        for link in self.links.all() {
            if !link.dialled && !self.members.knows(link.peer) && link.opened.elapsed() > SWEPT_EVERY {
                self.swarm.close_connection(link.id);
            }
        }
    }
}
