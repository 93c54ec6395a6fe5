//! How much room the peers have, and which local copies must stay because the peers with room are too few.

use std::collections::HashMap;
use std::time::Duration;

use p2pfs_fs::PackId;
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::Code;
use p2pfs_proto::identity::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::ledger::contracts::Pack;
use crate::store::fragments::MAX_FRONT;
use crate::volumes::LocalVolume;

/// `df` and eviction ask often, so their answers are worked out at most this often.
const FRESH: Duration = Duration::from_millis(250);
/// Room is counted by filling the peers in about this many steps.
const STEPS: u64 = 256;
/// At most so many peers are filled in that way.
const MAX_FILLED: usize = 40;
/// Where the whole group cannot meet the loss target either, odds within this factor of its best will do.
const NEAR_ENOUGH: f64 = 2.0;

/// Placed data whose local copy stays.
#[derive(Clone, Copy)]
pub struct KeptHere {
    pub bytes: u64,
    /// The worst yearly odds that the peers alone would give it.
    pub odds: f64,
}

#[derive(Default)]
pub struct Memo {
    /// The code for each number of peers.
    pub(crate) codes: Recent<HashMap<usize, Option<Code>>>,
    /// The odds of each code that is too thin, and `None` for one that is not.
    thin_codes: Recent<HashMap<Code, Option<f64>>>,
    kept_here: Recent<Option<KeptHere>>,
}

/// A value that is made again once it is older than [`FRESH`].
#[derive(Default)]
pub(crate) struct Recent<T>(Mutex<Option<(T, Instant)>>);

impl<T> Recent<T> {
    pub fn with<R>(&self, make: impl FnOnce() -> T, work: impl FnOnce(&mut T) -> R) -> R {
        let mut known = self.0.lock();
        known.take_if(|(_, made)| made.elapsed() > FRESH);
        work(&mut known.get_or_insert_with(|| (make(), Instant::now())).0)
    }
}

fn total(free: &[u64]) -> u64 {
    free.iter().fold(0, |sum, &free| sum.saturating_add(free))
}

impl LocalVolume {
    /// The peers that are full, if the rest are too few for the code that the group calls for.
    pub(crate) fn peers_in_the_way(&self) -> Vec<NodeId> {
        let group = self.group;
        let Some(code) = group.has_a_full_peer().then(|| self.code_among(group.living_peers().len())).flatten() else {
            return Vec::new();
        };
        let full = group.full_peers(PACK_SIZE.div_ceil(code.data).max(self.stuck_fragment_len().unwrap_or(0)));
        if group.living_peers().len() < code.fragments + full.len() { full } else { Vec::new() }
    }

    pub(crate) fn is_short_of_room(&self) -> bool {
        !self.peers_in_the_way().is_empty()
    }

    /// How much more file data the peers can take, and keep so that it may leave the cache.
    pub fn room_on_peers(&self) -> u64 {
        let group = self.group;
        let mut free: Vec<u64> =
            group.living_peers().into_iter().map(|peer| group.presence.contact(peer).free).collect();
        let all = total(&free);
        free.sort_unstable_by(|a, b| b.cmp(a));
        free.truncate(MAX_FILLED);
        // In a large group, the others' space is taken to go as far as that of the largest.
        let scale = all as f64 / total(&free).max(1) as f64;
        ((self.fill(free) as f64 * scale) as u64).min(u64::MAX / 4)
    }

    /// How much data it takes to fill peers with so much `free` space.
    fn fill(&self, mut free: Vec<u64>) -> u64 {
        let (step, mut room) = (total(&free) / STEPS / free.len().max(1) as u64, 0_u64);
        // Each step puts a fragment of some whole packs on each of the peers with the most room.
        loop {
            free.sort_unstable_by(|a, b| b.cmp(a));
            let usable = (1..=free.partition_point(|&free| free > 0)).rev().find_map(|peers| {
                let code = self.code_among(peers)?;
                let fragment = (PACK_SIZE.div_ceil(code.data) + MAX_FRONT) as u64;
                (code.fragments <= peers && free[peers - 1] >= fragment).then_some((code, fragment, peers))
            });
            let Some((code, fragment, peers)) = usable else { return room };
            if peers < free.len() && self.odds_if_too_thin(Code { fragments: peers, ..code }).is_some() {
                return room;
            }
            let packs = step.min(free[code.fragments - 1]).max(fragment) / fragment;
            free[..code.fragments].iter_mut().for_each(|free| *free -= packs * fragment);
            room = room.saturating_add(packs.saturating_mul(PACK_SIZE as u64));
        }
    }

    /// Returns the yearly probability of loss with this code, if it misses the target because of the peers that it
    /// leaves out. A user who fixed a volume's code has accepted its risk.
    fn odds_if_too_thin(&self, code: Code) -> Option<f64> {
        let group = self.group;
        let judge = || {
            let living = group.living_peers().len();
            let best = group.loss_of_code(self.code_among(living).filter(|_| self.fixed_code.is_none())?, living);
            let allowed = group.settings().loss_target.max(best * NEAR_ENOUGH);
            Some(group.loss_of_code(code, code.fragments)).filter(|&odds| odds > allowed)
        };
        self.room.thin_codes.with(HashMap::new, |known| *known.entry(code).or_insert_with(judge))
    }

    /// The same for a pack, were it to get a fragment on every peer that has room for one.
    fn odds_if_kept_thin(&self, pack: &Pack) -> Option<f64> {
        let group = self.group;
        let full = group.full_peers(PACK_SIZE.div_ceil(pack.code.data));
        let left_out = full.into_iter().filter(|&peer| pack.holding(peer).is_none()).count();
        let fragments = group.living_peers().len().saturating_sub(left_out).max(pack.code.data);
        self.odds_if_too_thin(Some(Code { fragments, ..pack.code }).filter(|_| left_out > 0)?)
    }

    /// Whether the peers keep a pack so thin that its local copy must stay. That holds for a former owner too, whose
    /// last changes were stored on whichever peers had room.
    pub fn must_keep_copy(&self, pack: PackId) -> bool {
        let is_thin = |pack| self.odds_if_kept_thin(&pack).is_some() || self.depends_on_new_owner(&pack);
        !self.volume.is_follower() && self.maintainer.ledger.pack(pack).is_some_and(is_thin)
    }

    pub fn kept_here(&self) -> Option<KeptHere> {
        if self.fixed_code.is_some()
            || self.volume.is_follower()
            || self.lease().deleted
            || !self.group.has_a_full_peer()
        {
            return None;
        }
        let count = || {
            let mut judge = self.maintainer.ledger.by_shape(|pack| self.odds_if_kept_thin(pack));
            let packs = self.volume.live_pack_sizes().ok()?.into_iter();
            let thin = packs.filter_map(|(pack, bytes)| Some((pack, KeptHere { bytes, odds: judge(pack)?? })));
            let placed = thin.filter(|(pack, _)| self.volume.is_pending(*pack) == Ok(false)).map(|(_, kept)| kept);
            let kept = placed.reduce(|a, b| KeptHere { bytes: a.bytes + b.bytes, odds: a.odds.max(b.odds) })?;
            // Some of it may have left the cache before the peers filled up.
            Some(KeptHere { bytes: kept.bytes.min(self.volumes.cache.used()), ..kept }).filter(|kept| kept.bytes > 0)
        };
        self.room.kept_here.with(count, |kept| *kept)
    }
}
