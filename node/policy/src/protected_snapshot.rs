//! Which automatic snapshot must survive when the others are deleted to make room.
//!
//! Overwriting every file fills the peers, and that must not push out the last good state. All lists here are in the
//! order in which the snapshots were taken.

const DAY: i64 = 86_400;

/// The places of the newest snapshot that is over a day old: by its own date, and by its own and all earlier ones.
///
/// The two differ only if the clock was wrong when some snapshot was taken.
pub fn day_old_snapshots(times: &[i64], now: i64) -> [Option<usize>; 2] {
    let is_old = |time: &i64| now.saturating_sub(*time) > DAY;
    [times.iter().rposition(is_old), times.iter().take_while(|time| is_old(time)).count().checked_sub(1)]
}

/// The file data of one snapshot, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct SnapshotData {
    pub total: u64,
    /// The part that no file has now.
    pub gone: u64,
    /// The part of that which the next snapshot already lacks.
    pub gone_by_next: u64,
}

/// The place of the snapshot to keep in a volume that has none over a day old: the last one from before the first
/// large loss, or the newest if nothing was lost.
///
/// The oldest will not do, since it may be from the first minute of copying files in. Nor will the one with the most
/// data that is gone, since that may be noise which was overwritten in its turn.
pub fn last_before_loss(snapshots: &[SnapshotData]) -> Option<usize> {
    let most = snapshots.iter().map(|snapshot| snapshot.gone).max()?;
    let first = snapshots.iter().position(|snapshot| snapshot.gone >= most / 4)?;
    let (mut chosen, mut lost) = (first, 0u64);
    for place in first + 1..snapshots.len() {
        lost = lost.saturating_add(snapshots[place - 1].gone_by_next);
        // A later one is better if it has gained far more than it has lost.
        if lost.saturating_mul(10) <= snapshots[place].total.saturating_sub(snapshots[chosen].total) {
            (chosen, lost) = (place, 0);
        }
    }
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(snapshots: &[(u64, u64, u64)]) -> Option<usize> {
        let data = |&(total, gone, gone_by_next): &(u64, u64, u64)| SnapshotData { total, gone, gone_by_next };
        last_before_loss(&snapshots.iter().map(data).collect::<Vec<_>>())
    }

    #[test]
    fn the_last_whole_state_stays_however_it_was_overwritten() {
        assert_eq!(chosen(&[]), None);
        assert_eq!(chosen(&[(10, 0, 0), (500, 0, 0), (900, 0, 0)]), Some(2), "nothing was lost");
        assert_eq!(chosen(&[(10, 10, 1), (600, 600, 2), (1000, 1000, 1000), (1000, 0, 0)]), Some(2), "at once");
        assert_eq!(chosen(&[(1000, 1000, 10), (1000, 990, 10), (1000, 980, 980), (1000, 0, 0)]), Some(0), "slowly");
        assert_eq!(chosen(&[(1000, 1000, 1000), (3000, 3000, 3000), (3000, 0, 0)]), Some(0), "twice, and larger");
    }

    #[test]
    fn a_later_snapshot_with_a_date_in_1970_does_not_take_the_place_of_the_day_old_one() {
        let now = 1000 * DAY;
        assert_eq!(day_old_snapshots(&[now - 3 * DAY, now - 2 * DAY, now - 60], now), [Some(1), Some(1)]);
        assert_eq!(day_old_snapshots(&[now - 2 * DAY, now - 60, 0], now), [Some(2), Some(0)]);
        assert_eq!(day_old_snapshots(&[now - 60], now), [None, None]);
    }
}
