//! What the figures come to, in the sentences that `status`, `doctor` and the dashboard share.

use std::cmp::Reverse;
use std::time::Duration;

use crate::text::{count, plain, plain_json, shortened, size, span};
use p2pfs_policy::GONE_AFTER;

use super::status::{Peer, Protection, Role, Status, VolumeStatus};
use crate::members::presence::PRESUMED_GONE;
use crate::rpc::link::Route;

/// The most bytes in the first line of `status`.
const MAX_HEADLINE: usize = 120;
/// A long name gives way to the rest of the headline, but only down to this many bytes.
const MIN_NAME: usize = 16;

/// Whether all the data can be read, and would survive the loss of this machine. From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Safety {
    Safe,
    LessToSpare,
    NotYet,
    /// Its holders are offline, and probably only asleep.
    Unreadable,
    NotSafe,
    UnreadableAndNotSafe,
}

impl Safety {
    pub fn words(self) -> &'static str {
        match self {
            Self::Safe => "Safe",
            Self::LessToSpare => "Less safe",
            Self::NotYet => "Not safe yet",
            Self::Unreadable => "Cannot be read now",
            Self::NotSafe => "Not safe",
            Self::UnreadableAndNotSafe => "Cannot be read now, and not safe",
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
            Protection::AtRisk | Protection::Unprotected if !self.readable => Safety::UnreadableAndNotSafe,
            Protection::AtRisk | Protection::Unprotected => Safety::NotSafe,
            _ if !self.readable => Safety::Unreadable,
            Protection::Protected => Safety::Safe,
            Protection::Degraded if !self.unsent_changes => Safety::LessToSpare,
            Protection::Syncing | Protection::Degraded => Safety::NotYet,
        }
    }

    /// What follows its name in the headline.
    fn phrase(&self) -> String {
        match self.safety() {
            Safety::Unreadable if self.role == Role::Fenced => {
                "is a read-only copy, and the peers lack part of it".into()
            }
            Safety::Unreadable => "needs holders that are off".into(),
            _ if self.summary.is_empty() => format!("is {}", self.protection.word()),
            _ => plain(&self.summary),
        }
    }

    /// A few words for a table or a label.
    pub fn condition(&self) -> String {
        format!("{}{}", self.protection.word(), if self.readable { "" } else { ", unreadable now" })
    }

    /// The details, with what to do while changes are on their way.
    pub fn explanation(&self) -> Vec<String> {
        let details = if self.details.is_empty() { std::slice::from_ref(&self.advice) } else { &self.details };
        let wait = "keep this machine on; `p2pfs sync` waits until all is sent";
        details.iter().map(plain).chain((self.safety() == Safety::NotYet).then(|| wait.into())).collect()
    }

    /// All that there is to say of it, in one line.
    pub fn verdict(&self) -> String {
        format!("{} is {}: {}.", plain(&self.name), self.condition(), self.explanation().join("; "))
    }
}

impl Status {
    /// Fills in what follows from the rest, which a node that is older than this command has left out.
    pub fn concluded(self) -> Self {
        let (answer, why) = self.answer();
        let safe = self.volumes.iter().all(|volume| volume.protection <= Protection::Syncing);
        Self { safe, headline: format!("{answer}: {why}."), ..self }
    }

    /// As `status --json` prints it.
    pub fn to_json(&self) -> serde_json::Result<String> {
        Ok(plain_json(&serde_json::to_string_pretty(self)?) + "\n")
    }

    /// There is none without a volume.
    pub fn safety(&self) -> Option<Safety> {
        self.volumes.iter().map(VolumeStatus::safety).max()
    }

    /// Among equals, the volume with more to say about it comes first.
    pub fn worst_first(&self) -> Vec<&VolumeStatus> {
        let mut volumes: Vec<&VolumeStatus> = self.volumes.iter().collect();
        // An upload ends by itself, so a volume that lacks fragments comes before one that is only syncing.
        let rank = |safety| if safety == Safety::LessToSpare { Safety::NotYet } else { safety };
        volumes.sort_by_key(|volume| Reverse((rank(volume.safety()), volume.protection, volume.advice.len())));
        volumes
    }

    pub fn is_store_away(&self) -> bool {
        self.store_trouble.as_ref().is_some_and(|trouble| trouble.away)
    }

