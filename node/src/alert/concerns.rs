//! The part of a status that is worth an alert, and which changes of it are news.

use std::collections::BTreeMap;

use p2pfs_cluster::report::status::{Protection, Status, VolumeStatus};
use serde::{Deserialize, Serialize};

/// From best to worst. It is stored by its position, so the order is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Level {
    Degraded,
    AtRisk,
    Lost,
}

impl Level {
    fn of(protection: Protection) -> Option<Self> {
        match protection {
            Protection::Protected | Protection::Syncing => None,
            Protection::Degraded => Some(Self::Degraded),
            Protection::AtRisk | Protection::Unprotected => Some(Self::AtRisk),
        }
    }

    /// While peers sleep a volume is no news either way: it counts as neither worse nor better than was told.
    fn of_volume(volume: &VolumeStatus, told: Option<Self>) -> Option<Self> {
        let (now, lasting) = (Self::of(volume.protection), volume.lasting_protection.unwrap_or(volume.protection));
        match Self::of(lasting) {
            Some(Self::AtRisk) if volume.lost_on_peers => Some(Self::Lost),
            lasting => lasting.max(told.min(now)),
        }
    }
}

/// What is wrong, by the id of the volume, or by a word for a part of the node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Concerns(BTreeMap<String, Level>);

impl Concerns {
    pub fn of(status: &Status, told: &Self) -> Self {
        let volumes = status
            .volumes
            .iter()
            .filter_map(|volume| Some((volume.id.clone(), Level::of_volume(volume, told.0.get(&volume.id).copied())?)));
        let node = [("store", status.is_store_away()), ("membership", status.belonging.membership == "removed")];
        let node = node.into_iter().filter(|(_, wrong)| *wrong).map(|(part, _)| (part.into(), Level::Degraded));
        Self(volumes.chain(node).collect())
    }

    /// Anything that got worse is news. Of several volumes that recover one by one, only the last is.
    pub fn is_news_after(&self, told: &Self) -> bool {
        let worse = self.0.iter().any(|(what, level)| Some(level) > told.0.get(what));
        worse || self.0.values().max() != told.0.values().max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at_risk(volumes: &[&str]) -> Concerns {
        Concerns(volumes.iter().map(|volume| (volume.to_string(), Level::AtRisk)).collect())
    }

    #[test]
    fn each_new_trouble_is_news_but_only_the_last_recovery() {
        assert!(at_risk(&["a", "b"]).is_news_after(&at_risk(&["a"])));
        assert!(!at_risk(&["a"]).is_news_after(&at_risk(&["a", "b"])));
        assert!(at_risk(&[]).is_news_after(&at_risk(&["a"])));
        assert!(!at_risk(&[]).is_news_after(&at_risk(&[])));
    }
}
