//! A fenced owner's last task: getting a fork that can be read to the peers.

use std::sync::Arc;

use anyhow::Result;
use p2pfs_fs::{PackId, PackState};

use super::Owned;
use super::finding::Finding;
use super::publish::Part;
use crate::control::protocol::Protection;

impl Owned {
    /// Whether peers have been seen to have all that was written here.
    pub(super) fn has_sent_all(&self) -> bool {
        let published = self.published();
        self.is_safe() && published.head.as_ref().is_some_and(|head| !head.fork || published.parted)
    }

    /// Whether there is a fork to see to. Once it is whole, the new owner may delete it, and it must not come back.
    pub(super) fn is_parting(&self) -> bool {
        matches!(self.published().part, Part::Fenced(_)) && !self.lease().deleted && !self.has_sent_all()
    }

    /// Stores again what the fork needs and the new owner has collected, and notes when nothing is left to do.
    pub(super) fn part(self: &Arc<Self>) -> Result<()> {
        let keeper = &self.keeper;
        keeper.node.runtime.block_on(keeper.survey_all(false));
        self.heal();
        let delivered = |generation| self.is_safe() && !self.head_keepers(generation).is_empty();
        if self.head().is_some_and(|head| delivered(head.origin.generation)) {
            // What is still lost now is not in the cache either.
            let settled = |&pack: &PackId| keeper.can_rebuild(pack) || keeper.state(pack) == PackState::Lost;
            if self.volume.live_packs()?.iter().all(settled) {
                self.publish(|published| published.parted = true)?;
            }
        }
        Ok(())
    }

    /// How far a fenced owner has got with handing over its last changes.
    pub(super) fn parting(&self) -> Option<Finding> {
        let (published, name) = (self.published(), &self.name);
        let Part::Fenced(_) = published.part else { return None };
        if !self.has_sent_all() {
            let phrase = "is read-only, and its last changes may be only on this machine";
            let finding = Finding::new(Protection::AtRisk, phrase, "its last changes may be only on this machine");
            return Some(finding.and(self.absences().unwrap_or("they are on the way to peers".into())));
        }
        let handed_over = match published.head.as_ref().filter(|head| head.fork) {
            Some(fork) => format!("the owner gets whatever only this copy had as .snapshots/{}", self.fork_name(fork)),
            None => "the owner has all that was written here".into(),
        };
        let next = format!(
            "`p2pfs volume rebuild {name}` takes it over here, and `p2pfs volume delete {name}` drops this copy"
        );
        Some(
            Finding::new(Protection::Protected, "is read-only here, and its changes are on peers", handed_over)
                .and(next),
        )
    }
}
