//! A libp2p client that is no member, written from docs/formats.md and not with the node's code.

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::StreamMuxerExt;
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::core::{Endpoint, upgrade::Version};
use libp2p::{Multiaddr, Transport, identity, multiaddr::Protocol, noise, tcp, yamux};

const REQUESTS: u8 = 16;
const NEGOTIATION: &[u8] = b"\x13/multistream/1.0.0\n\x09/p2pfs/1\n";
/// Between them, these lengths of zeros make a well-formed request of every kind that needs no signature.
const FIELDS: [usize; 10] = [1, 32, 33, 34, 50, 51, 64, 65, 66, 200];

/// Returns the message of each reply.
pub fn ask_everything(address: &str) -> Vec<Vec<u8>> {
    let address: std::net::SocketAddr = address.parse().unwrap();
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let noise = noise::Config::new(&identity::Keypair::generate_ed25519()).unwrap();
        let tcp = tcp::tokio::Transport::new(tcp::Config::default().nodelay(true));
        let mut transport = tcp.upgrade(Version::V1).authenticate(noise).multiplex(yamux::Config::default()).boxed();
        let address = Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()));
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let (_, mut muxer) = transport.dial(address, options).unwrap().await.unwrap();
        let mut replies = Vec::new();
        for message in (0..REQUESTS).flat_map(|kind| FIELDS.map(|len| [vec![1, kind], vec![0; len]].concat())) {
            let mut stream = std::future::poll_fn(|context| muxer.poll_outbound_unpin(context)).await.unwrap();
            let exchange = async {
                let lengths = [message.len() as u32, 0].map(u32::to_le_bytes).concat();
                stream.write_all(&[NEGOTIATION, &lengths, &message].concat()).await.unwrap();
                let mut reply = Vec::new();
                stream.read_to_end(&mut reply).await.unwrap();
                reply.split_off(NEGOTIATION.len() + 8)
            };
            tokio::select! {
                reply = exchange => replies.push(reply),
                ended = std::future::poll_fn(|context| muxer.poll_unpin(context)) => panic!("{ended:?}"),
            }
        }
        replies
    })
}
