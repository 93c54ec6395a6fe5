//! Trouble that ought to end by itself is excused only for so long.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use p2pfs_cluster::report::status::{Protection, VolumeStatus};

/// Since when each volume has been `degraded` or worse without a break, by its id.
#[derive(Default)]
pub struct Patience(BTreeMap<String, Instant>);

impl Patience {
    /// Makes all the trouble of a volume count as lasting once it has had some for longer than `limit`.
    pub fn apply(&mut self, volumes: &mut [VolumeStatus], now: Instant, limit: Duration) {
        let before = std::mem::take(&mut self.0);
        for volume in volumes.iter_mut().filter(|volume| volume.protection >= Protection::Degraded) {
            let since = before.get(&volume.id).copied().unwrap_or(now);
            self.0.insert(volume.id.clone(), since);
            if now.duration_since(since) > limit {
                volume.lasting_protection = Some(volume.protection);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn transient_trouble_counts_once_it_has_gone_on_too_long_without_a_break() {
        let (mut patience, start) = (Patience::default(), Instant::now());
        let mut counts = |protection: &str, seconds| {
            let volume = json!({
                "name": "v", "id": "1", "role": "owner", "protection": protection, "unplaced_bytes": 0,
                "unsent_changes": false, "packs": 1, "min_estimate": 2, "min_online": 2, "advice": "",
                "pending_moves": 0, "stewards": [],
            });
            let mut volumes: [VolumeStatus; 1] = [serde_json::from_value(volume).unwrap()];
            patience.apply(&mut volumes, start + Duration::from_secs(seconds), Duration::from_secs(10));
            volumes[0].lasting_protection.is_some()
        };
        assert!(!counts("degraded", 0) && !counts("syncing", 8) && !counts("degraded", 12));
        assert!(!counts("at-risk", 20) && counts("degraded", 23));
    }
}
