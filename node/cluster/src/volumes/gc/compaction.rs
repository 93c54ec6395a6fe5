//! Which packs to copy: those that are mostly unused, and those whose code no longer suits the group.

use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_fs::{PackId, PackKind, PackUse};
use p2pfs_policy::{Code, Fill, choose_compaction_within, worth_recoding};

use crate::volumes::LocalVolume;

impl LocalVolume {
    /// The `inherited` packs of an earlier owner stay on the peers, so they are copied only if that makes them safer.
    /// While room is short, only the job that frees space copies any packs.
    pub(super) fn worth_compacting(
        &self,
        (packs, inherited): (&[PackUse], &[PackUse]),
        thorough: bool,
        recode: bool,
    ) -> Vec<PackUse> {
        if self.is_short_of_room() {
            return Vec::new();
        }
        let (maintainer, living) = (&self.maintainer, self.group.living_peers().len());
        let (mut chosen, total) = (Vec::new(), packs.iter().map(|used| used.live_bytes).sum());
        let mut is_unsuited = self.unsuited_packs();
        for kind in [PackKind::Data, PackKind::Metadata] {
            let Some(code) = self.code_for_copies(kind) else { continue };
            let is_movable =
                |used: &&PackUse| used.kind == kind && used.live_bytes > 0 && maintainer.reader.can_rebuild(used.pack);
            let is_wasteful = |pack| {
                self.fixed_code.is_none()
                    && maintainer.ledger.pack(pack).is_some_and(|old| worth_recoding(old.code, code, living, total))
            };
            let (mut outdated, rest): (Vec<&PackUse>, Vec<_>) = packs
                .iter()
                .filter(is_movable)
                .partition(|used| recode && (is_wasteful(used.pack) || is_unsuited(used.pack)));
            outdated.extend(inherited.iter().filter(is_movable).filter(|used| recode && is_unsuited(used.pack)));
            let fills: Vec<_> = rest
                .into_iter()
                .map(|used| Fill { pack: *used, bytes: used.bytes, live_bytes: used.live_bytes })
                .collect();
            // `gc` ends after a few passes, whatever they achieve.
            chosen.extend(choose_compaction_within(
                &fills,
                thorough,
                if thorough { u64::MAX } else { self.most_queued() },
            ));
            chosen.extend(outdated);
        }
        chosen
    }

    /// The placed packs whose code no longer suits the group. Unused ones count too, so that no chunk turns to them.
    pub(super) fn outdated_packs(&self, kind: PackKind) -> Vec<PackId> {
        if self.is_short_of_room() || self.code_for_copies(kind).is_none() {
            return Vec::new();
        }
        let (mut packs, mut is_unsuited) =
            (self.maintainer.ledger.packs_where(|pack| pack.kind == kind), self.unsuited_packs());
        packs.retain(|&pack| {
            is_unsuited(pack)
                && self.volume.knows_pack(pack) == Ok(true)
                && self.volume.is_pending(pack) == Ok(false)
                && self.maintainer.reader.can_rebuild(pack)
        });
        packs
    }

    /// `None` while a copy could not get all its fragments, and would be a step back.
    fn code_for_copies(&self, kind: PackKind) -> Option<Code> {
        let fits = |code: &Code| self.maintainer.candidates(PACK_SIZE.div_ceil(code.data)).len() >= code.fragments;
        self.code_for(kind, PACK_SIZE).filter(fits)
    }

    /// Tells whether a pack would be safer with the code that new packs get.
    fn unsuited_packs(&self) -> impl FnMut(PackId) -> bool {
        let mut is_too_thin = self.thin_codes();
        move |pack| {
            let old = self.maintainer.ledger.pack(pack).filter(|_| self.fixed_code.is_none());
            old.is_some_and(|old| self.maintainer.is_wider_than_group(pack, &old) || is_too_thin(old.code))
        }
    }
}
