//! What the figures come to, in the sentences that `status`, `doctor` and the dashboard share.

use std::cmp::Reverse;
use std::time::Duration;

use super::protocol::{Peer, Protection, Status, VolumeStatus};
use crate::group::presence::JUDGED_GONE;
use crate::net::link::Route;
use crate::text::{count, plain, span};

/// Whether all the data would survive the loss of this machine. From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Safety {
    Safe,
    LessToSpare,
    NotYet,
    NotSafe,
}

impl Safety {
    pub fn words(self) -> &'static str {
        match self {
            Self::Safe => "Safe",
            Self::LessToSpare => "Safe, with less to spare",
            Self::NotYet => "Not safe yet",
            Self::NotSafe => "Not safe",
        }
    }
}

impl Protection {
    pub const ALL: [Self; 5] = [Self::Protected, Self::Syncing, Self::Degraded, Self::AtRisk, Self::Unprotected];

    pub fn word(self) -> &'static str {
        match self {
            Self::Protected => "protected",
            Self::Syncing => "syncing",
            Self::Degraded => "degraded",
            Self::AtRisk => "at-risk",
            Self::Unprotected => "unprotected",
        }
    }
}

impl VolumeStatus {
    pub fn safety(&self) -> Safety {
        match self.protection {
            Protection::Protected => Safety::Safe,
            Protection::Degraded if !self.unsent_changes => Safety::LessToSpare,
            Protection::Syncing | Protection::Degraded => Safety::NotYet,
            Protection::AtRisk | Protection::Unprotected => Safety::NotSafe,
        }
    }

    pub fn verdict(&self) -> String {
        let Self { name, protection, advice, .. } = self;
        let wait = match self.safety() {
            Safety::NotYet => " Keep this machine on; `p2pfs sync` waits until all is sent.",
            _ => "",
        };
        plain(format!("{name} is {}: {advice}.{wait}", protection.word()))
    }
}

impl Status {
    /// There is none without a volume.
    pub fn safety(&self) -> Option<Safety> {
        self.volumes.iter().map(VolumeStatus::safety).max()
    }

    /// Among equals, the volume with more to say about it comes first.
    pub fn worst_first(&self) -> Vec<&VolumeStatus> {
        let mut volumes: Vec<&VolumeStatus> = self.volumes.iter().collect();
        volumes.sort_by_key(|volume| Reverse((volume.safety(), volume.protection, volume.advice.len())));
        volumes
    }

    /// The answer to "is my data safe?" in a few words, and then why, with what to do.
    pub fn answer(&self) -> (&'static str, String) {
        let volumes = self.worst_first();
        let Some((worst, others)) = volumes.split_first() else {
            return ("Nothing to lose", "This node has no volumes.".into());
        };
        let rest = match (others.len(), others.iter().filter(|volume| volume.safety() > Safety::Safe).count()) {
            (0, _) => String::new(),
            (1, 0) => " The other volume is protected.".into(),
            (all, 0) => format!(" The other {all} volumes are protected."),
            (_, more) => format!(" See below for {} not fully protected.", count(more, "more volume")),
        };
        (worst.safety().words(), worst.verdict() + &rest)
    }

    /// The lines that `status` starts with. The first is the whole answer.
    pub fn findings(&self) -> Vec<String> {
        let (answer, why) = self.answer();
        let mut lines = vec![format!("{answer}. {why}")];
        match &self.store_trouble {
            Some(trouble) if trouble.away => lines[0] += &format!(" {trouble}"),
            trouble => lines.extend(trouble.iter().map(ToString::to_string)),
        }
        lines.extend(self.belonging.notices.iter().map(plain));
        lines.extend(self.worst_first().into_iter().skip(1).map(VolumeStatus::verdict));
        lines
    }
}

impl Peer {
    pub fn state(&self) -> String {
        let off = span(Duration::try_from_secs_f64(self.downtime_seconds).unwrap_or_default());
        match self.online {
            true if self.failed_a_check => "on, but lost data: check its disk".into(),
            true if self.leaving => "on, and leaving".into(),
            true if self.route == Some(Route::Relay) => "on, through a relay".into(),
            true => "on".into(),
            false if self.disk_away => format!("off for {off}: its disk is not mounted"),
            false if self.permanent_failure_probability < JUDGED_GONE => format!("off for {off}, probably asleep"),
            false => format!("off for {off}, probably gone"),
        }
    }
}
