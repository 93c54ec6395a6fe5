//! What `status` says about a shared volume: conflicts, merges that wait, and writers that hold up collection.

use anyhow::Result;

use super::finding::Finding;
use crate::report::status::Protection;
use crate::text;
use crate::volumes::LocalVolume;

/// Less than this is not worth a line.
const NOTABLE_BYTES: u64 = 1 << 20;

impl LocalVolume {
    pub(super) fn findings_about_sharing(&self) -> Result<Vec<Finding>> {
        if !self.is_shared() {
            return Ok(Vec::new());
        }
        let conflicts = Some(self.volume.count_conflicts()?).filter(|&count| count > 0).map(|count| {
            format!(
                "both sides of {} are kept; `p2pfs conflicts {}` lists the copies",
                text::count(count, "conflict"),
                self.name
            )
        });
        let remount = self
            .volume
            .needs_remount()
            .then(|| "unmount it and mount it again, or other writers' changes cannot be merged here".into());
        let remarks = conflicts.into_iter().chain(remount).chain(self.describe_waiting_merges());
        let remarks = remarks.chain(self.describe_departures()).chain(self.describe_held_up(NOTABLE_BYTES)?);
        Ok(remarks.map(Finding::remark).collect())
    }

    /// The owner no longer keeps anything for a former writer or reader.
    pub(super) fn end_of_sharing(&self) -> Option<Finding> {
        let name = &self.name;
        let next = format!(
            "`p2pfs volume delete {name}` drops this copy, and `p2pfs volume accept {name}` goes on with it once it is shared again"
        );
        if self.is_former_writer() && !self.has_sent_all() {
            let phrase = "is read-only, and its last changes are only on this machine";
            let finding = Finding::new(
                Protection::AtRisk,
                phrase,
                "its last changes are only on this machine, so copy them elsewhere",
            );
            return Some(finding.and(next));
        }
        let finding = Finding::new(
            Protection::Protected,
            "is an old, read-only copy; ask its owner",
            "this copy gets no more changes, and what is not cached may go from the peers",
        );
        (self.is_former_writer() || self.is_former_reader()).then(|| finding.and(next))
    }
}
