//! The state of a node, its peers and its volumes.

use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

use crate::group::departure::Belonging;
use crate::rpc::link::Route;
use crate::store::location::Trouble;

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub id: String,
    pub online: bool,
    pub downtime_seconds: f64,
    pub permanent_failure_probability: f64,
    pub availability: f64,
    pub site: Option<String>,
    pub offer_bytes: u64,
    pub free_bytes: Option<u64>,
    /// It has lost or damaged a fragment since this node started.
    pub failed_a_check: bool,
    /// It answers, but counts as offline because the disk with its fragments is not mounted.
    pub disk_away: bool,
    pub leaving: bool,
    /// How requests reach it now, and at which address unless that is through a relay.
    pub route: Option<Route>,
    pub address: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// No volume is `degraded` or worse. This and `headline` follow from the rest: see [`Status::concluded`].
    #[serde(default)]
    pub safe: bool,
    #[serde(default)]
    pub headline: String,
    pub name: String,
    pub id: String,
    pub hosted_bytes: u64,
    /// Fragments that it has agreed to take over from other peers, and has not been sent yet.
    pub promised_bytes: u64,
    pub offer_bytes: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub repaired_fragments: u64,
    pub peers: usize,
    pub peers_online: usize,
    /// The peers' offers in this node's sample.
    pub offers: usize,
    #[serde(flatten)]
    pub belonging: Belonging,
    /// The peers through which this node can be reached.
    pub relays: Vec<String>,
    pub store_trouble: Option<Trouble>,
    /// Why the last alert by `alert.command` or `alert.url` did not arrive.
    #[serde(default)]
    pub alert_failures: Vec<String>,
    /// Why the settings in use are not those of `config.toml`.
    #[serde(default)]
    pub settings_failure: Option<String>,
    /// What is wrong with the disk that has the state directory.
    #[serde(default)]
    pub disk_trouble: Option<String>,
    pub volumes: Vec<VolumeStatus>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Owner,
    Follower,
    Fenced,
    Writer,
    Reader,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protection {
    Protected,
    Syncing,
    Degraded,
    AtRisk,
    Unprotected,
}

#[derive(Serialize, Deserialize)]
pub struct VolumeStatus {
    pub name: String,
    pub id: String,
    pub role: Role,
    pub protection: Protection,
    /// The protection that it would have if the peers that are probably asleep were online. Only alerts use it.
    #[serde(skip)]
    pub lasting_protection: Option<Protection>,
    /// The peers have too few fragments of some of it, even with those that are asleep. Only alerts use it.
    #[serde(skip)]
    pub lost_on_peers: bool,
    /// All of it can be read now, from the cache or from peers that are online.
    #[serde(default = "assumed")]
    pub readable: bool,
    /// It is not known of a volume that is not open.
    pub size_bytes: Option<u64>,
    /// The yearly odds that the peers lose any of it. There are none while nothing is on peers.
    pub loss_per_year: Option<f64>,
    pub unplaced_bytes: u64,
    /// A restore would lack some change, even if that is only a rename.
    pub unsent_changes: bool,
    pub packs: usize,
    pub min_estimate: usize,
    pub min_online: usize,
    /// The words that follow its name in the headline.
    #[serde(default)]
    pub summary: String,
    /// All that there is to say of it, the worst first.
    #[serde(default)]
    pub details: Vec<String>,
    /// The details in one line.
    pub advice: String,
    /// The code for new packs of file data.
    pub code: Option<Code>,
    /// The share of the time that its worst pack can be fetched from peers, judged on a sample.
    pub availability: Option<f64>,
    /// Fragments that are agreed to move to better peers.
    pub pending_moves: usize,
    pub stewards: Vec<String>,
    pub head_time: Option<String>,
    pub mounted_at: Option<String>,
    /// How many conflict copies there are.
    #[serde(default)]
    pub conflicts: usize,
}

/// A node that is older than this command does not say whether a volume is readable.
fn assumed() -> bool {
    true
}
