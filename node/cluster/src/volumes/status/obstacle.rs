//! What keeps a volume's changes from reaching the peers, in words that say what to do.

use p2pfs_fs::Pending;
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::Code;

use crate::ledger::contracts::{ContractState, Pack};
use crate::store::fragments::MAX_FRONT;
use crate::text;
use crate::volumes::LocalVolume;
use crate::volumes::upload::code::is_easier_to_place;

/// So many of the oldest pending packs are tried against the peers' room. The others' turn comes when those are placed.
const PENDING_TRIED: usize = 4;

impl LocalVolume {
    /// Which peers that could hold fragments are offline, full or lacking, and what to do about it.
    pub(crate) fn absences(&self) -> Option<String> {
        self.absences_for(0)
    }

    /// The same, where a peer also counts as full if it has no room for a fragment of this length.
    fn absences_for(&self, fragment_len: usize) -> Option<String> {
        let (group, members) = (self.group, &self.group.members);
        let mut peers = members.offering_space();
        peers.retain(|&peer| peer != group.id);
        let code = self.code();
        let size = (PACK_SIZE.div_ceil(code.map_or(1, |code| code.data)).max(fragment_len) + MAX_FRONT) as u64;
        let (on, off): (Vec<_>, Vec<_>) = peers.iter().partition(|&&peer| group.presence.is_online(peer));
        let mut full: Vec<_> = on.into_iter().filter(|&peer| group.presence.contact(peer).free < size).collect();
        let needed = code.map_or(1, |code| code.fragments);
        if peers.len() < needed {
            full.extend(members.peers().into_iter().filter(|peer| !peers.contains(peer)));
        }
        let mut causes = Vec::new();
        if !full.is_empty() {
            causes.push(format!(
                "full or offering no space: {} (raise `offer` or free disk space there)",
                members.names(full)
            ));
        }
        if !off.is_empty() {
            causes.push(format!("off: {} (switch on, or invite more peers)", members.names(off)));
        }
        if peers.len() < needed {
            let offering = text::count(peers.len(), "peer");
            causes
                .push(format!("the group has {offering} with space and needs {needed} (add more with `p2pfs invite`)"));
        }
        (!causes.is_empty()).then(|| causes.join("; "))
    }

    /// What keeps new data from being placed now, if anything does.
    pub(crate) fn obstacle(&self) -> Option<String> {
        let len = self.volume.backlog().unplaced_bytes.min(PACK_SIZE as u64) as usize;
        match self.code().is_some_and(|code| self.can_place(code, len, None)) {
            true => self.absences_for(self.stuck_fragment_len()?),
            false => self.absences(),
        }
    }

    /// The length of the fragments of a pending pack that too few peers can take, if there is one. Padding, or the
    /// smaller k of metadata, can make them longer than the bytes that wait suggest.
    pub(crate) fn stuck_fragment_len(&self) -> Option<usize> {
        let if_stuck = |pending: Pending| {
            let (len, begun) = (pending.len as usize, self.maintainer.ledger.pack(pending.pack));
            let now = self.code_for(pending.kind, len)?;
            let code = begun.as_ref().map_or(now, |pack| pack.code);
            // Uploads begin a pack again if another code would fit.
            let fits_another = is_easier_to_place(now, code) && self.can_place(now, len, None);
            (!self.can_place(code, len, begun.as_ref()) && !fits_another).then(|| len.div_ceil(code.data))
        };
        self.volume.pending_packs(PENDING_TRIED).ok()?.into_iter().find_map(if_stuck)
    }

    /// Whether enough peers are online with room for a pack of this length, or have their fragment of it already.
    fn can_place(&self, code: Code, len: usize, begun: Option<&Pack>) -> bool {
        let (presence, size) = (&self.group.presence, (len.div_ceil(code.data) + MAX_FRONT) as u64);
        let takes = |&peer: &_| {
            begun.and_then(|pack| pack.holding(peer)).is_some_and(|held| held.state < ContractState::Failed)
                || (presence.is_online(peer) && presence.contact(peer).free >= size)
        };
        self.group.living_peers().into_iter().filter(takes).count() >= code.placed_at()
    }
}
