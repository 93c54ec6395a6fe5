//! The erasure code that a volume's new packs get.

use std::collections::HashMap;

use p2pfs_fs::PackKind;
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::Code;

use crate::volumes::LocalVolume;

/// With fewer peers online than this, the code is chosen as if this many were: whole copies, of which any two may be
/// lost.
const FEW_PEERS: usize = 3;

/// Whether a pack that is stuck with the `old` code may fit with the `new`: on fewer peers, or in shorter fragments.
pub(crate) fn is_easier_to_place(new: Code, old: Code) -> bool {
    new.placed_at() < old.placed_at() || new.data > old.data
}

impl LocalVolume {
    /// The code for a full pack of file data made now.
    pub fn code(&self) -> Option<Code> {
        self.code_for(PackKind::Data, PACK_SIZE)
    }

    /// The code for a pack of this length. It suits the peers that are online and have room, so that it is safe at
    /// once.
    pub fn code_for(&self, kind: PackKind, len: usize) -> Option<Code> {
        let of_kind = |code: Code| if kind == PackKind::Metadata { code.for_metadata() } else { code };
        let (living, mut fragment_len) = (self.group.living_peers().len(), 0);
        // Fewer peers mean a smaller k, and so longer fragments, for which yet fewer may have room.
        loop {
            let roomy = living.saturating_sub(self.group.full_peers(fragment_len).len());
            let peers = self.maintainer.candidates(fragment_len).len().max(roomy.min(FEW_PEERS));
            match self.code_among(peers).map(of_kind) {
                Some(code) if len.div_ceil(code.data) > fragment_len => fragment_len = len.div_ceil(code.data),
                Some(code) => return Some(code),
                None => return self.group_code().map(of_kind),
            }
        }
    }

    /// The code for the peers that are online, whether they have room or not.
    pub(crate) fn group_code(&self) -> Option<Code> {
        let living = self.group.living_peers();
        let on = living.iter().filter(|&&peer| self.maintainer.is_surveyed(peer)).count();
        self.code_among(on.max(living.len().min(FEW_PEERS)))
    }

    pub(crate) fn code_among(&self, peers: usize) -> Option<Code> {
        let choose = || self.maintainer.planner(peers).choose();
        self.fixed_code
            .or_else(|| self.room.codes.with(HashMap::new, |known| *known.entry(peers).or_insert_with(choose)))
    }

    /// Tells whether packs with some code should be coded again, because no topping up makes them safe enough.
    pub(crate) fn thin_codes(&self) -> impl FnMut(Code) -> bool {
        let planner = self.maintainer.plans().planner;
        // While peers are offline, new packs get a smaller k than the group calls for, and old ones can wait.
        let new = planner.choose().filter(|new| self.code().is_some_and(|now| now.data == new.data));
        let mut known = HashMap::new();
        move |old| new.is_some_and(|new| *known.entry(old).or_insert_with(|| planner.is_too_thin(old, new)))
    }
}
