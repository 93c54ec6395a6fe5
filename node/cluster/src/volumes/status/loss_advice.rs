//! The yearly odds that a volume loses data, and what would help if they are above `loss.target`.

use std::collections::HashSet;

use p2pfs_fs::PackId;
use p2pfs_policy::Planner;

use crate::text;
use crate::volumes::LocalVolume;

/// A remedy is worth naming if it divides the odds by this.
const WORTH_NAMING: f64 = 1.5;

impl LocalVolume {
    /// The yearly odds that the peers lose any of these packs, leaving out those that are still being uploaded.
    /// `None` if that is all of them.
    pub fn loss_per_year(&self, packs: impl IntoIterator<Item = PackId>) -> Option<f64> {
        let pending: HashSet<PackId> = self.volume.pending_packs(usize::MAX).ok()?.iter().map(|it| it.pack).collect();
        self.maintainer.loss_per_year(packs.into_iter().filter(|pack| !pending.contains(pack)))
    }

    /// What is at risk and what would help, if the volume's `odds` are above `loss.target`.
    pub fn loss_advice(&self, odds: f64) -> Option<String> {
        let allowed = self.group.settings().loss_target;
        (odds > allowed).then(|| {
            let (risk, aim) = (text::odds(odds), text::odds(allowed));
            format!("the yearly odds of losing data are {risk}, and the aim is {aim}: {}", self.loss_remedy(odds))
        })
    }

    fn loss_remedy(&self, odds: f64) -> String {
        let group = self.group;
        let (living, roomy) = (group.living_peers(), group.peers_with_room());
        let planner = self.maintainer.planner(roomy.len());
        let helps = |planner: &Planner| {
            let best = planner.loss_when_topped_up(planner.choose()?);
            (best * WORTH_NAMING < odds || best <= planner.loss_target).then(|| text::odds(best))
        };
        if let Some(code) = self.fixed_code {
            let instead =
                helps(&planner).map(|best| format!(", and a volume with an automatic code would have {best}"));
            let spare = text::count(code.fragments.saturating_sub(code.data), "peer");
            return format!(
                "its code is fixed at {code}, which outlives the loss of {spare}{}",
                instead.unwrap_or_default()
            );
        }
        let full: Vec<_> = living.into_iter().filter(|peer| !roomy.contains(peer)).collect();
        if let Some(best) = helps(&planner).filter(|_| planner.is_within_reach()) {
            return format!("this group can reach {best}, which new data gets, and repair works towards for the rest");
        }
        if let Some(best) = helps(&planner.with_more_peers(full.len())).filter(|_| !full.is_empty()) {
            return format!("more room at {} would make them {best} (raise `offer` there)", group.members.names(full));
        }
        let place = if planner.sites.has_several() { " at another site" } else { "" };
        match helps(&planner.with_more_peers(1)) {
            Some(best) => format!("one more peer{place} would make them {best} (`p2pfs invite`)"),
            None => format!("several more peers{place}, or machines that last longer, would help"),
        }
    }
}
