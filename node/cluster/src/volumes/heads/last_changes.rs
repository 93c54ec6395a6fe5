//! A fenced owner's last task: getting a fork that can be read to the peers.

use std::sync::Arc;

use anyhow::Result;
use p2pfs_fs::{PackId, PackState};
use p2pfs_proto::head::Head;

use super::role::StoredRole;
use crate::ledger::contracts::{ContractState, Pack, distinct};
use crate::report::status::Protection;
use crate::text;
use crate::volumes::LocalVolume;
use crate::volumes::status::finding::Finding;
use crate::volumes::status::redundancy::Redundancy;

impl LocalVolume {
    /// Whether peers have been seen to have all that was written here.
    pub(crate) fn has_sent_all(&self) -> bool {
        let published = self.published();
        let is_delivered = |head: &Head| published.fork_sent || !(head.fork || self.is_former_writer());
        self.is_safe() && published.head.as_deref().is_some_and(is_delivered)
    }

    /// Whether a fork still has to be sent. Once it is complete the new owner may delete it, so it must not be sent
    /// again.
    pub(crate) fn is_sending_fork(&self) -> bool {
        matches!(self.published().role, StoredRole::Fenced(_)) && !self.lease().deleted && !self.has_sent_all()
    }

    /// Whether the peers can rebuild a pack only with the new owner's own fragments. That owner does not count them, so
    /// the copy here is the only spare one until it has repaired the pack.
    pub(crate) fn depends_on_new_owner(&self, pack: &Pack) -> bool {
        let owner = self.lease().epoch.owner;
        if owner == self.group.id || self.published().role == StoredRole::Writer {
            return false;
        }
        let counted = self.maintainer.estimates().counted(pack, ContractState::Stored);
        let others = counted.iter().filter(|holding| holding.holder != owner);
        distinct(others.map(|holding| holding.index)) < pack.code.data
            && distinct(counted.iter().map(|holding| holding.index)) >= pack.code.data
    }

    /// Stores again what the fork needs and the new owner has collected, and notes when nothing is left to do.
    pub(crate) fn send_fork(self: &Arc<Self>) -> Result<()> {
        let maintainer = &self.maintainer;
        self.group.runtime.block_on(maintainer.survey_all(false));
        self.heal();
        let delivered = |generation| self.is_safe() && !self.head_holders(generation).is_empty();
        if self.head().is_some_and(|head| delivered(head.origin.generation)) {
            // What is still lost now is not in the cache either.
            let settled =
                |&pack: &PackId| maintainer.reader.can_rebuild(pack) || maintainer.state(pack) == PackState::Lost;
            if self.volume.live_packs()?.iter().all(settled) {
                self.publish(|published| published.fork_sent = true)?;
            }
        }
        Ok(())
    }

    /// How far a fenced owner has got with handing over its last changes.
    pub(crate) fn fork_finding(&self, redundancy: &Redundancy) -> Option<Finding> {
        let (published, name) = (self.published(), &self.name);
        let StoredRole::Fenced(_) = published.role else { return None };
        if !self.has_sent_all() {
            let phrase = "is read-only, and its last changes may be only on this machine";
            let finding = Finding::new(Protection::AtRisk, phrase, "its last changes may be only on this machine");
            return Some(finding.and(self.absences().unwrap_or("they are on the way to peers".into())));
        }
        let (owner, lost) = (published.lease.epoch.owner, text::size(redundancy.lost.bytes));
        let has_owner = self.group.members.contains(owner) && !self.group.presence.is_presumed_gone(owner);
        // While the volume has an owner, what the peers no longer have is most likely what that owner has deleted.
        if redundancy.lost.packs > 0 && !has_owner {
            let detail = format!("its owner is gone, and the peers cannot rebuild {lost} of this copy");
            let finding = Finding::new(Protection::AtRisk, format!("may have the only copy of {lost}"), detail);
            return Some(finding.and("copy its files elsewhere before you delete or rebuild it"));
        }
        if !has_owner {
            let detail = "the machine that took it over is gone, so nobody collects it or takes its snapshots";
            let next = format!("`p2pfs volume rebuild {name}` takes it over here");
            return Some(Finding::new(Protection::Degraded, "has no owner", detail).and(next));
        }
        let handed_over = match published.head.as_ref().filter(|head| head.fork) {
            Some(fork) => format!("the owner gets whatever only this copy had as .snapshots/{}", self.fork_name(fork)),
            None => "the owner has all that was written here".into(),
        };
        let mut depends = self.maintainer.ledger.by_shape(|pack| self.depends_on_new_owner(pack));
        let next = match redundancy.live.iter().any(|&pack| depends(pack) == Some(true)) {
            true => {
                let owner = self.group.members.name(owner);
                format!("some of it depends on the disk of {owner}, so keep this copy until the volume is safe there")
            }
            false => format!(
                "`p2pfs volume rebuild {name}` takes it over here, and `p2pfs volume delete {name}` drops this copy"
            ),
        };
        let finding = match redundancy.lost.packs {
            0 => Finding::new(Protection::Protected, "is read-only here, and its changes are on peers", handed_over),
            _ => Finding::new(Protection::Protected, "is an old, read-only copy; ask its owner", handed_over)
                .and(format!("the peers no longer have {lost} of this copy, which its owner has probably deleted")),
        };
        Some(finding.and(next))
    }
}
