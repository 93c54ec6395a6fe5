//! Collecting in a shared volume, where a writer that is away may have built on any chunk that it knew.
//!
//! The owner **announces** its condemned packs in its tree. A writer that does not need one **releases** it in its own
//! tree, and from then on stores afresh any chunk of it that it comes to need. The owner buries a pack only once it has
//! merged a head from every writer that releases it.

use std::collections::{BTreeMap, BTreeSet};

use super::collect::{Collector, PackUse};
use crate::base::record::Record;
use crate::base::{Error, Ino, PackId, PackKind, PackState, Result};
use crate::db::layout::{self, Key, Part};
use crate::db::{ChunkRow, LastMerged, Live, PackRow, Release, Summary, Token, View, pending};

/// Every merge reads the list, so further packs wait their turn.
const MAX_ANNOUNCED: usize = 16_384;

/// What a writer has said of a condemned pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// No head of the writer's that is merged here knows that it is condemned.
    Awaited,
    Needed,
    Released,
}

fn listed<T: Record>(view: &View<'_>, part: Part) -> Result<BTreeMap<PackId, T>> {
    let rows = view.page::<T>(&layout::row(Ino::CATALOGUE, part, &[]), &[], usize::MAX)?;
    rows.into_iter().map(|(key, value)| Ok((PackId(layout::tail(&key)?), value))).collect()
}

impl Collector {
    /// Makes the owner's tree list the condemned packs, apart from those that a merge has made it need again.
    pub fn announce_condemned(&self) -> Result<()> {
        let mut txn = self.store.change()?;
        let (mut stale, mut new) = (listed::<Token>(&txn.view(), Part::Condemned)?, Vec::new());
        let mut room = MAX_ANNOUNCED;
        for (pack, _) in self.condemned()? {
            if txn.view().bytes(&layout::live(pack))?.is_some() {
                txn.delete(&layout::condemned(pack));
            } else if stale.remove(&pack).is_some() {
                room = room.saturating_sub(1);
            } else {
                new.push((txn.view().get::<Summary>(&layout::summary(pack))?.map(|it| it.bytes), pack));
            }
        }
        new.sort_unstable();
        for (_, pack) in new.into_iter().rev().take(room) {
            txn.put_row(&layout::announced(pack), &Token(rand::random()));
        }
        stale.into_keys().for_each(|pack| txn.delete_row(&layout::announced(pack)));
        // An owner may have been a writer before.
        let released = listed::<Release>(&txn.view(), Part::Released)?;
        released.into_keys().for_each(|it| txn.delete_row(&layout::released(it)));
        txn.commit()
    }

    /// Each condemned pack, with what this machine has said of it.
    pub fn answers_of(&self, machine: &[u8]) -> Result<Vec<(PackUse, Answer)>> {
        let db = self.store.handle()?;
        let view = db.snapshot();
        let answers = view.get::<LastMerged>(&layout::merged(machine))?.map(|last| last.answers).unwrap_or_default();
        let answers: BTreeMap<_, _> =
            answers.into_iter().map(|(pack, token, released)| (pack, (token, released))).collect();
        let answer = |(pack, _)| {
            let token = view.get::<Token>(&layout::announced(pack))?;
            let answer = match answers.get(&pack).filter(|(answered, _)| Some(*answered) == token) {
                Some((_, true)) => Answer::Released,
                Some((_, false)) => Answer::Needed,
                None => Answer::Awaited,
            };
            let summary = view.get::<Summary>(&layout::summary(pack))?;
            let (kind, bytes) = summary.map_or((PackKind::Data, 0), |it| (it.kind, it.bytes));
            Ok((PackUse { pack, kind, bytes, live_bytes: 0 }, answer))
        };
        self.condemned()?.into_iter().map(answer).collect()
    }

