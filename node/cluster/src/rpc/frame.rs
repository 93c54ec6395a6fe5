//! Messages on a stream: the message's length, the body's length, the message, the body.
//!
//! Time-outs apply to each piece, so a slow link is fine and one that stands still is not.

use std::io;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};

use super::transport::Stream;

/// Zeroing a whole body first would take it through memory twice.
const ZEROED_AHEAD: usize = 64 << 10;

pub struct Channel {
    stream: Stream,
    timeout: Duration,
}

async fn within<T>(timeout: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(timeout, step).await.map_err(|_| io::ErrorKind::TimedOut)?
}

fn progress(len: usize) -> io::Result<usize> {
    if len > 0 { Ok(len) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

impl Channel {
    pub fn new(stream: Stream, timeout: Duration) -> Self {
        Self { stream, timeout }
    }

    /// Calls `sent` with the length of each piece of the body.
    pub async fn send(&mut self, message: &[u8], body: &[u8], sent: impl Fn(usize)) -> io::Result<()> {
        let lengths = [message.len(), body.len()].map(|len| (len as u32).to_le_bytes());
        self.write(&[lengths.as_flattened(), message].concat(), drop).await?;
        self.write(body, sent).await?;
        within(self.timeout, self.stream.flush()).await
    }

    async fn write(&mut self, mut bytes: &[u8], sent: impl Fn(usize)) -> io::Result<()> {
        while !bytes.is_empty() {
            let len = progress(within(self.timeout, self.stream.write(bytes)).await?)?;
            bytes = &bytes[len..];
            sent(len);
        }
        Ok(())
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

    /// Calls `arrived` with the length of each piece.
    pub async fn receive(&mut self, len: usize, arrived: impl Fn(usize)) -> io::Result<Vec<u8>> {
        let (mut bytes, mut filled) = (Vec::with_capacity(len), 0);
        while filled < len {
            bytes.resize(len.min(filled + ZEROED_AHEAD), 0);
            let piece = progress(within(self.timeout, self.stream.read(&mut bytes[filled..])).await?)?;
            filled += piece;
            arrived(piece);
        }
        Ok(bytes)
    }

    pub async fn close(mut self) {
        let _ = within(self.timeout, self.stream.close()).await;
    }
}
