//! What the swarm is made of: its transports and protocols, their limits, and where it listens.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures::io::BufReader;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::upgrade::Version;
use libp2p::relay;
use libp2p::swarm::NetworkBehaviour;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::{PeerId, Swarm, Transport, dcutr, mdns, noise, quic, tcp, yamux};
use p2pfs_cluster::members::list::Members;
use p2pfs_cluster::rpc::traffic::Throttle;
use p2pfs_proto::identity::NodeKey;

use super::connections::Connections;
use super::directory;
use super::directory::Kademlia;
use super::gate::MembersOnly;
use super::metered::{Metered, STREAMS_OF_A_MEMBER};
use super::news;
use super::news::Gossip;
use super::streams::Streams;
use crate::address;
use crate::address::node_id_of;

/// Longer than a peer goes unpinged at the default heartbeat, so that a connection is not made anew each time.
const IDLE_TIMEOUT: Duration = Duration::from_secs(200);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
/// Noise reads 8 KiB at a time, which would be a system call each.
const SOCKET_BUFFER: usize = 64 << 10;
/// In both directions. Going over it ends the connection, so the limits on inbound streams and on asking come first.
const MAX_STREAMS_OF_ONE_CONNECTION: usize = 1024;
/// Many routers forget a UDP flow after 30 s.
const QUIC_KEEP_ALIVE: Duration = Duration::from_secs(25);
const QUIC_SILENCE_MILLISECONDS: u32 = 80_000;
const QUIC_STREAM_WINDOW: u32 = 2 << 20;
const MDNS_QUERY_SECONDS: std::ops::Range<u64> = 300..1200;
const MAX_RESERVATIONS: usize = 256;
const MAX_CIRCUITS: usize = 1024;
const MAX_CIRCUITS_OF_ONE_PEER: usize = 128;
/// A reservation ends with its connection. The other side compares its expiry with its own wall clock, and refuses it
/// if that is ahead by more than this.
const RESERVATION_LIFE: Duration = Duration::from_secs(50 * 365 * 86_400);
const CIRCUIT_LIFE: Duration = Duration::from_secs(30 * 86_400);

#[derive(NetworkBehaviour)]
pub struct Stack {
    /// First, so that no other hears of a connection that it denies.
    pub streams: Streams,
    pub kademlia: MembersOnly<Kademlia>,
    pub gossip: MembersOnly<Gossip>,
    pub relay: MembersOnly<relay::Behaviour>,
    pub relayed: MembersOnly<relay::client::Behaviour>,
    pub punching: MembersOnly<dcutr::Behaviour>,
    pub mdns: Toggle<mdns::tokio::Behaviour>,
}

pub fn build(
    key: &NodeKey,
    members: &'static Members,
    connections: Arc<Connections>,
    limit: Arc<Throttle>,
    mdns: bool,
) -> Result<Swarm<Stack>> {
    let keypair = address::keypair(key);
    let own = keypair.public().to_peer_id();
    let noise = noise::Config::new(&keypair).context("cannot set up Noise")?;
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(MAX_STREAMS_OF_ONE_CONNECTION);
    let metered = move |peer: PeerId, muxer, limit| {
        (peer, StreamMuxerBox::new(Metered::new(muxer, node_id_of(&peer), members, limit)))
    };

    let tcp = tcp::tokio::Transport::new(tcp::Config::default().nodelay(true))
        .map(|socket, _| BufReader::with_capacity(SOCKET_BUFFER, socket))
        .upgrade(Version::V1Lazy)
        .authenticate(noise.clone())
        .multiplex(yamux.clone())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    let mut config = quic::Config::new(&keypair);
    config.keep_alive_interval = QUIC_KEEP_ALIVE;
    config.max_idle_timeout = QUIC_SILENCE_MILLISECONDS;
    config.max_stream_data = QUIC_STREAM_WINDOW;
    config.max_concurrent_stream_limit = STREAMS_OF_A_MEMBER as u32;
    let quic = quic::tokio::Transport::new(config).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let direct = tcp.or_transport(quic).map(move |either, _| {
        let (peer, muxer) = either.into_inner();
        metered(peer, muxer, limit)
    });
    // Its bytes are paid for on the connection to the relay.
    let (circuits, relayed) = relay::client::new(own);
    let circuits = circuits
        .upgrade(Version::V1Lazy)
        .authenticate(noise)
        .multiplex(yamux)
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed()
        .map(move |(peer, muxer), _| metered(peer, muxer, Arc::default()));
    let transport = circuits.or_transport(direct).map(|either, _| either.into_inner()).boxed();

    let stack = Stack {
        streams: Streams::new(members, connections.clone()),
        gossip: MembersOnly::new(news::gossip()?, members).in_the_background(connections),
        kademlia: MembersOnly::new(directory::kademlia(own, members), members),
        relay: MembersOnly::new(relay(own), members),
        relayed: MembersOnly::new(relayed, members),
        punching: MembersOnly::new(dcutr::Behaviour::new(own), members),
        mdns: mdns.then(|| find_neighbours(own)).flatten().into(),
    };
    // Lazy negotiation lets a request leave with its stream's first packet. With room to negotiate more streams than
    // are let in, the swarm never stops taking them, which `Metered` relies on.
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_TIMEOUT)
        .with_max_negotiating_inbound_streams(STREAMS_OF_A_MEMBER + 1)
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    let mut swarm = Swarm::new(transport, stack, own, config);
    // A reservation that names no address is refused by the one who asked for it.
    swarm.add_external_address(address::nowhere());
    Ok(swarm)
}

