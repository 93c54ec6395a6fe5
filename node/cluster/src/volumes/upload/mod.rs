//! Getting changes to the peers: commit, pack, place, and then sign a head.
//!
//! The next commit starts only when the last is placed. So a slow uplink makes commits rarer and not a queue of them,
//! and what is overwritten in the meantime is never sent.

pub mod code;
pub mod lost;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result};
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_fs::{PackState, Pending};
use p2pfs_policy::Code;
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::fragment::WholePack;
use p2pfs_proto::head::Epoch;
use p2pfs_proto::identity::Signed;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::code::is_easier_to_place;
use super::LocalVolume;
use crate::env::blocking;
use crate::jobs::Job;
use crate::repair::maintainer::{Authority, Claim};
use crate::repair::place::Placing;

/// Each takes a pack's worth of memory, and its parity.
const UPLOADS_AT_ONCE: usize = 4;
/// The number of pending packs that are considered. Peers that are online at different times each get their fragments
/// of these.
const LOOKED_AT: usize = 4096;
/// The volume has no way to say that it has changed, so it is asked this often.
const POLL: Duration = Duration::from_millis(200);
/// How many times `commit.interval` uploads wait for a stream to end.
const YIELDED_INTERVALS: u32 = 2;
/// A pack's code is permanent, so while peers are coming online the pack waits this long for the rest.
const SETTLE: Duration = Duration::from_secs(2);
/// Long enough for a peer to restart.
const RECODE_AFTER: Duration = Duration::from_secs(20);

/// What the loop remembers between steps.
struct Progress {
    changed_since: Option<Instant>,
    /// Since when there has been something to send.
    busy_since: Instant,
    /// How many peers could take fragments, and since when.
    candidates: (usize, Instant),
    /// The length of the queue when full packs were last cut from it.
    packed_at: u64,
}

/// What a step found to do.
#[derive(Default)]
struct Work {
    commit: bool,
    pack_full: bool,
    uploads: Vec<(Claim, Pending)>,
    /// There is more that will be possible shortly.
    soon: bool,
}

impl LocalVolume {
    pub(crate) async fn keep_uploading(self: Arc<Self>, mut job: Job) {
        let mut changes = self.maintainer.changes.subscribe();
        let mut progress =
            Progress { changed_since: None, busy_since: Instant::now(), candidates: (0, Instant::now()), packed_at: 0 };
        let (mut uploads, mut packing) = (JoinSet::new(), JoinSet::new());
        while !self.is_retired() {
            let room = (UPLOADS_AT_ONCE - uploads.len(), packing.is_empty());
            let work = if self.volumes.healer.is_running(self.maintainer.id) {
                Ok(Work { soon: true, ..Work::default() })
            } else if self.is_idle() {
                progress.busy_since = Instant::now();
                self.maintainer.hurried.store(false, Ordering::Release);
                Ok(Work::default())
            } else if self.yields_to_stream(&progress) {
                progress.changed_since.get_or_insert_with(Instant::now);
                Ok(Work { soon: true, ..Work::default() })
            } else {
                tokio::task::block_in_place(|| self.step(&mut progress, room))
            };
            let mut failure = None;
            let work = work.unwrap_or_else(|error| {
                failure = Some(error);
                Work::default()
            });
            for (claim, pending) in work.uploads {
                uploads.spawn(self.clone().upload(claim, pending));
            }
            if work.commit || work.pack_full {
                let volume = self.volume.clone();
                packing.spawn_blocking(move || {
                    Ok(if work.commit { volume.commit().map(drop) } else { volume.pack_full() }?)
                });
            }
            let is_sending = !uploads.is_empty() || !packing.is_empty();
            self.maintainer.flowing.store(work.soon || is_sending, Ordering::Release);
            let event = async {
                tokio::select! {
                    Some(Ok(outcome)) = uploads.join_next() => outcome,
                    Some(Ok(outcome)) = packing.join_next() => outcome,
                    _ = changes.changed() => Ok(()),
                    () = tokio::time::sleep(POLL) => Ok(()),
                }
            };
            let finished: Result<()> = if is_sending { event.await } else { job.wait(event).await };
            let error = failure.or(finished.err()).map(|error| format!("{}: cannot upload: {error:#}", self.name));
            job.record(error.clone());
            if error.is_some() {
                self.maintainer.flowing.store(false, Ordering::Release);
                job.back_off().await;
            }
        }
        self.maintainer.flowing.store(false, Ordering::Release);
    }

