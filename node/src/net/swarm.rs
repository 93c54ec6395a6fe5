//! The one task that owns the libp2p swarm: it listens, dials and opens streams.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures::StreamExt;
use libp2p::core::upgrade::Version;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Stream, Swarm, Transport, noise, tcp, yamux};
use tokio::sync::mpsc;

use super::streams::{Opening, Streams};
use crate::identity::{NodeId, NodeKey};

/// Longer than the default heartbeat, so that a connection is not made anew for each.
const IDLE_TIMEOUT: Duration = Duration::from_secs(100);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_STREAMS_OF_ONE_CONNECTION: usize = 512;
const QUEUED_COMMANDS: usize = 1024;

enum Command {
    /// Without addresses it only uses a connection that there is.
    Open(PeerId, Vec<SocketAddr>, Opening),
    Disconnect(PeerId),
}

pub enum Event {
    Stream(NodeId, Stream),
    Disconnected(NodeId),
}

pub struct Network(mpsc::Sender<Command>);

/// The swarm before it runs.
pub struct Listening {
    swarm: Swarm<Streams>,
    commands: mpsc::Receiver<Command>,
    /// Openings that wait for a connection, and the dial that was started last for them.
    waiting: HashMap<PeerId, (ConnectionId, Vec<Opening>)>,
}

fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

/// libp2p shares ports on purpose, so a plain bind has to find out whether one is taken.
pub fn ensure_free(address: SocketAddr) -> Result<()> {
    match std::net::TcpListener::bind(address) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => bail!(
            "port {} is already in use ({address}); stop what has it, or run `p2pfs config set listen HOST:PORT`",
            address.port()
        ),
        Err(error) => bail!("cannot listen on {address}: {error}; run `p2pfs config set listen HOST:PORT`"),
    }
}

impl Network {
    pub fn listen(key: &NodeKey, address: Option<SocketAddr>) -> Result<(Self, Listening)> {
        let keypair = key.keypair();
        let mut muxer = yamux::Config::default();
        muxer.set_max_num_streams(MAX_STREAMS_OF_ONE_CONNECTION);
        let transport = tcp::tokio::Transport::new(tcp::Config::default().nodelay(true))
            .upgrade(Version::V1Lazy)
            .authenticate(noise::Config::new(&keypair).context("cannot set up Noise")?)
            .multiplex(muxer)
            .timeout(HANDSHAKE_TIMEOUT)
            .boxed();
        // Lazy negotiation lets a request leave with its stream's first packet.
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(IDLE_TIMEOUT)
            .with_substream_upgrade_protocol_override(Version::V1Lazy);
        let mut swarm = Swarm::new(transport, Streams::default(), keypair.public().to_peer_id(), config);
        if let Some(address) = address {
            ensure_free(address)?;
            swarm.listen_on(multiaddr(address)).map_err(|error| anyhow!("cannot listen on {address}: {error:?}"))?;
        }
        let (sender, commands) = mpsc::channel(QUEUED_COMMANDS);
        Ok((Self(sender), Listening { swarm, commands, waiting: HashMap::new() }))
    }

    /// Opens a stream, dialling `addresses` if there is no connection.
    pub async fn open(&self, peer: NodeId, addresses: Vec<SocketAddr>) -> Option<Stream> {
        let (opening, opened) = tokio::sync::oneshot::channel();
        self.0.send(Command::Open(peer.peer_id()?, addresses, opening)).await.ok()?;
        opened.await.ok()
    }

    pub async fn disconnect(&self, peer: NodeId) {
        if let Some(peer) = peer.peer_id() {
            let _ = self.0.send(Command::Disconnect(peer)).await;
        }
    }
}

impl Listening {
    pub async fn run(mut self, handle: impl Fn(Event)) {
        loop {
            tokio::select! {
                Some(command) = self.commands.recv() => self.obey(command),
                event = self.swarm.select_next_some() => self.react(event).into_iter().for_each(&handle),
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Disconnect(peer) => drop(self.swarm.disconnect_peer_id(peer)),
            Command::Open(peer, _, opening) if self.swarm.is_connected(&peer) => {
                self.swarm.behaviour_mut().open(peer, opening)
            }
            Command::Open(_, addresses, _) if addresses.is_empty() => {}
            Command::Open(peer, addresses, opening) => {
                // A dial whose callers have all given up may hang on for long, while the peer is back.
                if let Some((_, openings)) = self.waiting.get_mut(&peer) {
                    openings.retain(|opening| !opening.is_closed());
                    if !openings.is_empty() {
                        return openings.push(opening);
                    }
                }
                // From the listening port, two nodes that dial each other at once would make one connection.
                let dial = DialOpts::peer_id(peer)
                    .condition(PeerCondition::Always)
                    .addresses(addresses.into_iter().map(multiaddr).collect())
                    .allocate_new_port()
                    .build();
                let id = dial.connection_id();
                if self.swarm.dial(dial).is_ok() {
                    self.waiting.insert(peer, (id, vec![opening]));
                }
            }
        }
    }

    fn react(&mut self, event: SwarmEvent<(PeerId, Stream)>) -> Option<Event> {
        match event {
            SwarmEvent::Behaviour((peer, stream)) => return Some(Event::Stream(NodeId::of_peer(&peer)?, stream)),
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, cause, .. } => {
                let idle = matches!(cause, Some(libp2p::swarm::ConnectionError::KeepAliveTimeout));
                return NodeId::of_peer(&peer_id).filter(|_| !idle).map(Event::Disconnected);
            }
            SwarmEvent::ConnectionEstablished { peer_id, .. } => {
                for opening in self.waiting.remove(&peer_id).into_iter().flat_map(|(_, openings)| openings) {
                    self.swarm.behaviour_mut().open(peer_id, opening);
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), connection_id, error } => {
                tracing::debug!("cannot reach {peer}: {error}");
                if self.waiting.get(&peer).is_some_and(|(dial, _)| *dial == connection_id) {
                    self.waiting.remove(&peer);
                }
            }
            SwarmEvent::ListenerError { error, .. } => tracing::warn!("cannot accept a connection: {error}"),
            _ => {}
        }
        None
    }
}
