//! Getting a connection to a peer: by TCP if that works, else by QUIC, else through one of its relays.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use p2pfs_cluster::env::blocking;
use p2pfs_cluster::rpc::link::{Link, Route};
use p2pfs_proto::descriptor::Ways;
use p2pfs_proto::identity::NodeId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Network;
use crate::address;
use crate::swarm::Command;

/// How long TCP has before the other routes are tried beside it.
const HEAD_START: Duration = Duration::from_millis(500);
/// A lookup cannot be cancelled, so a dead resolver could otherwise use up the threads that may block.
static LOOKUPS: Semaphore = Semaphore::const_new(64);
const FIRST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(600);

/// Exponential back-off for attempts that cost kilobytes and have failed. A peer that returns dials this node, so
/// little time is lost.
#[derive(Default)]
struct Rest(Option<(Instant, Duration)>);

impl Rest {
    fn is_over(&mut self) -> bool {
        let over = self.0.is_none_or(|(since, rest)| since.elapsed() >= rest);
        if over {
            self.0 = Some((Instant::now(), self.0.map_or(FIRST_REST, |(_, rest)| (rest * 3).min(LONGEST_REST))));
        }
        over
    }
}

#[derive(Default)]
pub struct Dialling {
    /// Held by the one caller that dials for all. It has the time of the last failure.
    turn: tokio::sync::Mutex<Option<Instant>>,
    /// The addresses that were tried last, and the back-off of QUIC and Kademlia since they failed.
    tried: Mutex<(Ways, Rest)>,
    improving: Mutex<Rest>,
}

impl Dialling {
    pub fn has_tried(&self, ways: &Ways) -> bool {
        self.tried.lock().0 == *ways
    }

    pub fn start_afresh(&self) {
        (self.tried.lock().1, *self.improving.lock()) = Default::default();
    }
}

impl Network {
    /// The best link that there is, or else a new one. The caller bounds the time.
    pub(crate) fn link_to<'a>(&'static self, peer: NodeId, ways: &'a Ways) -> BoxFuture<'a, Option<Arc<Link>>> {
        async move {
            let (dialling, asked) = (self.dialling(peer), Instant::now());
            if let Some(link) = self.links.best(peer) {
                if link.route != Route::Tcp && link.dialled && dialling.improving.lock().is_over() {
                    tokio::spawn(self.improve(link.clone(), ways.clone()));
                }
                return Some(link);
            }
            let dial = async {
                let mut failed = dialling.turn.lock().await;
                if failed.is_none_or(|failed| failed < asked) && self.links.best(peer).is_none() {
                    self.dial_every_route(peer, ways).await;
                    *failed = self.links.best(peer).is_none().then(Instant::now);
                }
            };
            // The peer may dial us meanwhile.
            let mut connected = self.connected.clone();
            tokio::select! {
                () = dial => {}
                _ = connected.wait_for(|()| self.links.best(peer).is_some()) => {}
            }
            self.links.best(peer).inspect(|_| dialling.start_afresh())
        }
        .boxed()
    }

    /// Returns when every route has had its turn.
    async fn dial_every_route(&'static self, peer: NodeId, ways: &Ways) {
        let by_tcp = self.dial_directly(peer, Route::Tcp, &ways.addresses);
        let mut by_tcp = std::pin::pin!(futures::future::maybe_done(by_tcp));
        let _ = tokio::time::timeout(HEAD_START, by_tcp.as_mut()).await;
        let early = by_tcp.as_mut().output_mut().copied();
        if early == Some(true) {
            return;
        }
        let rested = {
            let dialling = self.dialling(peer);
            let mut tried = dialling.tried.lock();
            if tried.0 != *ways {
                *tried = (ways.clone(), Rest::default());
            }
            tried.1.is_over()
        };
        if rested && self.members.contains(peer) {
            self.tell(Command::LookUp(peer)).await;
        }
        let addresses = ways.addresses.clone();
        let by_quic = tokio::spawn(async move { rested && self.dial_directly(peer, Route::Quic, &addresses).await });
        // If TCP has failed at once its node is most likely stopped, and QUIC takes seconds to find that out.
        let by_quic = async { early.is_none() && by_quic.await.is_ok() };
        tokio::join!(by_tcp, by_quic, self.dial_through_relays(peer, ways));
    }

    /// Dials the numeric addresses at once, and each name once it is resolved, so that a dead resolver hides nothing.
    async fn dial_directly(&self, peer: NodeId, route: Route, addresses: &[String]) -> bool {
        let dial = async |found: Vec<SocketAddr>| {
            let convert = if route == Route::Quic { address::quic } else { address::tcp };
            self.dial(peer, route, found.into_iter().map(convert).collect()).await
        };
        let by_name = |name| async move {
            let found = resolve(name).await;
            !found.is_empty() && dial(found).await
        };
        let names = addresses.iter().filter(|address| address.parse::<SocketAddr>().is_err());
        let mut dials: FuturesUnordered<_> = names.map(|name| by_name(name).boxed()).collect();
        dials.push(dial(addresses.iter().filter_map(|address| address.parse().ok()).collect()).boxed());
        while let Some(linked) = dials.next().await {
            if linked {
                return true;
            }
        }
        false
    }

    async fn dial_through_relays(&'static self, peer: NodeId, ways: &Ways) {
        let usable = |relay: &NodeId| *relay != self.group().id && *relay != peer && self.members.contains(*relay);
        let mut relays: Vec<NodeId> = ways.relays.iter().copied().filter(usable).collect();
        relays.sort_by_key(|&relay| self.links.best(relay).is_none());
        for relay in relays {
            let direct = Ways { addresses: self.members.addresses(relay), relays: Vec::new() };
            // The relay is greeted first, so that it knows that this node is a member.
            let Ok(link) = self.group().rpc.greeted_link(relay, &direct).await else { continue };
            let circuit = address::through(relay).filter(|_| link.route != Route::Relay);
            if self.dial(peer, Route::Relay, Vec::from_iter(circuit)).await {
                return;
            }
        }
    }

    /// Tries again for a better route. Each new connection through a relay sets off another try at punching a hole.
    async fn improve(&'static self, link: Arc<Link>, ways: Ways) {
        tokio::time::sleep(FIRST_REST).await;
        let is_best = || self.links.best(link.peer).is_some_and(|best| best.route == link.route);
        if is_best() && link.route == Route::Relay {
            self.dial_through_relays(link.peer, &ways).await;
        }
        if is_best() {
            self.dial_directly(link.peer, Route::Tcp, &ways.addresses).await;
        }
    }
}

/// The first few addresses of a host and port.
pub async fn resolve(address: &str) -> Vec<SocketAddr> {
    if let Ok(numeric) = address.parse() {
        return vec![numeric];
    }
    let (turn, address) = (LOOKUPS.acquire().await, address.to_owned());
    let look_up = move || {
        let _turn = turn;
        address.to_socket_addrs().into_iter().flatten().take(4).collect()
    };
    blocking(look_up).await
}