fn find_neighbours(own: PeerId) -> Option<mdns::tokio::Behaviour> {
    // Every node answers each query, and an answer restarts every node's timer. With equal timers, all would ask at
    // once.
    let query_interval = Duration::from_secs(rand::random_range(MDNS_QUERY_SECONDS));
    let config = mdns::Config { query_interval, ttl: Duration::from_secs(MDNS_QUERY_SECONDS.end), enable_ipv6: false };
    let mdns = mdns::tokio::Behaviour::new(config, own);
    mdns.inspect_err(|error| tracing::warn!("carrying on without mDNS: {error}")).ok()
}

/// libp2p's defaults suit a public relay, and end a circuit after 128 KiB or two minutes. Ours carries fragments.
fn relay(own: PeerId) -> relay::Behaviour {
    let config = relay::Config {
        max_reservations: MAX_RESERVATIONS,
        reservation_duration: RESERVATION_LIFE,
        max_circuits: MAX_CIRCUITS,
        max_circuits_per_peer: MAX_CIRCUITS_OF_ONE_PEER,
        max_circuit_duration: CIRCUIT_LIFE,
        max_circuit_bytes: 0,
        reservation_rate_limiters: Vec::new(),
        circuit_src_rate_limiters: Vec::new(),
        ..relay::Config::default()
    };
    let mut relay = relay::Behaviour::new(own, config);
    relay.set_status(Some(relay::Status::Enable));
    relay
}

/// Listens by TCP and QUIC. An unspecified address stands for all of both IPv4 and IPv6.
pub fn listen(swarm: &mut Swarm<Stack>, address: SocketAddr) -> Result<()> {
    let other: IpAddr = if address.is_ipv4() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let other = SocketAddr::new(other, address.port());
    // Many machines have no IPv6.
    let both = address.ip().is_unspecified() && ensure_free(other).is_ok();
    ensure_free(address)?;
    swarm.listen_on(address::tcp(address)).map_err(|error| anyhow!("cannot listen on {address}: {error:?}"))?;
    if let Err(error) = swarm.listen_on(address::quic(address)) {
        let cause = std::net::UdpSocket::bind(address).err().map_or(format!("{error:?}"), |cause| cause.to_string());
        tracing::warn!("carrying on without QUIC, as UDP port {} cannot be used: {cause}", address.port());
    }
    if both {
        for address in [address::tcp(other), address::quic(other)] {
            if let Err(error) = swarm.listen_on(address.clone()) {
                tracing::debug!("cannot listen on {address}: {error:?}");
            }
        }
    }
    Ok(())
}

/// libp2p shares ports on purpose, so a plain bind has to find out whether one is taken.
fn ensure_free(address: SocketAddr) -> Result<()> {
    match std::net::TcpListener::bind(address) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => bail!(
            "port {} is already in use ({address}); stop what has it, or run `p2pfs config set listen HOST:PORT`",
            address.port()
        ),
        Err(error) => bail!("cannot listen on {address}: {error}; run `p2pfs config set listen HOST:PORT`"),
    }
}