    /// Whether every change is under a head. What collection is moving is safe where it was.
    pub(crate) fn is_safe(&self) -> bool {
        let backlog = self.volume.backlog();
        self.volume.is_follower() || (!backlog.buffered && self.published_generation() >= Some(backlog.generation))
    }

    /// Whether there is nothing to send.
    pub(crate) fn is_idle(&self) -> bool {
        let backlog = self.volume.backlog();
        match self.fenced() {
            Some(_) => self.is_safe() || self.lease().deleted || self.is_former_writer(),
            None => {
                backlog.unplaced_bytes == 0
                    && !backlog.uncommitted
                    && self.published_generation() >= Some(backlog.chores_generation)
            }
        }
    }

    /// A short burst of reading or writing has the cores to itself, unless the uploads are small or waited for.
    fn yields_to_stream(&self, progress: &Progress) -> bool {
        let group = self.group;
        progress.busy_since.elapsed() < group.settings().commit_interval * YIELDED_INTERVALS
            && self.volume.is_streaming()
            && self.volume.backlog().unplaced_bytes > PACK_SIZE as u64
            && !self.volumes.cache.is_tight()
            && !self.maintainer.hurried.load(Ordering::Acquire)
            && Arc::strong_count(&self.syncing) == 1
    }

    /// Decides what to start, given room for so many uploads and whether nothing is being packed.
    fn step(&self, progress: &mut Progress, (room, may_pack): (usize, bool)) -> Result<Work> {
        let (maintainer, mut work) = (&self.maintainer, Work::default());
        let on = maintainer.candidates(0).len();
        if on != progress.candidates.0 {
            progress.candidates.1 = Instant::now();
        }
        progress.candidates.0 = on;
        let settling = self.fixed_code.is_none()
            && on < self.group.living_peers().len().saturating_sub(self.group.full_peers(0).len())
            && progress.candidates.1.elapsed() < SETTLE;

        let pending = if room > 0 && on > 0 { self.volume.pending_packs(LOOKED_AT)? } else { Vec::new() };
        let mut candidates = std::collections::HashMap::new();
        // The job that frees space on full peers places its own packs.
        for pending in pending.into_iter().filter(|it| !(it.pack.may_use_reserve() && self.relieving.holds_head())) {
            let code_now = || self.code_for(pending.kind, pending.len as usize);
            let known = maintainer.ledger.pack(pending.pack).map(|pack| pack.code);
            let Some(code) = known.or_else(code_now) else { break };
            if maintainer.ledger.header(pending.pack).is_ok_and(|header| header.epoch.owner != self.group.id) {
                // Holders would refuse a pack that was begun under this node's former identity.
                self.volume.store_again(pending.pack)?;
                continue;
            }
            let len = (pending.len as usize).div_ceil(code.data);
            let vacant = maintainer.vacant(
                pending.pack,
                candidates.entry(len).or_insert_with(|| maintainer.candidates(len)),
                true,
            );
            if known.is_none() && settling {
                work.soon = true;
            } else if !vacant.is_empty() || maintainer.state(pending.pack) >= PackState::Placed {
                work.uploads.extend(maintainer.claim(pending.pack).map(|claim| (claim, pending)));
            } else if self.fixed_code.is_none()
                && let Some(now) = code_now().filter(|now| is_easier_to_place(*now, code))
                && maintainer.candidates((pending.len as usize).div_ceil(now.data)).len() >= now.placed_at()
            {
                // The peers that are online, or their room, no longer suit its code, and every later head would wait
                // for it.
                work.soon = true;
                let all_on = || {
                    self.group
                        .living_peers()
                        .into_iter()
                        .all(|peer| maintainer.is_surveyed(peer) && !self.group.presence.contact(peer).is_refusing())
                };
                if (progress.candidates.1.elapsed() > RECODE_AFTER || all_on())
                    && maintainer.claim(pending.pack).is_some()
                {
                    self.volume.store_again(pending.pack)?;
                }
            }
            if work.uploads.len() == room {
                break;
            }
        }
        // A commit that only deletes may need no new pack, and even a full peer takes a head.
        if !may_pack || (on == 0 && !self.witnesses().into_iter().any(|peer| maintainer.is_surveyed(peer))) {
            return Ok(work);
        }

        let last = self.volume.last_commit()?;
        if let Some((commit, true)) = last
            && self.published_generation() < Some(commit.generation)
            && !self.relieving.holds_head()
        {
            self.sign_head(commit)?;
        }
        let backlog = self.volume.backlog();
        if backlog.uncommitted && last.is_none_or(|(_, placed)| placed) {
            let waited = progress.changed_since.get_or_insert_with(Instant::now).elapsed();
            let hurried =
                maintainer.hurried.swap(false, Ordering::AcqRel) || self.head().is_none() || self.fenced().is_some();
            work.commit = hurried || waited >= self.group.settings().commit_interval;
            work.soon = true;
        }
        if work.commit && self.fenced().is_some() {
            // The new owner may have collected packs that the fork needs.
            self.heal();
        }
        if work.commit {
            progress.changed_since = None;
        }
        // Packs are cut only as uploads need them, since a chunk that is deleted while queued costs nothing.
        work.pack_full = work.uploads.len() < room
            && backlog.queued_bytes > PACK_SIZE as u64
            && std::mem::replace(&mut progress.packed_at, backlog.queued_bytes) != backlog.queued_bytes;
        Ok(work)
    }

