//! All that the dashboard, the metrics and `doctor` show of a node, taken at one moment.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::status::{Peer, Status};
use crate::rpc::timeline::Series;

/// Only this many peers come with their weekly table: those most likely to be gone.
pub const MAX_WEEKS: usize = 48;

#[derive(Serialize, Deserialize)]
pub struct Overview {
    pub status: Status,
    /// By the volume's id. One that cannot be opened has none.
    pub contents: BTreeMap<String, Contents>,
    pub peers: Vec<Neighbour>,
    pub repair: Series,
    pub listen: String,
    pub store_path: OsString,
    pub metrics_failure: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Contents {
    pub bytes: u64,
    pub files: u64,
    /// This node owns the volume, and nobody has said which automatic snapshots it keeps, so it takes none.
    #[serde(default)]
    pub unscheduled: bool,
    /// For each estimate from 0 up, how many packs have it, by [`Margin`].
    pub estimates: Vec<[usize; Margin::ALL.len()]>,
}

/// How a pack's estimate compares with its code. Packs of one volume have different codes.
#[derive(Clone, Copy)]
pub enum Margin {
    Whole,
    Short,
    Bare,
    Lost,
    Uploading,
}

impl Margin {
    pub const ALL: [Self; 5] = [Self::Whole, Self::Short, Self::Bare, Self::Lost, Self::Uploading];

    pub fn word(self) -> &'static str {
        ["whole", "short", "bare", "lost", "uploading"][self as usize]
    }
}

#[derive(Serialize, Deserialize)]
pub struct Neighbour {
    pub peer: Peer,
    pub addresses: Vec<String>,
    /// The seconds by which its clock is ahead, if it answers.
    pub clock_offset: Option<i64>,
    /// The probability that it is online in each hour, from Monday 00:00 UTC.
    pub week: Option<Vec<f32>>,
}