    /// Releases the announced packs that this writer does not need, and returns those that it does. It does not turn to
    /// copies in `outdated` packs for that.
    pub fn release_announced(&self, machine: &[u8], outdated: impl FnOnce() -> Vec<PackId>) -> Result<Vec<PackUse>> {
        let lists = |view: &View<'_>| {
            Ok::<_, Error>((listed::<Token>(view, Part::Condemned)?, listed::<Release>(view, Part::Released)?))
        };
        let (announced, released) = lists(&self.store.handle()?.live())?;
        if announced.is_empty() && released.is_empty() {
            return Ok(Vec::new());
        }
        let outdated = outdated();
        // Only a merge changes the announcements, and it takes this lock.
        let _packing = self.packer.lock();
        self.ensure_counts_are_complete()?;
        let (announced, mut released) = lists(&self.store.handle()?.live())?;
        let unwanted = announced.keys().copied().chain(outdated).collect();
        announced.keys().try_for_each(|&pack| self.prefer_other_copies(pack, &unwanted))?;
        let (mut txn, mut needed) = (self.store.txn()?, Vec::new());
        self.store.ensure_writable()?;
        for (pack, token) in announced {
            let release = Release { token, machine: machine.into() };
            if released.remove(&pack).as_ref() == Some(&release) || pending(&txn.view(), pack)?.is_some() {
                continue;
            }
            let used = txn.view().get(&layout::live(pack))?.zip(txn.view().get(&layout::summary(pack))?);
            match used {
                Some((Live(live_bytes), Summary { kind, bytes, .. })) => {
                    needed.push(PackUse { pack, kind, bytes, live_bytes })
                }
                None => txn.put_row(&layout::released(pack), &release),
            }
        }
        released.into_keys().for_each(|pack| txn.delete_row(&layout::released(pack)));
        txn.commit().map(|()| needed)
    }

    /// The announcements, and those releases that are also true of the trees that are held. A head that lacks the latest
    /// changes may carry these. Each is the pack, and the key and the value of its row.
    pub fn rows_for_held_head(&self) -> Result<Vec<(PackId, Key, Vec<u8>)>> {
        let _packing = self.packer.lock();
        self.ensure_counts_are_complete()?;
        let db = self.store.handle()?;
        let (view, mut rows) = (db.snapshot(), Vec::new());
        let announced = listed::<Token>(&view, Part::Condemned)?;
        let unwanted = announced.keys().copied().collect();
        for (pack, release) in listed::<Release>(&view, Part::Released)? {
            if self.can_do_without(&view, pack, &unwanted)? {
                rows.push((pack, layout::released(pack), release.encode()));
            }
        }
        rows.extend(announced.into_iter().map(|(pack, token)| (pack, layout::announced(pack), token.encode())));
        Ok(rows)
    }

    /// Whether every needed chunk of a pack is in another that is placed and stays. A copy that waits for its upload
    /// does not count, since the head goes out without it.
    fn can_do_without(&self, view: &View<'_>, pack: PackId, unwanted: &BTreeSet<PackId>) -> Result<bool> {
        let mut verdicts = BTreeMap::new();
        for chunk in view.get::<PackRow>(&layout::pack(pack))?.into_iter().flat_map(|row| row.contents.chunks) {
            let Some(row) = view.get::<ChunkRow>(&layout::chunk(chunk.id))?.filter(ChunkRow::is_needed) else {
                continue;
            };
            let stays = |other| {
                other != pack && pending(view, other).is_ok_and(|it| it.is_none()) && self.is_kept(other, unwanted)
            };
            if !row.locations().any(|at| *verdicts.entry(at.pack).or_insert_with(|| stays(at.pack))) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_kept(&self, pack: PackId, unwanted: &BTreeSet<PackId>) -> bool {
        !unwanted.contains(&pack) && self.peers.state(pack) >= PackState::Placed
    }

    /// Counts on other packs for as many of these packs' chunks as they have.
    pub fn avoid(&self, packs: &[PackId]) -> Result<()> {
        let _packing = self.packer.lock();
        let announced = listed::<Token>(&self.store.handle()?.live(), Part::Condemned)?;
        let unwanted = announced.keys().chain(packs).copied().collect();
        packs.iter().try_for_each(|&pack| self.prefer_other_copies(pack, &unwanted))
    }

    /// Where two packs have a chunk, the owner and a writer may each count on a different one. The owner's choice wins.
    fn prefer_other_copies(&self, pack: PackId, unwanted: &BTreeSet<PackId>) -> Result<()> {
        let mut txn = self.store.txn()?;
        if txn.view().bytes(&layout::live(pack))?.is_none() || pending(&txn.view(), pack)?.is_some() {
            return Ok(());
        }
        let chunks = txn.view().get::<PackRow>(&layout::pack(pack))?.map(|row| row.contents.chunks);
        let mut verdicts = BTreeMap::new();
        for chunk in chunks.into_iter().flatten() {
            let Some(row) = txn.chunk(chunk.id)?.as_mut().filter(|row| row.is_in(pack)) else { continue };
            let mut is_kept = |other| *verdicts.entry(other).or_insert_with(|| self.is_kept(other, unwanted));
            if let Some(place) = row.spares.iter().rposition(|spare| is_kept(spare.pack)) {
                let better = row.spares.remove(place);
                row.unpack();
                row.location = Some(better);
            }
        }
        txn.commit()
    }
}
