//! A libp2p client that says what a test tells it to. It is written from docs/internals/formats.md, and not with
//! the node's code.

use std::io;
use std::net::SocketAddr;

use ed25519_dalek::{Signer, SigningKey};
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::{StreamMuxerExt, SubstreamBox};
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::core::{Endpoint, upgrade::Version};
use libp2p::{Multiaddr, Transport, identity, multiaddr::Protocol, noise, tcp, yamux};
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};

const NEGOTIATION: &[u8] = b"\x13/multistream/1.0.0\n\x09/p2pfs/1\n";
pub const HELLO: u8 = 20;
pub const REQUESTS: u8 = 24;

pub fn run<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

pub fn encode(value: impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&value).unwrap()
}

/// A signed record with these encoded fields.
pub fn sign(key: &SigningKey, context: &str, fields: &[&[u8]]) -> Vec<u8> {
    let record = [&[1], &fields.concat()[..]].concat();
    encode((&record, key.sign(&[context.as_bytes(), &[0], &record].concat())))
}

pub fn request(kind: u8, fields: &[&[u8]]) -> Vec<u8> {
    [&[1, kind], &fields.concat()[..]].concat()
}

pub struct Client(mpsc::UnboundedSender<oneshot::Sender<SubstreamBox>>);

impl Client {
    pub async fn connect(address: &str, key: &SigningKey) -> io::Result<Self> {
        let address: SocketAddr = address.parse().unwrap();
        let noise = noise::Config::new(&identity::Keypair::ed25519_from_bytes(key.to_bytes()).unwrap()).unwrap();
        let tcp = tcp::tokio::Transport::new(tcp::Config::default().nodelay(true));
        let mut yamux = yamux::Config::default();
        yamux.set_max_num_streams(4096);
        let mut transport = tcp.upgrade(Version::V1).authenticate(noise).multiplex(yamux).boxed();
        let address = Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()));
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let (_, mut muxer) = transport.dial(address, options).unwrap().await?;
        let (client, mut wanted) = mpsc::unbounded_channel::<oneshot::Sender<_>>();
        let mut next = None;
        // Streams that the node opens are left unanswered.
        let mut ignored = Vec::new();
        tokio::spawn(std::future::poll_fn(move |context| {
            use std::task::Poll::{Pending, Ready};
            loop {
                if let (None, Ready(asker)) = (&next, if next.is_none() { wanted.poll_recv(context) } else { Pending })
                {
                    let Some(asker) = asker else { return Ready(()) };
                    next = Some(asker);
                }
                if next.is_some()
                    && let Ready(stream) = muxer.poll_outbound_unpin(context)
                {
                    drop(stream.map(|stream| next.take().unwrap().send(stream)));
                    if next.is_none() {
                        continue;
                    }
                }
                let Ok(stream) = std::task::ready!(muxer.poll_inbound_unpin(context)) else { return Ready(()) };
                ignored.push(stream);
            }
        }));
        Ok(Self(client))
    }

    /// Connects with a member's key, and greets as a run of it.
    pub async fn greet(address: &str, key: &SigningKey) -> io::Result<Self> {
        let client = Self::connect(address, key).await?;
        let run = sign(key, "p2pfs run", &[key.verifying_key().as_bytes(), &[7; 16], &[0, 0]]);
        let reply = client.ask(&request(HELLO, &[&run, &[0]]), &[]).await?;
        assert_ne!(reply[1], 0, "{reply:?}");
        Ok(client)
    }

    /// Opens a stream, and announces a message and a body of these lengths.
    pub async fn announce(&self, message: usize, body: usize) -> io::Result<SubstreamBox> {
        let (asker, opened) = oneshot::channel();
        self.0.send(asker).map_err(io::Error::other)?;
        let mut stream = opened.await.map_err(io::Error::other)?;
        stream
            .write_all(&[NEGOTIATION, &[message as u32, body as u32].map(u32::to_le_bytes).concat()].concat())
            .await?;
        Ok(stream)
    }

    /// Returns the reply's message and body as one. It is an error if the node drops the stream.
    pub async fn ask(&self, message: &[u8], body: &[u8]) -> io::Result<Vec<u8>> {
        let (mut stream, mut reply) = (self.announce(message.len(), body.len()).await?, Vec::new());
        stream.write_all(message).await?;
        stream.write_all(body).await?;
        stream.read_to_end(&mut reply).await?;
        reply.get(NEGOTIATION.len() + 8..).map(<[u8]>::to_vec).ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

/// Sends every request that the protocol has, by its number, with zeros for its fields. Returns the replies.
pub fn ask_everything(address: &str, key: &SigningKey) -> Vec<Vec<u8>> {
    /// Between them, these lengths make a well-formed request of every kind that needs no signature.
    const FIELDS: [usize; 12] = [0, 1, 2, 32, 33, 34, 50, 51, 64, 65, 66, 200];
    run(async {
        let (client, mut replies) = (Client::connect(address, key).await.unwrap(), Vec::new());
        for message in (0..REQUESTS).flat_map(|kind| FIELDS.map(|len| request(kind, &[&vec![0; len]]))) {
            replies.push(client.ask(&message, &[]).await.unwrap());
        }
        replies
    })
}
