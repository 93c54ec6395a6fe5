//! Messages on a stream: the message's length, the body's length, the message, the body.
//!
//! Time-outs apply to each piece, so a slow link is fine and one that stands still is not.

use std::io;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::Stream;

/// One frame of the multiplexer.
const PIECE: usize = 16 << 10;

pub struct Channel {
    stream: Stream,
    pub timeout: Duration,
}

async fn within<T>(timeout: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(timeout, step).await.map_err(|_| io::ErrorKind::TimedOut)?
}

impl Channel {
    pub fn new(stream: Stream, timeout: Duration) -> Self {
        Self { stream, timeout }
    }

    /// `pace` is awaited before each piece of the body, with its length.
    pub async fn send<F: Future<Output = ()>>(
        &mut self,
        message: &[u8],
        body: &[u8],
        pace: impl Fn(usize) -> F,
    ) -> io::Result<()> {
        let lengths = [message.len(), body.len()].map(|len| (len as u32).to_le_bytes());
        for piece in [lengths.as_flattened(), message].concat().chunks(PIECE) {
            within(self.timeout, self.stream.write_all(piece)).await?;
        }
        for piece in body.chunks(PIECE) {
            pace(piece.len()).await;
            within(self.timeout, self.stream.write_all(piece)).await?;
        }
        within(self.timeout, self.stream.flush()).await
    }

    /// The lengths of the message and the body that come next, if they are within these limits.
    pub async fn lengths(&mut self, max_message: usize, max_body: usize) -> io::Result<(usize, usize)> {
        let mut lengths = [[0; 4]; 2];
        within(self.timeout, self.stream.read_exact(lengths.as_flattened_mut())).await?;
        let [message, body] = lengths.map(|len| u32::from_le_bytes(len) as usize);
        if message > max_message || body > max_body {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the message is too long"));
        }
        Ok((message, body))
    }

    /// Calls `arrived` after each piece.
    pub async fn receive(&mut self, len: usize, arrived: impl Fn()) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        for piece in bytes.chunks_mut(PIECE) {
            within(self.timeout, self.stream.read_exact(piece)).await?;
            arrived();
        }
        Ok(bytes)
    }

    pub async fn close(mut self) {
        let _ = within(self.timeout, self.stream.close()).await;
    }
}