    /// The two parts of the headline: the answer to "is my data safe?" in a few words, and a clause that says why.
    pub fn answer(&self) -> (&'static str, String) {
        let volumes = self.worst_first();
        let Some((worst, others)) = volumes.split_first() else { return self.answer_without_volumes() };
        let rest = match (others.len(), others.iter().filter(|volume| volume.safety() > Safety::Safe).count()) {
            _ if self.disk_trouble.is_some() => "; this machine's disk is in trouble".into(),
            (_, 0) if self.is_store_away() => ", but the disk with others' data is not mounted or not ready".into(),
            (0, _) => String::new(),
            (1, 0) => "; the other volume is protected".into(),
            (all, 0) => format!("; the other {all} volumes are protected"),
            (_, more) => format!("; see below for {}", count(more, "more volume")),
        };
        let answer = self.safety().unwrap_or(Safety::Safe).words();
        (answer, fitted(&plain(&worst.name), &worst.phrase(), &rest, MAX_HEADLINE - answer.len() - ": .".len()))
    }

    fn answer_without_volumes(&self) -> (&'static str, String) {
        let (held, not_serving) = (size(self.hosted_bytes), "Not serving peers");
        match self.belonging.membership.as_str() {
            _ if self.is_store_away() => (not_serving, "the disk with their data is not mounted or not ready".into()),
            _ if self.disk_trouble.is_some() => (not_serving, "this machine's disk is in trouble".into()),
            "removed" => (not_serving, "this node was removed from its group".into()),
            "left" => (not_serving, "this node has left its group".into()),
            _ if self.hosted_bytes == 0 => ("Nothing to lose", "this node has no volumes, and holds no data".into()),
            _ => ("Holding data for others", format!("peers count on this node for {held}, and it has no volumes")),
        }
    }

    /// What there is to say of the node as a whole, in sentences.
    pub fn notices(&self) -> Vec<String> {
        let store = self.store_trouble.iter().map(ToString::to_string);
        let earlier = |failure| format!("The node runs with its earlier settings, because {}.", plain(failure));
        store
            .chain(self.disk_trouble.iter().map(plain))
            .chain(self.settings_failure.iter().map(earlier))
            .chain(self.belonging.notices.iter().chain(&self.alert_failures).map(plain))
            .collect()
    }
}

/// Joins the parts of a headline in at most `room` bytes. The `rest` goes first, then the end of the name.
fn fitted(name: &str, phrase: &str, rest: &str, room: usize) -> String {
    let whole = format!("{name} {phrase}{rest}");
    if whole.len() <= room {
        return whole;
    }
    let name = shortened(name, room.saturating_sub(phrase.len() + 1).max(MIN_NAME));
    shortened(&format!("{name} {phrase}"), room)
}

impl Peer {
    pub fn state(&self) -> String {
        let off = span(Duration::try_from_secs_f64(self.downtime_seconds).unwrap_or_default());
        match self.online {
            true if self.failed_a_check => "on, but lost data: check its disk".into(),
            true if self.leaving => "on, and leaving".into(),
            true if self.route == Some(Route::Relay) => "on, through a relay".into(),
            true => "on".into(),
            false if self.disk_away => format!("off for {off}: its disk is not mounted or not ready"),
            false if self.permanent_failure_probability < PRESUMED_GONE && self.downtime_seconds > GONE_AFTER => {
                "off, probably asleep; this node was itself away, or its clock jumped".into()
            }
            false if self.permanent_failure_probability < PRESUMED_GONE => format!("off for {off}, probably asleep"),
            false => format!("off for {off}, probably gone"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_headline_fits_whatever_the_name_and_keeps_its_phrase_if_it_can() {
        assert_eq!(fitted("v", "is lost", "; more", 20), "v is lost; more");
        assert_eq!(fitted("v", "is lost", "; more", 10), "v is lost");
        for room in 30..100 {
            let line = fitted(&"\u{20ac}".repeat(21), "is lost", "; more", room);
            assert!(line.len() <= room && line.contains(" is lost"), "{line}");
            assert!(fitted("v", &"\u{20ac}".repeat(99), "", room).len() <= room);
        }
    }
}
