//! How much of the time a volume can be fetched from its peers, and what would help if that is short of the target.

use p2pfs_fs::PackId;
use p2pfs_policy::choose_code;

use crate::text;
use crate::volumes::LocalVolume;

/// Pack ids are random, so the first few are a fair sample.
const SAMPLED: usize = 64;
/// Nothing is said until packs fail this much more often than the target allows, since the measure wavers.
const TOLERANCE: f64 = 1.25;
/// No code is wider than this many peers allow.
const MOST_PEERS: usize = 33;

impl LocalVolume {
    /// The least availability among a sample of the `live` packs that are placed, by the holders' weekly tables.
    pub(crate) fn availability(&self, live: &[PackId]) -> Option<f64> {
        let scorer = self.maintainer.scorer();
        let placed = live.iter().filter(|&&id| self.volume.is_pending(id) == Ok(false));
        let packs = placed.filter_map(|&id| self.maintainer.ledger.pack(id)).take(SAMPLED);
        packs.map(|pack| scorer.availability(&pack)).reduce(f64::min)
    }

    /// What is reached and what would help, if `reached` is short of the target.
    ///
    /// While fragments are `missing` it speaks only if the group could not reach the target with all of them.
    pub(crate) fn target_advice(&self, reached: f64, missing: bool) -> Option<String> {
        let group = self.group;
        let (target, availability) = (group.settings().target, group.presence.group_availability());
        if 1.0 - reached <= TOLERANCE * (1.0 - target) {
            return None;
        }
        let (mut full, roomy) = (group.living_peers(), group.peers_with_room());
        full.retain(|peer| !roomy.contains(peer));
        let peers = roomy.len();
        let suffice = |&peers: &usize| {
            choose_code(peers, availability, target)
                .is_some_and(|code| code.availability(availability) >= target - 1e-9)
        };
        let help = match (self.fixed_code, (peers..=MOST_PEERS.max(peers)).find(suffice)) {
            (Some(code), _) if missing && code.availability(availability) >= target => return None,
            (None, Some(enough)) if missing && enough == peers => return None,
            (Some(code), _) => format!("its code is fixed at {code}, so only peers that are on for longer would help"),
            (None, Some(enough)) if enough > peers && enough <= peers + full.len() => {
                format!("more room at {} would reach it (raise `offer` there)", group.members.names(full))
            }
            (None, Some(enough)) if enough > peers => {
                format!("{} like these would reach it (`p2pfs invite`)", text::count(enough - peers, "more peer"))
            }
            _ => "peers that are on for longer, or at other hours, would help".into(),
        };
        // Enough digits to tell the two figures apart.
        let digits = (-(1.0 - target).log10() - 1.0).ceil().clamp(1.0, 8.0) as usize;
        let percent = |share: f64| format!("{:.digits$}%", 100.0 * share);
        Some(format!(
            "peers can serve it {} of the time, and the target is {}: {help}",
            percent(reached),
            percent(target)
        ))
    }
}
