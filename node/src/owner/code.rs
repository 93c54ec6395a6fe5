//! The erasure code that a volume's new packs get.

use std::collections::HashMap;

use p2pfs_fs::PackKind;
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::Code;

use super::Owned;

/// With fewer on than this, a code is chosen as if these were: whole copies, of which any two may be lost.
const FEW_PEERS: usize = 3;

impl Owned {
    /// The code for a pack of file data made now. It suits the peers that are on, so that the pack is safe at once.
    pub fn code(&self) -> Option<Code> {
        self.fixed_code.or_else(|| {
            let (living, on) = (self.keeper.node.living_peers().len(), self.keeper.candidates(PACK_SIZE / 4).len());
            self.keeper.planner(on.max(living.min(FEW_PEERS))).choose()
        })
    }

    pub fn code_for(&self, kind: PackKind) -> Option<Code> {
        self.code().map(|code| if kind == PackKind::Metadata { code.for_metadata() } else { code })
    }

    /// Tells whether packs with some code should be coded again, because no topping up makes them safe enough.
    pub(super) fn thin_codes(&self) -> impl FnMut(Code) -> bool {
        let planner = self.keeper.plans().planner;
        // While peers are off, new packs get a smaller k than the group calls for, and old ones can wait.
        let new = planner.choose().filter(|new| self.code().is_some_and(|now| now.data == new.data));
        let mut known = HashMap::new();
        move |old| new.is_some_and(|new| *known.entry(old).or_insert_with(|| planner.is_too_thin(old, new)))
    }
}
