//! Collecting a shared volume: the owner asks every writer before it buries a pack, and the writers answer.
//!
//! The question and the answers travel in the trees. `fs/src/packs/release.rs` has the rules.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use p2pfs_fs::{Answer, PackId, PackKind, PackUse};
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::sharing::Access;
use tokio::time::Instant;

use super::Collector;
use crate::text;
use crate::volumes::LocalVolume;

/// A round of collection makes every writer commit, which leaves a little garbage of its own. So unless file data can
/// go, the background waits for this many packs for each writer, or for this many bytes.
const PACKS_FOR_EACH_WRITER: usize = 16;
const BYTES_WORTH_A_ROUND: u64 = 8 << 20;
/// The owner may still be about to copy the same data, so a writer copies only this many packs of it in a round.
const RECODED_PER_ROUND: usize = 4;
/// How long `gc` waits for a writer that is on, and for one that still has a deleted file open.
const ANSWER_TIME: Duration = Duration::from_secs(30);
const CLOSING_TIME: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(100);

/// Whether an answer keeps space from coming back. The metadata that a writer needs is that of its own tree.
fn holds_up((used, answer): &(PackUse, Answer)) -> bool {
    *answer == Answer::Awaited || (*answer == Answer::Needed && used.kind == PackKind::Data)
}

impl LocalVolume {
    /// The machines whose answers the owner needs. One that is leaving gives none, until its last head is merged.
    pub(crate) fn asked_writers(&self) -> Vec<NodeId> {
        let lease = self.lease();
        let asked = lease
            .participants()
            .filter(|it| it.access == Access::Leaving || (it.access != Access::Read && it.node != self.group.id));
        asked.map(|it| it.node).collect()
    }

    /// Whether another writer made a pack, and all that it had written by this generation is merged here or never will be.
    pub(crate) fn has_merged_past(&self, header: &PackHeader, generation: u64) -> bool {
        let maker = header.epoch.owner;
        let last = self.volume.last_merged(&maker.0).ok().flatten();
        last.is_some_and(|(_, merged)| merged >= generation)
            || (header.grant.is_some() && self.lease().access_of(maker).is_none())
    }

    pub(super) fn is_worth_condemning(&self, packs: &[PackUse], unneeded: &[PackId]) -> bool {
        let (unneeded, writers): (HashSet<_>, _) = (unneeded.iter().collect(), self.lease().writers().len());
        let mut packs = packs.iter().filter(|used| unneeded.contains(&used.pack));
        unneeded.len() >= PACKS_FOR_EACH_WRITER * writers
            || packs.clone().map(|used| used.bytes).sum::<u64>() >= BYTES_WORTH_A_ROUND
            || packs.any(|used| used.kind == PackKind::Data)
    }

    pub(crate) fn condemn(&self, packs: &[PackId]) -> Result<usize> {
        let count = self.volume.condemn(packs)?;
        self.announce_condemned().map(|()| count)
    }

    pub(crate) fn announce_condemned(&self) -> Result<()> {
        Ok(if self.volume.is_shared() { self.volume.announce_condemned() } else { Ok(()) }?)
    }

    /// The condemned packs that no writer needs, each with the first generation whose commit does not.
    pub(crate) fn released_by_writers(&self) -> Result<Vec<(PackId, u64)>> {
        let mut condemned = self.volume.condemned()?;
        for writer in self.asked_writers() {
            let answers = self.volume.answers_of(&writer.0)?.into_iter();
            let released: HashSet<_> =
                answers.filter(|(_, answer)| *answer == Answer::Released).map(|(used, _)| used.pack).collect();
            condemned.retain(|(pack, _)| released.contains(pack));
        }
        Ok(condemned)
    }

    /// The bytes that cannot be collected because of this writer.
    pub(crate) fn bytes_held_up_by(&self, writer: NodeId) -> Result<u64> {
        let answers = if self.is_owner() && self.asked_writers().contains(&writer) {
            self.volume.answers_of(&writer.0)?
        } else {
            Vec::new()
        };
        Ok(answers.into_iter().filter(holds_up).map(|(used, _)| used.bytes).sum())
    }

    /// Waits for the answers of the writers that are on.
    pub(crate) fn await_writers(&self, tick: impl Fn() -> Result<()>) -> Result<()> {
        let started = Instant::now();
        let is_awaited =
            |it: &(PackUse, Answer)| holds_up(it) && (it.1 == Answer::Awaited || started.elapsed() < CLOSING_TIME);
        for writer in self.asked_writers().into_iter().filter(|&writer| self.lease().lists_writer(writer)) {
            while self.group.presence.is_online(writer)
                && started.elapsed() < ANSWER_TIME
                && self.volume.answers_of(&writer.0)?.iter().any(is_awaited)
            {
                tick()?;
                self.group.runtime.block_on(async { tokio::time::sleep(POLL).await });
            }
        }
        Ok(())
    }

