//! A tombstone is the owner's signed order to delete packs that garbage collection has found unused.

use p2pfs_fs::{PackId, records};
use serde::{Deserialize, Serialize};

use crate::head::Epoch;
use crate::identity::{Statement, VolumeId};

pub const MAX_BURIED: usize = 1024;

/// A pack's id is never used again, so anyone may pass this on, at any time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tombstone {
    pub volume: VolumeId,
    pub epoch: Epoch,
    pub packs: Vec<PackId>,
}

impl Statement for Tombstone {
    const CONTEXT: &'static str = "p2pfs tombstone";

    fn signer(&self) -> [u8; 32] {
        self.volume.0
    }

    fn is_sound(&self) -> bool {
        self.packs.len() <= MAX_BURIED
    }
}

records!(Tombstone => "a tombstone");
