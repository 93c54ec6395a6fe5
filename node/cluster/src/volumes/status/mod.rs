//! How safe a volume is: its figures, and the findings that `status` puts into words.

pub mod availability;
pub mod finding;
pub mod health;
pub mod loss_advice;
pub mod obstacle;
pub mod redundancy;
pub mod sharing;
pub mod shortage;
pub mod unopened;

use anyhow::Result;
use p2pfs_fs::PackState;

use self::finding::{Finding, Verdict};
use self::redundancy::Redundancy;
use super::LocalVolume;
use super::arrival::replaced_copies;
use super::heads::role::StoredRole;
use crate::repair::sites::SiteRisk;
use crate::report::status::{Protection, Role, VolumeStatus};
use crate::text;

impl LocalVolume {
    pub fn status(&self) -> Result<VolumeStatus> {
        let (maintainer, backlog, idle) = (&self.maintainer, self.volume.backlog(), self.counts_as_sent());
        let redundancy = self.redundancy()?;
        let availability = self.availability(&redundancy.live);
        let cut_off = self.deletion().or_else(|| self.exclusion()).or_else(|| self.end_of_sharing());
        let loss_per_year = match cut_off {
            None if backlog.lost_chunks == 0 && redundancy.lost.packs == 0 => {
                self.loss_per_year(redundancy.live.iter().copied())
            }
            _ => Some(1.0),
        };
        let readable = backlog.lost_chunks == 0 && self.volume.has_cached(&redundancy.out_of_reach)?;

        let mut findings =
            Vec::from_iter(self.fenced().map(|cause| Finding::remark(format!("read-only, because {cause}"))));
        match cut_off {
            // What the peers hold no longer counts, and any advice about them would mislead.
            Some(cut_off) => findings.push(cut_off),
            None => findings.extend(self.findings_about_peers(&redundancy, readable, availability)),
        }
        findings.extend(self.shortages()?);
        findings.extend(self.findings_about_sharing()?);
        findings.extend(self.findings_about_damage());
        findings.extend(self.risk_of_loss(&findings, loss_per_year));
        findings.extend(self.describe_kept()?.into_iter().map(Finding::remark));

        let (min_estimate, min_online) = redundancy.least.unwrap_or_default();
        Ok(VolumeStatus {
            lost_on_peers: redundancy.lost.lasting || backlog.lost_chunks > 0,
            readable,
            loss_per_year,
            size_bytes: Some(self.volume.size()?),
            unplaced_bytes: if idle { 0 } else { backlog.unplaced_bytes },
            unsent_changes: !idle || self.is_headless(),
            packs: redundancy.live.len(),
            min_estimate,
            min_online,
            code: self.code(),
            availability,
            conflicts: self.volume.count_conflicts()?,
            pending_moves: self.volumes.rebalancer.open_moves(maintainer.id).len(),
            stewards: self.lease().stewards.iter().map(|&steward| self.group.members.given_name(steward)).collect(),
            head_time: self.head().map(|head| text::moment(head.time)),
            mounted_at: self.mounted_at(None).map(|dir| dir.to_string_lossy().into()),
            ..Verdict::of(findings).into_status(self.name.clone(), maintainer.id, self.role())
        })
    }