    pub(super) fn ensure_writers_have_answered(&self) -> Result<()> {
        let held = self.describe_held_up(0)?;
        ensure!(held.is_empty(), "{}", held.join("; "));
        Ok(())
    }

    /// Names each writer that holds up more than `least` bytes.
    pub(crate) fn describe_held_up(&self, least: u64) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for writer in self.asked_writers() {
            let (bytes, name) = (self.bytes_held_up_by(writer)?, self.group.members.name(writer));
            let awaited = match self.lease().access_of(writer) {
                Some(Access::Leaving) => "the holders that are off have heard who writes it now".into(),
                _ => format!(
                    "{name} has caught up and closed any deleted files (`p2pfs volume unshare {} {name}` gives up on it)",
                    self.name
                ),
            };
            lines.extend((bytes > least).then(|| format!("{} stays on the peers until {awaited}", text::size(bytes))));
        }
        Ok(lines)
    }

    /// The owner replaces the packs whose code no longer suits the group. A writer turns to those copies, and replaces
    /// the packs that only its own tree needs.
    pub(super) fn recode_own_tree(&self, collector: &mut Collector) -> Result<()> {
        let (mut outdated, metadata) = (self.outdated_packs(PackKind::Data), self.outdated_packs(PackKind::Metadata));
        for pack in metadata.into_iter().filter(|&pack| self.volume.is_live(pack) == Ok(true)) {
            self.volume.compact(pack)?;
        }
        self.volume.avoid_packs(&outdated)?;
        // The owner has had a round to copy these. It may not need them, as when this writer has cut a file differently.
        let earlier = std::mem::replace(&mut collector.outdated, outdated.iter().copied().collect());
        outdated.retain(|pack| earlier.contains(pack) && self.volume.is_live(*pack) == Ok(true));
        Ok(outdated.into_iter().take(RECODED_PER_ROUND).try_for_each(|pack| self.volume.compact(pack))?)
    }

    /// Takes in the packs of file data that a writer sent without ever naming them, such as before it lost its disk.
    /// Each writer is then asked about them like any others. A former writer's stay for as long as it is a member.
    pub(crate) fn index_abandoned_packs(&self, collector: &mut Collector) -> Result<()> {
        let (ledger, lease, mut cut_short) = (&self.maintainer.ledger, self.lease(), Vec::new());
        for header in ledger.headers().filter(|header| header.grant.is_some()) {
            let (pack, maker) = (header.pack, header.epoch.owner);
            let is_out = !self.group.members.contains(maker) && lease.access_of(maker).is_none();
            let can_answer = lease.lists_writer(maker) || maker == self.group.id;
            if header.kind != PackKind::Data || self.volume.knows_pack(pack)? {
                continue;
            } else if (is_out || can_answer) && self.maintainer.reader.can_rebuild(pack) {
                self.volume.index_data_pack(pack, header.len)?;
            } else if is_out && self.was_cut_short(&header)? {
                cut_short.push(pack);
            }
        }
        self.delete_on_peers(&cut_short, collector)
    }

    /// Answers the owner, and keeps this writer's own metadata compact. Returns whether it still needs file data that
    /// the owner wants to collect.
    pub(crate) fn collect_as_writer(&self) -> Result<bool> {
        self.volume.reclaim()?;
        self.volume.count_merged_snapshots()?;
        let (ledger, before) = (&self.maintainer.ledger, self.volume.backlog().generation);
        for pack in self.volume.known_packs()? {
            let is_gone = ledger.pack(pack).map_or_else(|| ledger.is_buried(pack), |pack| pack.holdings.is_empty());
            if is_gone && !self.volume.is_pending(pack)? {
                self.volume.forget_pack(pack, u64::MAX)?;
            }
        }
        self.volume.clear_buried(&self.volume.buried()?.into_iter().map(|(pack, _)| pack).collect::<Vec<_>>())?;
        let needed = self.volume.release_announced(&self.group.id.0, || self.outdated_packs(PackKind::Data))?;
        if self.volume.backlog().generation != before {
            self.maintainer.hurry();
        }
        let (data, metadata): (Vec<_>, Vec<_>) = needed.into_iter().partition(|used| used.kind == PackKind::Data);
        self.worth_compacting((&metadata, &[]), false, false)
            .iter()
            .try_for_each(|used| self.volume.compact(used.pack))?;
        Ok(!data.is_empty())
    }
}
