//! The erasure code that a volume's new packs get.

use p2pfs_fs::PackKind;
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::{Code, choose_code_across};

use super::Owned;

/// With fewer on than this, a code is chosen as if these were: whole copies, of which any two may be lost.
const FEW_PEERS: usize = 3;

impl Owned {
    /// The code for a pack of file data made now. It suits the peers that are on, so that the pack is safe at once.
    pub fn code(&self) -> Option<Code> {
        let node = self.keeper.node;
        self.fixed_code.or_else(|| {
            let (living, on) = (self.keeper.node.living_peers().len(), self.keeper.candidates(PACK_SIZE / 4).len());
            choose_code_across(
                &self.keeper.sites().census(),
                on.max(living.min(FEW_PEERS)),
                node.presence.group_availability(),
                node.settings().target,
            )
        })
    }

    pub fn code_for(&self, kind: PackKind) -> Option<Code> {
        self.code().map(|code| if kind == PackKind::Metadata { code.for_metadata() } else { code })
    }
}
