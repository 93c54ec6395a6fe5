//! The one interface through which a volume reaches other machines. The node implements it.

use std::ops::Range;

use super::error::Result;
use super::ids::PackId;

/// How well the peers keep a pack, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PackState {
    /// Too few fragments are thought to exist to read the pack. A pack that has not been sent has this state too.
    Lost,
    Readable,
    Placed,
    /// The pack is safe enough that the local copy may be dropped.
    Evictable,
}

/// Receives a range of a pack.
pub type Fetched = Box<dyn FnOnce(Result<Vec<u8>>) + Send>;

pub trait Peers: Send + Sync {
    /// Fetches a range of a pack without blocking, and calls `done` in bounded time on a thread that may block.
    fn fetch(&self, pack: PackId, range: Range<u32>, done: Fetched);

    fn state(&self, pack: PackId) -> PackState;

    /// Whether the peers that are online hold enough to read this range.
    fn can_reach(&self, pack: PackId, range: Range<u32>) -> bool;

    /// Tells the node that a writer waits for room in the cache, and asks whether uploads can make some.
    fn hurry(&self) -> bool;

    /// How much more file data the peers have room for.
    fn room(&self) -> u64;

    /// How much placed data must stay in the cache, because the peers that have room cannot keep it safely enough.
    fn bytes_kept_here(&self) -> u64 {
        0
    }

    /// Tells the node that a write is about to be refused, and asks whether it will first give something up for room.
    fn make_room(&self) -> bool {
        false
    }

    /// Whether another writer made this pack in this generation, and a head of that writer's from then on is merged.
    fn is_merged(&self, _pack: PackId, _generation: u64) -> bool {
        false
    }

    /// Whether the local copy of a pack may go, by what is known now.
    fn may_evict(&self, pack: PackId) -> bool {
        self.state(pack) == PackState::Evictable
    }

    /// Asks the holders of these packs to prove that they have them, and returns the packs for which enough did.
    /// It waits for the network, so the caller holds no lock.
    fn confirm(&self, packs: Vec<PackId>) -> Vec<PackId> {
        packs
    }
}
