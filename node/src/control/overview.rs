//! All that the dashboard, the metrics and `doctor` show of a node, taken at one moment.

use std::collections::BTreeMap;
use std::ffi::OsString;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::protocol::{Peer, Status};
use crate::identity::NodeId;
use crate::net::timeline::Series;
use crate::node::Node;
use crate::owner::Owned;

/// Only so many peers come with their week: those likeliest to be gone.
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
    /// The odds that it is on in each hour, from Monday 00:00 UTC.
    pub week: Option<Vec<f32>>,
}

impl Node {
    pub fn overview(&self) -> Overview {
        let owned: Vec<_> = self.volumes.read().values().cloned().collect();
        let contents = owned.iter().filter_map(|owned| Some((owned.keeper.id.to_string(), contents(owned).ok()?)));
        let mut peers = self.peer_reports();
        peers.sort_by(|a, b| {
            a.online.cmp(&b.online).then(b.permanent_failure_probability.total_cmp(&a.permanent_failure_probability))
        });
        let neighbour = |(place, peer): (usize, Peer)| {
            let id: NodeId = peer.id.parse().ok()?;
            Some(Neighbour {
                peer,
                addresses: self.members.addresses(id),
                clock_offset: self.presence.contact(id).clock_offset,
                week: (place < MAX_WEEKS).then(|| self.presence.week(id).hours().to_vec()),
            })
        };
        Overview {
            status: self.status(),
            contents: contents.collect(),
            peers: peers.into_iter().enumerate().filter_map(neighbour).collect(),
            repair: self.traffic.repair_limit.spent.until_now(),
            listen: self.settings().listen.clone(),
            store_path: self.store.path().into(),
            metrics_failure: self.metrics_failure.lock().clone(),
        }
    }
}

fn contents(owned: &Owned) -> Result<Contents> {
    let (space, mut estimates) = (owned.volume.space()?, owned.keeper.estimates());
    let unscheduled = owned.lacks_schedule()?;
    let mut contents = Contents { bytes: space.used_bytes, files: space.files, unscheduled, estimates: Vec::new() };
    let mut estimate = owned.keeper.ledger.by_shape(|pack| (pack.code, estimates.of(pack).remaining));
    for id in owned.volume.live_packs()? {
        let known = estimate(id);
        let margin = match known {
            Some((code, remaining)) if remaining >= code.fragments => Margin::Whole,
            _ if owned.volume.is_pending(id)? => Margin::Uploading,
            Some((code, remaining)) if remaining > code.data => Margin::Short,
            Some((code, remaining)) if remaining == code.data => Margin::Bare,
            _ => Margin::Lost,
        };
        let (remaining, wanted) = known.map_or((0, 0), |(code, remaining)| (remaining, code.fragments));
        let len = contents.estimates.len().max(remaining.max(wanted) + 1);
        contents.estimates.resize(len, Default::default());
        contents.estimates[remaining][margin as usize] += 1;
    }
    Ok(contents)
}
