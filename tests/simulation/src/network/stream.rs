//! One end of a stream. What is written travels as one message when it is flushed.

use std::io::{self, Cursor, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::channel::oneshot;
use futures::{AsyncRead, AsyncWrite, FutureExt};

pub struct MemoryStream {
    /// It is cancelled when the connection closes.
    awaited: Option<oneshot::Receiver<Vec<u8>>>,
    received: Cursor<Vec<u8>>,
    written: Vec<u8>,
    send: Option<Box<dyn FnOnce(Vec<u8>) + Send>>,
}

impl MemoryStream {
    pub fn new(awaited: oneshot::Receiver<Vec<u8>>, send: impl FnOnce(Vec<u8>) + Send + 'static) -> Self {
        Self { awaited: Some(awaited), received: Cursor::default(), written: Vec::new(), send: Some(Box::new(send)) }
    }

    fn send(&mut self) {
        if let Some(send) = self.send.take() {
            send(std::mem::take(&mut self.written));
        }
    }
}

impl AsyncRead for MemoryStream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        if let Some(awaited) = &mut self.awaited {
            let message = ready!(awaited.poll_unpin(context));
            self.awaited = None;
            self.received = Cursor::new(message.map_err(|_| io::ErrorKind::ConnectionReset)?);
        }
        Poll::Ready(self.received.read(buffer))
    }
}

impl AsyncWrite for MemoryStream {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        assert!(self.send.is_some(), "a stream carries one message in each direction");
        self.written.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.send();
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

/// The other end then reads the end of the stream.
impl Drop for MemoryStream {
    fn drop(&mut self) {
        self.send();
    }
}
