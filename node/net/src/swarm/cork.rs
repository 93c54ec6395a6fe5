//! Sending a body's frames together.
//!
//! yamux flushes after each frame of 16 KiB, which would make each a Noise message, a system call and a wake-up at the
//! other end. It does not wait for that flush, so one that is put off for a turn lets the next frames join in.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo};

/// After less than a full frame no other is likely to follow.
const FRAME: usize = 16 << 10;

/// Gives a multiplexer its connection corked.
#[derive(Clone)]
pub struct Corking<M>(pub M);

impl<M: UpgradeInfo> UpgradeInfo for Corking<M> {
    type Info = M::Info;
    type InfoIter = M::InfoIter;

    fn protocol_info(&self) -> M::InfoIter {
        self.0.protocol_info()
    }
}

impl<T, M: InboundConnectionUpgrade<Corked<T>>> InboundConnectionUpgrade<T> for Corking<M> {
    type Output = M::Output;
    type Error = M::Error;
    type Future = M::Future;

    fn upgrade_inbound(self, io: T, info: M::Info) -> M::Future {
        self.0.upgrade_inbound(Corked { io, written: 0 }, info)
    }
}

impl<T, M: OutboundConnectionUpgrade<Corked<T>>> OutboundConnectionUpgrade<T> for Corking<M> {
    type Output = M::Output;
    type Error = M::Error;
    type Future = M::Future;

    fn upgrade_outbound(self, io: T, info: M::Info) -> M::Future {
        self.0.upgrade_outbound(Corked { io, written: 0 }, info)
    }
}

pub struct Corked<T> {
    io: T,
    /// Since a flush was last asked for.
    written: usize,
}

impl<T: AsyncRead + Unpin> AsyncRead for Corked<T> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_read(context, into)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Corked<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write(context, bytes))?;
        self.written = self.written.saturating_add(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.written) >= FRAME {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::io::BufWriter;
    use futures::{AsyncWriteExt, FutureExt};

    use super::*;

    #[tokio::test]
    async fn a_flush_is_put_off_only_after_a_full_frame_and_only_once() {
        let mut corked = Corked { io: BufWriter::with_capacity(8 * FRAME, Vec::new()), written: 0 };
        corked.write_all(b"ping").await.unwrap();
        corked.flush().now_or_never().unwrap().unwrap();
        for _ in 0..3 {
            corked.write_all(&[0; FRAME]).await.unwrap();
            assert!(corked.flush().now_or_never().is_none());
        }
        assert_eq!(corked.io.get_ref().len(), 4);
        // Nothing but the cork itself wakes this flush.
        corked.write_all(&[0; FRAME]).await.unwrap();
        corked.flush().await.unwrap();
        assert_eq!(corked.io.get_ref().len(), 4 + 4 * FRAME);
    }
}