    async fn upload(self: Arc<Self>, claim: Claim, pending: Pending) -> Result<()> {
        let (maintainer, pack) = (&self.maintainer, pending.pack);
        let missing = || {
            maintainer
                .ledger
                .pack(pack)
                .map(|known| known.code.fragments.saturating_sub(maintainer.estimates().of(&known).remaining))
        };
        let vacancy = |len| !maintainer.vacant(pack, &maintainer.candidates(len), true).is_empty();
        let prepared = match missing() {
            None => {
                let code = self.code_for(pending.kind, pending.len as usize).context("no peer offers space")?;
                let local = self.clone();
                Some(blocking(move || local.begin_pack(pending, code)).await?)
            }
            Some(0) => None,
            Some(_) => {
                let header = maintainer.ledger.header(pack)?;
                match vacancy(header.fragment_len()) {
                    true => Some(self.find_again(&header).await.map(|whole| (header, whole))),
                    false => None,
                }
            }
        };
        if let Some(Some((header, whole))) = &prepared {
            let authority = Authority::Owner(self.clone());
            maintainer
                .place(Placing { authority: &authority, header, whole, repair: false }, missing().unwrap_or(0))
                .await;
        }
        let (volume, placed) = (self.volume.clone(), maintainer.state(pack) >= PackState::Placed);
        if placed {
            blocking(move || volume.mark_placed(pack)).await?;
        } else if let Some(None) = prepared {
            tracing::warn!("{}: pack {pack} cannot be put together, so its chunks go into another", self.name);
            blocking(move || volume.store_again(pack)).await?;
        } else if claim.is_superseded() {
            // An old copy of a state directory may be sending a pack that has been placed and collected since.
            blocking(move || volume.store_again(pack)).await?;
        }
        drop(claim);
        if placed && missing() > Some(0) {
            maintainer.stir();
        }
        Ok(())
    }

    /// Puts a pack together for the first time, and fixes its code. `None` if the cache has lost part of it.
    pub(crate) fn begin_pack(
        &self,
        pending: Pending,
        code: Code,
    ) -> Result<Option<(Signed<PackHeader>, Arc<WholePack>)>> {
        let Some(bytes) = self.volume.assemble(pending.pack)? else { return Ok(None) };
        let whole = WholePack::new(bytes, code.data);
        let Pending { pack, kind, len, .. } = pending;
        let published = self.published();
        let (epoch, grant) = (Epoch { owner: self.group.id, ..published.epoch }, published.grant());
        let header = PackHeader { volume: self.maintainer.id, pack, epoch, kind, code, len, hash: whole.hash(), grant };
        let recorded = self.maintainer.ledger.begin_pack(self.key.sign(header.clone()))?;
        anyhow::ensure!(recorded.agrees_with(&header), "pack {pack} turned up on a peer meanwhile");
        Ok(Some((recorded, Arc::new(whole))))
    }

    async fn find_again(&self, header: &PackHeader) -> Option<Arc<WholePack>> {
        let deadline = Instant::now() + self.group.settings().transfer_timeout();
        match self.maintainer.assemble(header).await {
            None => self.maintainer.reader.download(header, deadline, false).await,
            whole => whole,
        }
    }
}
