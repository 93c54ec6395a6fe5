//! Which packs to copy: those that are mostly unused, and those whose code no longer suits the group.

use p2pfs_fs::{PackKind, PackUse};
use p2pfs_policy::{Fill, choose_compaction, worth_recoding};

use crate::volumes::LocalVolume;

impl LocalVolume {
    /// The `inherited` packs of an earlier owner stay on the peers, so they are copied only if that makes them safer.
    pub(super) fn worth_compacting(
        &self,
        (packs, inherited): (&[PackUse], &[PackUse]),
        thorough: bool,
        recode: bool,
    ) -> Vec<PackUse> {
        let (maintainer, living) = (&self.maintainer, self.group.living_peers().len());
        if self.is_short_of_room() {
            // New packs would have less redundancy than these, so only the job that frees space copies any.
            return Vec::new();
        }
        let (mut chosen, total) = (Vec::new(), packs.iter().map(|used| used.live_bytes).sum());
        let mut is_too_thin = self.thin_codes();
        for kind in [PackKind::Data, PackKind::Metadata] {
            // A copy that cannot get all its fragments now would be a step back.
            let fits = |code: &p2pfs_policy::Code| {
                maintainer.candidates(p2pfs_fs::pack::PACK_SIZE.div_ceil(code.data)).len() >= code.fragments
            };
            let Some(code) = self.code_for(kind, p2pfs_fs::pack::PACK_SIZE).filter(fits) else { continue };
            let is_movable =
                |used: &&PackUse| used.kind == kind && used.live_bytes > 0 && maintainer.reader.can_rebuild(used.pack);
            let mut is_outdated = |used: &PackUse, frees_old: bool| {
                recode
                    && self.fixed_code.is_none()
                    && maintainer.ledger.pack(used.pack).is_some_and(|old| {
                        (frees_old && worth_recoding(old.code, code, living, total))
                            || maintainer.is_wider_than_group(used.pack, &old)
                            || is_too_thin(old.code)
                    })
            };
            let (mut outdated, rest): (Vec<&PackUse>, Vec<_>) =
                packs.iter().filter(is_movable).partition(|used| is_outdated(used, true));
            outdated.extend(inherited.iter().filter(is_movable).filter(|used| is_outdated(used, false)));
            let fills: Vec<_> = rest
                .into_iter()
                .map(|used| Fill { pack: *used, bytes: used.bytes, live_bytes: used.live_bytes })
                .collect();
            chosen.extend(choose_compaction(&fills, thorough));
            chosen.extend(outdated);
        }
        chosen
    }
}
