//! Which packs are worth copying into new ones.

use crate::code::Code;

/// Packs with less than this in use are merged.
const SMALL: u64 = 4 << 20;
/// Merging waits for this many packs of a size, and a class of sizes spans this factor. So a byte is copied at most
/// three times on its way to a pack that is not small.
const MERGED_AT_ONCE: u64 = 8;
/// Less garbage than this is not worth a commit.
const MIN_GARBAGE: u64 = 1 << 20;
/// A new code must store less by this factor, so that a group which wavers recodes nothing.
const WORTH_RECODING: f64 = 1.3;
/// A volume of up to this much is cheap to code again, and gets any greater k.
const SMALL_VOLUME: u64 = 1 << 30;

/// How much of a pack is in use.
#[derive(Clone, Copy, Debug)]
pub struct Fill<P> {
    /// Which pack it is.
    pub pack: P,
    /// The bytes of all its chunks.
    pub bytes: u64,
    /// The bytes of those that something needs.
    pub live_bytes: u64,
}

/// The packs, all of one kind, to compact now. The background copies at most a byte for each that it frees. Being
/// `thorough` leaves at most a tenth of garbage, and one small pack.
pub fn choose_compaction<P: Copy>(packs: &[Fill<P>], thorough: bool) -> Vec<P> {
    choose_compaction_within(packs, thorough, u64::MAX)
}

/// The same for a caller that copies about `at_once` bytes for each commit. Packs of which two do not fit in that are
/// not merged, since each would only become another of its size, round after round.
pub fn choose_compaction_within<P: Copy>(packs: &[Fill<P>], thorough: bool, at_once: u64) -> Vec<P> {
    let used = || packs.iter().filter(|fill| fill.live_bytes > 0);
    let is_thin = |fill: &Fill<P>| fill.live_bytes < fill.bytes / 10 * if thorough { 9 } else { 5 };
    let garbage: u64 = used().filter(|fill| is_thin(fill)).map(|fill| fill.bytes - fill.live_bytes).sum();
    let class = |fill: &Fill<P>| {
        let class =
            ((SMALL - 1) / fill.live_bytes).checked_ilog(MERGED_AT_ONCE).filter(|_| fill.live_bytes <= at_once / 2)?;
        Some(if thorough { 0 } else { class.min(2) as usize })
    };
    let mut counts = [0; 3];
    used().filter_map(class).for_each(|class| counts[class] += 1);
    let crowded =
        |fill: &Fill<P>| class(fill).is_some_and(|class| counts[class] >= if thorough { 2 } else { MERGED_AT_ONCE });
    let chosen = used().filter(|fill| crowded(fill) || (is_thin(fill) && (thorough || garbage >= MIN_GARBAGE)));
    chosen.map(|fill| fill.pack).collect()
}

/// Whether a pack should be coded again, now that new ones get `new` in a group of `peers`. Topping up cannot change k.
pub fn worth_recoding(old: Code, new: Code, peers: usize, volume_bytes: u64) -> bool {
    let topped_up = Code { fragments: old.fragments.max(old.data + 2), ..old };
    match new.data.cmp(&old.data) {
        std::cmp::Ordering::Greater => {
            volume_bytes <= SMALL_VOLUME || topped_up.overhead() >= new.overhead() * WORTH_RECODING
        }
        std::cmp::Ordering::Less => peers < old.data + 2,
        std::cmp::Ordering::Equal => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_commits_leave_packs_in_proportion_to_their_bytes_and_are_copied_a_few_times() {
        let (mut packs, mut copied) = (Vec::<Fill<usize>>::new(), 0);
        let (commits, each) = (20_000, 10_000);
        for commit in 0..commits {
            packs.push(Fill { pack: commit * 2, bytes: each, live_bytes: each });
            let chosen = choose_compaction(&packs, false);
            let bytes: u64 = packs.extract_if(.., |fill| chosen.contains(&fill.pack)).map(|fill| fill.bytes).sum();
            packs.extend((bytes > 0).then_some(Fill { pack: commit * 2 + 1, bytes, live_bytes: bytes }));
            copied += bytes;
            assert!(packs.len() as u64 <= (commit as u64 + 1) * each / SMALL + 3 * MERGED_AT_ONCE);
        }
        assert!(copied <= 3 * commits as u64 * each);
    }

    #[test]
    fn the_background_leaves_packs_that_are_half_full_and_gc_does_not() {
        let packs = [100, 80, 40, 0].map(|share| Fill { pack: share, bytes: 16_000_000, live_bytes: share * 160_000 });
        assert_eq!(choose_compaction(&packs, false), [40]);
        assert_eq!(choose_compaction(&packs, true), [80, 40]);
    }

    #[test]
    fn small_packs_are_merged_only_if_two_fit_in_one_commit() {
        let packs = [Fill { pack: (), bytes: 600_000, live_bytes: 600_000 }; MERGED_AT_ONCE as usize];
        assert_eq!(choose_compaction_within(&packs, false, 1_200_000).len(), packs.len());
        assert_eq!(choose_compaction_within(&packs, false, 1_000_000), []);
    }

    #[test]
    fn packs_are_recoded_for_a_group_that_has_grown_or_shrunk_and_not_for_peers_that_sleep() {
        let code = |data, fragments| Code { data, fragments };
        assert!(worth_recoding(code(1, 1), code(5, 7), 8, 1 << 40));
        assert!(worth_recoding(code(4, 6), code(2, 4), 4, 1 << 40));
        assert!(!worth_recoding(code(4, 6), code(5, 7), 8, 1 << 40));
        assert!(worth_recoding(code(4, 6), code(5, 7), 8, 1 << 20));
        assert!(!worth_recoding(code(4, 6), code(1, 3), 6, 1 << 40));
    }
}
