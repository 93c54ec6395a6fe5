//! A connection between two endpoints. Each end learns by a message that the other has closed it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use p2pfs_cluster::Node;
use p2pfs_cluster::rpc::link::Link;
use p2pfs_cluster::rpc::transport::{Connection, Stream};
use parking_lot::Mutex;

use super::stream::MemoryStream;
use super::{Endpoint, Network};

struct Side {
    endpoint: Arc<Endpoint>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// It is set while this end is open.
    link: Option<Arc<Link>>,
    opened_streams: u64,
    awaited_replies: BTreeMap<u64, oneshot::Sender<Vec<u8>>>,
}

/// A connection, as one of its two ends sees it.
#[derive(Clone)]
pub struct End {
    near: Arc<Side>,
    far: Arc<Side>,
}

impl End {
    pub fn between(near: Arc<Endpoint>, far: Arc<Endpoint>) -> Self {
        let side = |endpoint| Arc::new(Side { endpoint, state: Mutex::default() });
        Self { near: side(near), far: side(far) }
    }

    fn network(&self) -> &'static Network {
        self.near.endpoint.network
    }

    pub fn node(&self) -> &'static Node {
        self.near.endpoint.node()
    }

    pub fn leads_to_member(&self) -> bool {
        self.near.state.lock().link.as_ref().is_some_and(|link| self.node().group.members.contains(link.peer))
    }

    /// Gives this end's node the link. It must run on that node.
    pub fn establish(&self, dialled: bool) {
        let link = self.near.endpoint.add_link(self.clone(), &self.far.endpoint, dialled);
        self.near.state.lock().link = Some(link);
    }

    /// Has `arrive` run on the far node, with its view of the connection, once `bytes` have got there.
    pub fn send(&self, bytes: Vec<u8>, arrive: impl FnOnce(End, Vec<u8>) + Send + 'static) {
        let other = Self { near: self.far.clone(), far: self.near.clone() };
        let route = (self.near.endpoint.address, self.far.endpoint.address);
        self.network().send(route, &bytes.clone(), move || {
            let endpoint = other.near.endpoint.clone();
            if !endpoint.is_gone() {
                endpoint.run(move || arrive(other, bytes));
            } else if endpoint.sends_resets() && !other.far.endpoint.is_gone() {
                other.reset();
            }
        });
    }

    /// Tells the far end that this one is closed.
    pub fn reset(&self) {
        self.send(Vec::new(), |end, _| end.shut());
    }

    fn shut(&self) {
        let state = std::mem::take(&mut *self.near.state.lock());
        if let Some(link) = state.link {
            self.near.endpoint.remove_link(&link);
        }
    }

    /// Sends a request or a reply, to which any mishap can happen.
    fn transmit(&self, mut bytes: Vec<u8>, arrive: impl FnOnce(End, Vec<u8>) + Send + 'static) {
        if self.near.state.lock().link.is_none() {
            return;
        }
        if self.network().happens(|odds| odds.reset) {
            self.shut();
            return self.reset();
        }
        if self.network().happens(|odds| odds.truncated) {
            bytes.truncate(bytes.len() / 2);
        }
        self.send(bytes, arrive);
    }

    fn send_request(&self, stream: u64, request: Vec<u8>) {
        if self.network().happens(|odds| odds.repeated) {
            self.transmit(request.clone(), move |end, request| end.serve(stream, request));
        }
        self.transmit(request, move |end, request| end.serve(stream, request));
    }

    fn serve(self, stream: u64, request: Vec<u8>) {
        let Some(link) = self.near.state.lock().link.clone() else { return self.reset() };
        let (endpoint, (arrived, awaited)) = (self.near.endpoint.clone(), oneshot::channel());
        let _ = arrived.send(request);
        let reply = move |reply| self.transmit(reply, move |end, reply| end.take_reply(stream, reply));
        endpoint.serve(link, Box::new(MemoryStream::new(awaited, reply)));
    }

    fn take_reply(&self, stream: u64, reply: Vec<u8>) {
        if let Some(asker) = self.near.state.lock().awaited_replies.remove(&stream) {
            // It may have given up.
            let _ = asker.send(reply);
        }
    }

    fn open_stream(&self) -> Option<Stream> {
        let mut state = self.near.state.lock();
        state.link.as_ref()?;
        state.opened_streams += 1;
        let (end, stream, (asker, awaited)) = (self.clone(), state.opened_streams, oneshot::channel());
        state.awaited_replies.insert(stream, asker);
        Some(Box::new(MemoryStream::new(awaited, move |request| end.send_request(stream, request))))
    }
}

impl Connection for End {
    fn open(&self) -> BoxFuture<'_, Option<Stream>> {
        async { self.open_stream() }.boxed()
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        async {
            self.shut();
            self.reset();
        }
        .boxed()
    }
}
