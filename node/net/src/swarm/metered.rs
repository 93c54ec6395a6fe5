//! A wrapper around each TCP or QUIC connection that limits what passes through it, whatever the protocol.
//!
//! Being below them all, it holds what a node relays for others to `upload.limit` too.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox};
use p2pfs_cluster::members::list::Members;
use p2pfs_cluster::rpc::traffic::Throttle;
use p2pfs_proto::identity::NodeId;
use tokio::time::Sleep;

/// Streams that the other end may have open at once. More are reset unread, so their data is never kept.
pub const STREAMS_OF_A_MEMBER: usize = 320;
const STREAMS_OF_A_STRANGER: usize = 8;
/// A stream's first bytes are sent at once and charged to later ones, so that heartbeats do not queue behind fragments.
const PROMPT: usize = 4 << 10;

pub struct Metered {
    muxer: StreamMuxerBox,
    peer: Option<NodeId>,
    members: &'static Members,
    limit: Arc<Throttle>,
    /// Each inbound stream holds a clone.
    inbound: Arc<()>,
}

impl Metered {
    pub fn new(muxer: StreamMuxerBox, peer: Option<NodeId>, members: &'static Members, limit: Arc<Throttle>) -> Self {
        Self { muxer, peer, members, limit, inbound: Arc::default() }
    }

    fn pace(&self, stream: SubstreamBox, counted: Option<Arc<()>>) -> Paced {
        Paced { stream, limit: self.limit.clone(), written: 0, paid: 0, waiting: None, _counted: counted }
    }
}

impl StreamMuxer for Metered {
    type Substream = Paced;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Paced>> {
        let stream = ready!(self.muxer.poll_inbound_unpin(context))?;
        let member = self.peer.is_some_and(|peer| self.members.contains(peer));
        if Arc::strong_count(&self.inbound) > if member { STREAMS_OF_A_MEMBER } else { STREAMS_OF_A_STRANGER } {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(self.pace(stream, Some(self.inbound.clone()))))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Paced>> {
        self.muxer.poll_outbound_unpin(context).map_ok(|stream| self.pace(stream, None))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.muxer.poll_close_unpin(context)
    }

    /// A multiplexer that is polled for other events queues the streams that arrive, out of reach of the limit.
    /// The swarm always asks for inbound streams too, which drives the connection, and addresses never change.
    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        Poll::Pending
    }
}

pub struct Paced {
    stream: SubstreamBox,
    limit: Arc<Throttle>,
    written: usize,
    /// Bytes that are taken from the limit, and may be written when `waiting` is over.
    paid: usize,
    waiting: Option<Pin<Box<Sleep>>>,
    _counted: Option<Arc<()>>,
}

impl AsyncRead for Paced {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_read(context, into)
    }
}

impl AsyncWrite for Paced {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.paid == 0 {
            let (paid, wait) = this.limit.take(bytes.len());
            let prompt = wait.is_zero() || this.written.saturating_add(bytes.len()) <= PROMPT;
            (this.paid, this.waiting) = (paid, (!prompt).then(|| Box::pin(tokio::time::sleep(wait))));
        }
        if let Some(waiting) = &mut this.waiting {
            ready!(waiting.as_mut().poll(context));
            this.waiting = None;
        }
        let written = ready!(Pin::new(&mut this.stream).poll_write(context, &bytes[..this.paid.min(bytes.len())]))?;
        (this.paid, this.written) = (this.paid.saturating_sub(written), this.written.saturating_add(written));
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}
