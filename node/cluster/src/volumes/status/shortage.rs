//! What `status` says while room is short, on the peers or on this machine.

use anyhow::Result;

use super::finding::Finding;
use crate::report::status::Protection;
use crate::text;
use crate::volumes::LocalVolume;
use crate::volumes::peer_space::room::KeptHere;

/// The odds that are measured waver, so the target that is suggested leaves this much room above them.
const MARGIN: f64 = 1.5;

impl LocalVolume {
    pub(crate) fn shortages(&self) -> Result<Vec<Finding>> {
        let (refused, full) = (self.volume.refusing_writes_since(), self.peers_in_the_way());
        let mut findings = Vec::new();
        let describe_refusal = |time| format!("a write was refused at {}, for want of room", text::moment(time));
        if let Some(detail) = refused.map(describe_refusal) {
            findings.push(Finding::new(Protection::Degraded, "is refusing writes, for want of room", detail));
        }
        let kept = self.kept_here();
        findings.extend(kept.map(|kept| self.describe_kept_here(kept)));
        // A little room may come free just after a refusal, which the user still wants explained.
        let earlier = self.volume.last_refusal().filter(|_| refused.is_none() && kept.is_some());
        findings.extend(earlier.map(describe_refusal).map(Finding::remark));
        if self.is_safe() && kept.is_none() && !self.volume.has_room() {
            findings.push(Finding::remark("writes get ENOSPC: unpin something, raise cache.size or free disk space"));
        }
        let is_short = refused.is_some() || (!full.is_empty() && (kept.is_some() || self.obstacle().is_some()));
        // Nothing can be deleted from a read-only copy.
        if is_short && self.fenced().is_none() {
            findings.extend((!full.is_empty()).then(|| Finding::remark("deleting files makes room on the peers")));
            findings.extend(self.describe_snapshot_space()?.map(Finding::remark));
        }
        let trouble = self.relieving.trouble().filter(|_| !full.is_empty());
        findings.extend(
            trouble.map(|trouble| Finding::remark(format!("space cannot be freed on the peers yet: {trouble}"))),
        );
        Ok(findings)
    }

    fn describe_kept_here(&self, KeptHere { bytes, odds }: KeptHere) -> Finding {
        let group = self.group;
        let (amount, full) = (text::size(bytes), group.members.names(group.full_peers(p2pfs_fs::pack::PACK_SIZE)));
        let detail = format!(
            "{amount} is on peers but stays on this machine too, because there is no room at {full}, and the rest give \
             it yearly odds of loss of {}",
            text::odds(odds)
        );
        let next = format!(
            "raise `offer` on {full}, or accept those odds with `p2pfs config set loss.target {}`",
            round_up(odds)
        );
        Finding::new(Protection::Degraded, format!("has too few copies of {amount}, as a peer is full"), detail)
            .and(next)
    }
}

/// A target of one digit that these odds meet, with a margin.
fn round_up(odds: f64) -> String {
    let wanted = odds * MARGIN;
    let decimals = (-wanted.log10().floor()).clamp(1.0, 20.0) as i32;
    match (wanted * 10_f64.powi(decimals)).ceil() / 10_f64.powi(decimals) {
        1.0.. => "0.999999".into(),
        target => format!("{target:.0$}", decimals as usize),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_suggested_target_is_short_and_accepts_the_odds() {
        assert_eq!([0.00012, 0.03, 0.18, 0.9].map(round_up), ["0.0002", "0.05", "0.3", "0.999999"]);
    }
}
