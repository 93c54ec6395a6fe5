//! What the writers of a shared volume ask of each other, and of its holders.

use p2pfs_fs::{ChunkId, Ino, Lock, Origin, Time};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::head::Lease;
use crate::identity::{Signed, VolumeId};

/// The most chunks that one request names, and the most bytes of them that its reply has.
pub const MAX_CHUNKS_ASKED: usize = 256;
pub const MAX_CHUNK_BYTES: usize = 1 << 20;
/// The most leases in one reply.
pub const MAX_INVITATIONS_SENT: usize = 48;

/// Nodes that cannot share volumes refuse all of these as unreadable.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SharingRequest {
    /// Asks for the leases that list the sender.
    Invitations,
    /// The sender has changes that it cannot place, and offers them directly.
    Unplaced(VolumeId),
    /// Asks a writer to commit. With `flush` that includes what open files have in memory.
    Commit {
        volume: VolumeId,
        flush: bool,
    },
    Chunks {
        volume: VolumeId,
        ids: Vec<ChunkId>,
    },
    /// Asks whether a program on that writer has a lock in the way of this one.
    Lock {
        volume: VolumeId,
        ino: Ino,
        lock: Lock,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SharingReply {
    Invitations(Vec<Signed<Lease>>),
    /// The lease has the key that the commit is sealed with.
    Commit {
        lease: Box<Signed<Lease>>,
        root: ChunkId,
        time: Time,
        origin: Origin,
    },
    /// The first few of the chunks.
    Chunks(Vec<ByteBuf>),
    /// `writes` changes whenever a program there gives up a write lock.
    Lock {
        obstacle: Option<p2pfs_fs::Obstacle>,
        writes: u64,
    },
}
