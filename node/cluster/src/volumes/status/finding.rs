//! The things that `status` has to say about a volume, and the verdict that they add up to.

use std::cmp::Reverse;

use p2pfs_proto::identity::VolumeId;

use crate::report::status::{Protection, Role, VolumeStatus};

/// One thing that is known about a volume's safety.
pub struct Finding {
    /// The volume is no better off than this.
    protection: Protection,
    phrase: Option<String>,
    details: Vec<String>,
    transient: bool,
}

impl Finding {
    /// The `phrase` follows the volume's name in the headline, as in "photos *has a damaged database*", and should
    /// be under 70 characters. The `detail` is a clause with no capital or full stop, and is shown below the headline.
    pub fn new(protection: Protection, phrase: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { protection, phrase: Some(phrase.into()), details: vec![detail.into()], transient: false }
    }

    /// A detail that changes neither the protection nor the headline.
    pub fn remark(detail: impl Into<String>) -> Self {
        Self { protection: Protection::Protected, phrase: None, details: vec![detail.into()], transient: false }
    }

    /// Adds the cause, or what to do. A clause that several findings share is shown once.
    pub fn and(mut self, detail: impl Into<String>) -> Self {
        self.details.push(detail.into());
        self
    }

    /// A transient finding ends by itself when peers that are probably asleep come back, so it causes no alert.
    pub fn transient(self, transient: bool) -> Self {
        Self { transient, ..self }
    }

    pub fn is_remark(&self) -> bool {
        self.phrase.is_none()
    }

    pub fn worst<'a>(findings: impl IntoIterator<Item = &'a Self>) -> Protection {
        findings.into_iter().map(|finding| finding.protection).max().unwrap_or(Protection::Protected)
    }
}

/// What a volume's findings add up to.
pub struct Verdict {
    protection: Protection,
    /// The same without the transient findings.
    lasting_protection: Protection,
    summary: String,
    details: Vec<String>,
}

impl Verdict {
    /// The worst finding leads, and among equals the first.
    pub fn of(mut findings: Vec<Finding>) -> Self {
        findings.sort_by_key(|finding| Reverse(finding.protection));
        let mut details = Vec::new();
        for detail in findings.iter().flat_map(|finding| &finding.details) {
            if !details.contains(detail) {
                details.push(detail.clone());
            }
        }
        Self {
            protection: Finding::worst(&findings),
            lasting_protection: Finding::worst(findings.iter().filter(|finding| !finding.transient)),
            summary: findings.into_iter().find_map(|finding| finding.phrase).unwrap_or("is protected".into()),
            details,
        }
    }

    /// The status of a volume of which no more is known than this.
    pub fn into_status(self, name: String, id: VolumeId, role: Role) -> VolumeStatus {
        VolumeStatus {
            name,
            id: id.to_string(),
            role,
            protection: self.protection,
            lasting_protection: Some(self.lasting_protection),
            lost_on_peers: false,
            readable: false,
            size_bytes: None,
            loss_per_year: None,
            unplaced_bytes: 0,
            unsent_changes: false,
            packs: 0,
            min_estimate: 0,
            min_online: 0,
            summary: self.summary,
            advice: self.details.join("; "),
            details: self.details,
            code: None,
            availability: None,
            pending_moves: 0,
            stewards: Vec::new(),
            head_time: None,
            mounted_at: None,
            conflicts: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_finding_leads_and_a_shared_cause_is_given_once() {
        let verdict = Verdict::of(vec![
            Finding::remark("remark"),
            Finding::new(Protection::Degraded, "is short", "short").and("cause"),
            Finding::new(Protection::AtRisk, "is unsent", "unsent").and("cause").transient(true),
        ]);
        assert!(verdict.protection == Protection::AtRisk && verdict.lasting_protection == Protection::Degraded);
        assert_eq!(verdict.summary, "is unsent");
        assert_eq!(verdict.details, ["unsent", "cause", "short", "remark"]);
    }
}
