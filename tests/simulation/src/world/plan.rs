//! The shape of a run, which the seed draws before anything happens.

use std::fmt;
use std::time::Duration;

use clap::ValueEnum;
use p2pfs_cluster::Settings;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::Scenario;

const SMALL_CACHE: u64 = 2 << 20;
const AMPLE_CACHE: u64 = 1 << 30;
const DAY: Duration = Duration::from_secs(86_400);
/// A run costs about the same for each heartbeat, so only the longest one makes months affordable.
const LONG_HEARTBEAT: Duration = Duration::from_secs(12 * 3600);
const HEARTBEATS: [Duration; 3] = [Duration::from_secs(30), Duration::from_secs(600), LONG_HEARTBEAT];

#[derive(Clone, Copy, clap::Args)]
pub struct Overrides {
    /// Start with this many nodes [default: drawn from the seed]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(3..=20))]
    nodes: Option<u8>,
    /// Keep one machine off for this many days [default: drawn from the seed]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: Option<u32>,
    /// Give every seed a volume with several writers [default: every fifth seed]
    #[arg(long, conflicts_with = "scenario")]
    pub writers: bool,
    /// Play a fixed story instead of drawing the workload and the faults
    #[arg(long, value_name = "NAME", conflicts_with_all = ["nodes", "days"])]
    pub scenario: Option<Scenario>,
}

impl Overrides {
    pub fn flags(&self) -> Vec<String> {
        let flags = [
            ("nodes", self.nodes.map(|nodes| nodes.to_string())),
            ("days", self.days.map(|days| days.to_string())),
            ("scenario", self.scenario.and_then(|it| Some(it.to_possible_value()?.get_name().into()))),
        ];
        let flags = flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?)));
        flags.chain(self.writers.then(|| "--writers".into())).collect()
    }
}

pub struct Plan {
    pub nodes: usize,
    pub volumes: usize,
    pub rounds: usize,
    /// In each round.
    pub steps: usize,
    /// How long one machine stays away after the first round.
    pub absence: Duration,
    pub settings: Settings,
}

impl Plan {
    /// Whether what a node has read stays in its cache.
    pub fn has_ample_cache(&self) -> bool {
        self.settings.cache_size == AMPLE_CACHE
    }

    pub fn draw(rng: &mut ChaCha8Rng, overrides: Overrides) -> Self {
        let nodes = if rng.random_ratio(1, 16) { rng.random_range(9..=20) } else { rng.random_range(3..=8) };
        let mut heartbeat = *HEARTBEATS.choose(rng).expect("there are some");
        let days = if heartbeat == LONG_HEARTBEAT && rng.random() { rng.random_range(20..100) } else { 0 };
        if overrides.days.is_some() {
            heartbeat = LONG_HEARTBEAT;
        }
        let settings = Settings {
            heartbeat,
            repair_interval: heartbeat * rng.random_range(1..=2),
            commit_interval: Duration::from_secs(rng.random_range(1..=5)),
            cache_size: if rng.random_ratio(1, 4) { SMALL_CACHE } else { AMPLE_CACHE },
            mdns: false,
            ..Settings::default()
        };
        Self {
            nodes: overrides.nodes.unwrap_or(nodes).into(),
            volumes: if rng.random_ratio(1, 4) { 2 } else { 1 },
            rounds: rng.random_range(2..=3),
            steps: rng.random_range(30..60),
            absence: DAY * overrides.days.unwrap_or(days),
            settings,
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { heartbeat, repair_interval, cache_size, .. } = self.settings;
        write!(
            out,
            "{} nodes, heartbeat {heartbeat:?}, repair every {repair_interval:?}, cache {cache_size}",
            self.nodes
        )
    }
}
