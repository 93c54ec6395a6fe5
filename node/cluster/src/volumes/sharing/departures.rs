//! Seeing a former writer off: it stays in the lease until the last head that any holder took from it is merged.

use std::sync::Arc;

use anyhow::Result;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::sharing::Access;

use crate::volumes::LocalVolume;
use crate::volumes::gc::horizon::still_awaited;

impl LocalVolume {
    fn leaving_writers(&self) -> Vec<NodeId> {
        self.lease().participants().filter(|it| it.access == Access::Leaving).map(|it| it.node).collect()
    }

    /// The holders that may still have, or take, a head of this writer's that is not known here.
    fn unheard_witnesses(&self, writer: NodeId) -> Vec<NodeId> {
        let mut witnesses = self.witnesses();
        witnesses.retain(|&peer| peer != writer);
        let silent = witnesses.iter().copied().filter(|&peer| !self.has_latest_lease(peer)).collect();
        still_awaited(silent, witnesses.len(), |peer| self.group.presence.is_presumed_gone(peer))
    }

    pub(super) fn finish_departures(self: &Arc<Self>) -> Result<()> {
        for writer in self.leaving_writers().into_iter().filter(|&writer| self.unheard_witnesses(writer).is_empty()) {
            let is_merged = || self.unmerged_heads().iter().all(|head| head.epoch.owner != writer);
            let is_sent = || self.is_safe() && !self.newest_head_holders().is_empty();
            if !(is_merged() && is_sent()) {
                continue;
            }
            // A holder that has the lease takes no further head, so what it lists now is its last.
            let asked: Vec<_> =
                self.witnesses().into_iter().filter(|&peer| peer != writer && self.has_latest_lease(peer)).collect();
            let surveys = asked.iter().map(|&peer| self.maintainer.bring_up_to_date(peer, true, false));
            let heard = self.group.runtime.block_on(futures::future::join_all(surveys));
            let silent = asked.iter().zip(heard).filter(|(_, heard)| !heard).map(|(&peer, _)| peer).collect();
            let silent = still_awaited(silent, asked.len(), |peer| self.group.presence.is_presumed_gone(peer));
            if silent.is_empty() && is_merged() && is_sent() {
                self.change_access(&[(writer, None)], false)?;
            }
        }
        Ok(())
    }

    pub(crate) fn describe_departures(&self) -> Vec<String> {
        let describe = |writer| {
            let name = self.group.members.name(writer);
            match self.unheard_witnesses(writer) {
                silent if silent.is_empty() => format!("the last changes of {name} are being merged"),
                silent => format!(
                    "the last changes of {name} are merged once {} has been on",
                    self.group.members.names(silent)
                ),
            }
        };
        self.leaving_writers()
            .into_iter()
            .filter(|&writer| self.is_owner() && writer != self.group.id)
            .map(describe)
            .collect()
    }
}
