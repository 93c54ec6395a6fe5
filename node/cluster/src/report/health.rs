//! How well the peers keep some files.

use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct PackHealth {
    pub data: usize,
    pub fragments: usize,
    pub online: usize,
    pub estimate: usize,
    pub loss_probability: f64,
    pub holders: Vec<String>,
}

impl PackHealth {
    /// Less is worse.
    fn rank(&self) -> (isize, f64, isize) {
        let spare = |count: usize| count as isize - self.data as isize;
        (spare(self.estimate), -self.loss_probability, spare(self.online))
    }

    pub fn worse(self, other: Self) -> Self {
        if other.rank() < self.rank() { other } else { self }
    }
}

#[derive(Serialize, Deserialize)]
pub struct ChunkHealth {
    pub inode: u64,
    pub offset: u64,
    pub length: u64,
    #[serde(flatten)]
    pub health: PackHealth,
}

#[derive(Serialize, Deserialize)]
pub struct Health {
    #[serde(flatten)]
    pub worst: PackHealth,
    /// The yearly odds that the peers lose any of it. There are none while nothing of it is on peers.
    pub loss_per_year: Option<f64>,
    /// The volume has changes that no head covers, so a restore may not have this name.
    pub unsent_changes: bool,
    /// This machine is one of the holders, as it can be in a shared volume.
    #[serde(default)]
    pub is_held_here: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub chunks: Option<Vec<ChunkHealth>>,
}