    fn findings_about_peers(&self, redundancy: &Redundancy, readable: bool, availability: Option<f64>) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.fork_finding(redundancy));
        if findings.is_empty() {
            findings.extend(self.lost_data(redundancy));
            findings.extend(self.unsent_changes(redundancy));
            findings.extend(self.missing_fragments(redundancy));
            findings.extend(self.single_copies(redundancy));
            findings.extend(self.missing_heads(redundancy));
            findings.extend(self.exposure_to_a_site(redundancy));
        }
        findings.extend(self.holders_off(redundancy, readable));
        let protection = Finding::worst(&findings);
        if findings.iter().all(Finding::is_remark) {
            findings.insert(0, Finding::remark("all is on peers"));
        }
        let reached = availability.filter(|_| protection <= Protection::Degraded);
        let remarks = [
            reached.and_then(|reached| self.target_advice(reached, protection == Protection::Degraded)),
            self.forks()
                .iter()
                .find(|fork| !self.is_merged_and_not_kept(fork))
                .map(|fork| self.describe_awaited_fork(fork)),
            self.following
                .awaited()
                .map(|head| format!("a newer state, of {}, is being fetched", text::moment(head.time))),
        ];
        findings.extend(remarks.into_iter().flatten().map(Finding::remark));
        findings
    }

    pub(crate) fn role(&self) -> Role {
        match self.published().role {
            StoredRole::Owner => Role::Owner,
            StoredRole::Writer => Role::Writer,
            StoredRole::Fenced(_) | StoredRole::FormerWriter(_) => Role::Fenced,
            StoredRole::Follower if self.is_guest() => Role::Reader,
            StoredRole::Follower => Role::Follower,
        }
    }

    fn deletion(&self) -> Option<Finding> {
        let lease = Some(self.lease()).filter(|lease| lease.deleted)?;
        let owner = self.group.members.name(lease.epoch.owner);
        let detail = format!("it was deleted on {owner}, and the peers no longer keep it");
        let next = format!("copy out what is cached, then `p2pfs volume delete {}` drops this copy", self.name);
        Some(Finding::new(Protection::AtRisk, "was deleted by its owner", detail).and(next))
    }

    fn exclusion(&self) -> Option<Finding> {
        let belonging = Some(self.group.belonging()).filter(|belonging| belonging.is_out())?;
        let cause = if belonging.membership == "left" { "has left" } else { "was removed from" };
        let detail = format!("this node {cause} its group, so peers neither take its changes nor serve its data");
        let next = "come back with a ticket and `p2pfs join`, or run `p2pfs volume restore` on a member";
        Some(Finding::new(Protection::AtRisk, format!("is cut off, as this node {cause} its group"), detail).and(next))
    }

    /// Why fragments or heads are missing, and what to do.
    fn repair_outlook(&self, redundancy: &Redundancy) -> String {
        let Redundancy { lost, bare, short, least, .. } = redundancy;
        let peers = self.group.living_peers().len();
        let exhausted = lost.packs + bare.packs + short.packs > 0 && least.is_some_and(|least| least.0 >= peers);
        self.absences().unwrap_or_else(|| match self.role() {
            _ if exhausted => "every peer has a fragment already (add another with `p2pfs invite`)".into(),
            _ if lost.packs > 0 => "bring back the peers that had it, or copy the files in again".into(),
            _ if self.volume.backlog().lost_chunks > 0 => "copy the files in again, or delete them".into(),
            Role::Follower | Role::Reader | Role::Writer => "its owner or a steward has to repair it".into(),
            _ => "repair is under way".into(),
        })
    }

    fn lost_data(&self, redundancy: &Redundancy) -> Option<Finding> {
        let (lost, unlocated) = (&redundancy.lost, self.volume.backlog().lost_chunks > 0);
        if lost.packs == 0 && !unlocated {
            return None;
        }
        let amount = if unlocated { "some data".into() } else { text::size(lost.bytes) };
        let phrase = format!("has {amount} that the peers cannot rebuild");
        let detail = format!("{amount} has too few fragments to be read from peers; `p2pfs check` lists the files");
        let finding = Finding::new(Protection::AtRisk, phrase, detail).and(self.repair_outlook(redundancy));
        let kept = self.describe_replaced_copies();
        Some(kept.into_iter().fold(finding, Finding::and).transient(!lost.lasting && !unlocated))
    }

    /// A follower's database moves on to the newest head and drops the rest, so the advice is to read only a copy.
    fn describe_replaced_copies(&self) -> Option<String> {
        let copies = replaced_copies(&self.dir);
        (!copies.is_empty()).then(|| {
            format!(
                "keep {}, which may have it: to read one, stop the node, move {:?} away, copy that one into its place \
                 with `cp -a`, and start the node without a network",
                text::names(copies.iter().map(|dir| format!("{dir:?}"))),
                self.dir
            )
        })
    }

    fn unsent_changes(&self, redundancy: &Redundancy) -> Option<Finding> {
        if self.counts_as_sent() {
            let waiting = "its latest automatic snapshot goes to the peers once they can take it";
            return (!self.is_safe()).then(|| Finding::remark(waiting));
        }
        let (amount, is) = match self.volume.backlog().unplaced_bytes {
            0 => ("changes".into(), "are"),
            bytes => (text::size(bytes), "is"),
        };
        let Some(obstacle) = self.obstacle() else {
            let phrase = format!("is uploading {amount}; `p2pfs sync` waits for that");
            let detail = format!("{amount} {is} not yet safe, and on the way to peers");
            return Some(Finding::new(Protection::Syncing, phrase, detail));
        };
        let finding = if self.head().is_some() {
            let phrase = format!("has {amount} that cannot be sent now, and {is} not yet safe");
            Finding::new(
                Protection::AtRisk,
                phrase,
                format!("{amount} {is} {}, and not yet safe", self.where_unsent_data_is()),
            )
        } else {
            let needed = self.code().map_or(1, |code| code.placed_at());
            let phrase = match self.group.living_peers().len() < needed {
                true => "is unprotected, and needs more peers (`p2pfs invite`)",
                false => "is unprotected, as too few peers can take it now",
            };
            Finding::new(Protection::Unprotected, phrase, "it is only on this machine")
        };
        Some(finding.and(obstacle).transient(self.can_upload_once_awake(&redundancy.sleepers)))
    }

    fn where_unsent_data_is(&self) -> &'static str {
        let pending = self.volume.pending_packs(usize::MAX).unwrap_or_default();
        match pending.iter().any(|pending| self.maintainer.state(pending.pack) >= PackState::Readable) {
            true => "on this machine, with a part of it on too few peers",
            false => "only on this machine",
        }
    }

    fn missing_fragments(&self, redundancy: &Redundancy) -> Vec<Finding> {
        let kinds = [
            (&redundancy.bare, Protection::AtRisk, "no spare copy", "would be lost with one more peer"),
            (&redundancy.short, Protection::Degraded, "too few spare copies", "has fewer spare copies than it should"),
        ];
        let found = kinds.into_iter().filter(|(share, ..)| share.packs > 0).map(|(share, protection, has, effect)| {
            let amount = text::size(share.bytes);
            let finding = Finding::new(protection, format!("has {has} of {amount}"), format!("{amount} {effect}"));
            finding.and(self.repair_outlook(redundancy)).transient(!share.lasting)
        });
        found.collect()
    }

    /// Whether all is uploaded, but no peer is known to have the head that names it.
    fn is_headless(&self) -> bool {
        self.fenced().is_none() && self.sent_generation().is_some_and(|sent| self.head_holders(sent).is_empty())
    }

    fn missing_heads(&self, redundancy: &Redundancy) -> Option<Finding> {
        let (group, generation) = (self.group, self.sent_generation()?);
        let holders = self.head_holders(generation);
        if self.fenced().is_some() || holders.len() >= self.head_holders_needed(redundancy.fragments.max(1)) {
            return None;
        }
        if group.living_peers().into_iter().any(|peer| group.presence.is_online(peer) && self.is_behind(peer)) {
            let phrase = "is telling peers of its latest changes";
            return Some(Finding::new(
                Protection::Syncing,
                phrase,
                "the record of its latest changes is on the way to peers",
            ));
        }
        let finding = if holders.is_empty() {
            let phrase = "has changes that no peer knows of";
            Finding::new(Protection::AtRisk, phrase, "no peer is known to have the record of its latest changes")
        } else {
            let phrase = "has changes that too few peers know of";
            Finding::new(Protection::Degraded, phrase, "too few peers have the record of its latest changes")
        };
        let awaited = redundancy.sleepers.iter().filter(|peer| !holders.contains(peer)).count();
        let transient = awaited > 0 && holders.len() + awaited >= redundancy.fragments;
        Some(finding.and(self.repair_outlook(redundancy)).transient(transient))
    }

    /// What the loss of one site would take with it, if anything.
    pub(crate) fn site_risk(&self) -> Option<SiteRisk> {
        let head_holders =
            || Some(self.head_holders(self.volume.backlog().generation.min(self.published_generation()?)));
        self.maintainer.site_risk(self, head_holders)
    }

    fn exposure_to_a_site(&self, redundancy: &Redundancy) -> Option<Finding> {
        let risk = self.site_risk()?;
        // The sites of an upload are judged once it has ended.
        if !risk.curable || !self.counts_as_sent() {
            return Some(Finding::remark(risk.advice));
        }
        let finding = Finding::new(Protection::Degraded, "would not survive the loss of one site", risk.advice);
        Some(finding.and(self.repair_outlook(redundancy)).transient(!redundancy.sleepers.is_empty()))
    }

    fn holders_off(&self, redundancy: &Redundancy, readable: bool) -> Option<Finding> {
        if redundancy.out_of_reach.len() <= redundancy.lost.packs {
            return None;
        }
        let detail = match readable {
            true => "too few holders are on to restore it elsewhere now, but this machine has it all",
            false => "files that are not on this machine cannot be read now, as too few holders are on",
        };
        // A node that hears from nobody presumes nobody gone, so the estimates alone would never report this.
        let finding = match redundancy.stranded {
            true => Finding::new(Protection::AtRisk, "depends on holders that have long been silent", detail),
            false => Finding::remark(detail),
        };
        Some(self.absences().into_iter().fold(finding, Finding::and))
    }

    /// While anything is missing, the other `findings` say what to do first, and the odds are those of the moment.
    fn risk_of_loss(&self, findings: &[Finding], loss_per_year: Option<f64>) -> Option<Finding> {
        let odds = loss_per_year.filter(|_| Finding::worst(findings) <= Protection::Syncing)?;
        self.loss_advice(odds).map(Finding::remark)
    }
}
