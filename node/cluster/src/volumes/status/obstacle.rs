//! What keeps a volume's changes from reaching the peers, in words that say what to do.

use p2pfs_fs::pack::PACK_SIZE;

use crate::text;
use crate::volumes::LocalVolume;

impl LocalVolume {
    /// Which peers that could hold fragments are offline, full or lacking, and what to do about it.
    pub(crate) fn absences(&self) -> Option<String> {
        let (group, members) = (self.group, &self.group.members);
        let mut peers = members.offering_space();
        peers.retain(|&peer| peer != group.id);
        let code = self.code();
        let fragment_len = (PACK_SIZE / code.map_or(1, |code| code.data)) as u64;
        let (on, off): (Vec<_>, Vec<_>) = peers.iter().partition(|&&peer| group.presence.is_online(peer));
        let mut full: Vec<_> =
            on.into_iter().filter(|&peer| group.presence.contact(peer).free <= fragment_len).collect();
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
        let group = self.group;
        let len = self.volume.backlog().unplaced_bytes.min(PACK_SIZE as u64);
        let takes =
            |peer: &_, data| group.presence.is_online(*peer) && group.presence.contact(*peer).free > len / data as u64;
        let enough = self.code().is_some_and(|code| {
            self.group.living_peers().iter().filter(|peer| takes(peer, code.data)).count() >= code.placed_at()
        });
        if enough { None } else { self.absences() }
    }
}
