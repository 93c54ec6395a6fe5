//! Reading packs from their holders: a range for the filesystem, or the whole for a repair or a restore.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use p2pfs_fs::{Error, PackId};
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::fragment::{BLOCK, WholePack};
use p2pfs_proto::identity::NodeId;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::Reader;
use super::gather::Gathering;
use super::speeds::Speeds;
use super::stripes::Stripes;
use crate::env::blocking;
use crate::ledger::contracts::{ContractState, Holding, distinct};
use crate::{env, text};

const READS_OF_ONE_HOLDER: usize = 8;
const STRIPE_BLOCKS: u32 = 16;
/// A whole pack is read in stripes, about this many bytes of them at once.
const STRIPE_BYTES_AT_ONCE: usize = 8 << 20;
/// Bounds on how long a silent holder is waited for before others are asked.
const PATIENCE: Range<Duration> = Duration::from_millis(250)..Duration::from_secs(3);
/// A read this long is part of a stream, and fetches whole stripes. Shorter reads of the same pack do so too while it
/// lasts.
const LONG: usize = 512 << 10;
const PROBE_EVERY: Duration = Duration::from_millis(500);
/// The kernel retries a failed read twice, at once. These retries must not each wait for `read.timeout`.
const KERNEL_RETRY: Duration = Duration::from_millis(300);
const COMPLAIN_EVERY: Duration = Duration::from_secs(5);
/// The number of attempts with different sets of stewards' fragments, in case one of them is false.
const TRIES: usize = 8;

#[derive(Default)]
pub struct ReadState {
    turns: Mutex<HashMap<NodeId, Arc<Semaphore>>>,
    pub(super) stripes: Stripes,
    pub(super) speeds: Mutex<Speeds>,
    usual_time: Mutex<Duration>,
    failures: Mutex<HashMap<PackId, Instant>>,
    complaints: Mutex<HashMap<String, Instant>>,
    checking: tokio::sync::Mutex<()>,
}

impl ReadState {
    pub async fn turn(&self, holder: NodeId) -> Option<OwnedSemaphorePermit> {
        let turns =
            self.turns.lock().entry(holder).or_insert_with(|| Semaphore::new(READS_OF_ONE_HOLDER).into()).clone();
        turns.acquire_owned().await.ok()
    }

    pub fn note_time(&self, time: Duration) {
        let mut usual = self.usual_time.lock();
        // The estimate rises at once, because on a saturated link a hedged request only doubles the traffic.
        *usual = time.max((*usual * 7 + time) / 8);
    }

    fn are_waiting(&self) -> bool {
        self.complaints.lock().values().any(|made| made.elapsed() < 2 * COMPLAIN_EVERY)
    }

    pub(super) fn patience(&self) -> Duration {
        (*self.usual_time.lock() * 4).clamp(PATIENCE.start, PATIENCE.end)
    }
}

/// Each data fragment that `range` of the pack touches, with the range within that fragment.
fn parts(header: &PackHeader, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
    let len = header.fragment_len();
    (range.start / len..range.end.div_ceil(len))
        .map(move |index| (index, range.start.saturating_sub(index * len)..(range.end - index * len).min(len)))
}

fn stripes(bytes: Range<usize>) -> impl Iterator<Item = Range<u32>> {
    let end = bytes.end.div_ceil(BLOCK) as u32;
    ((bytes.start / BLOCK) as u32..end)
        .step_by(STRIPE_BLOCKS as usize)
        .map(move |first| first..end.min(first + STRIPE_BLOCKS))
}

impl Reader {
    /// Reads a range of a pack, waiting up to `read.timeout` for holders to come online.
    pub async fn read(self: &Arc<Self>, pack: PackId, range: Range<usize>) -> p2pfs_fs::Result<Vec<u8>> {
        let (timeout, started) = (self.group.settings().read_timeout, Instant::now());
        let retry = self.state.failures.lock().get(&pack).is_some_and(|failed| failed.elapsed() < KERNEL_RETRY);
        // A file manager opens one file after another, and must not wait for the same holders each time.
        let absent = self.absent(pack);
        let retry = retry
            || (!absent.is_empty()
                && absent.iter().all(|&peer| self.group.presence.contact(peer).awaited_in_vain)
                && !self.can_reach(pack, range.clone()));
        // These fractions leave time for the kernel's retries within the time-out.
        let deadline = started + if retry { (timeout / 20).min(KERNEL_RETRY / 2) } else { timeout * 3 / 4 };
        let (mut presence, mut ledger) = (self.group.presence.changes.subscribe(), self.changes.subscribe());
        loop {
            if let Some(bytes) = self.read_now(pack, range.clone(), deadline).await {
                return Ok(bytes);
            }
            let need = self.need(pack);
            self.complain(&need);
            if Instant::now() >= deadline || self.ledger.is_buried(pack) {
                if !retry && !self.ledger.is_buried(pack) {
                    self.absent(pack).into_iter().for_each(|peer| self.group.presence.note_awaited_in_vain(peer));
                }
                let mut failures = self.state.failures.lock();
                failures.retain(|_, failed| failed.elapsed() < KERNEL_RETRY);
                failures.insert(pack, Instant::now());
                return Err(Error::Unreachable(need));
            }
            self.absent(pack).into_iter().for_each(|peer| self.group.doubt(peer));
            tokio::select! {
                _ = presence.changed() => {}
                _ = ledger.changed() => {}
                () = tokio::time::sleep(PROBE_EVERY.min(deadline.saturating_duration_since(Instant::now()))) => {}
            }
            // Many reads may be waiting, and each change wakes them all.
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    async fn read_now(self: &Arc<Self>, pack: PackId, range: Range<usize>, deadline: Instant) -> Option<Vec<u8>> {
        let header = self.ledger.header(pack).ok().filter(|header| range.end <= header.len as usize)?;
        if let Some(bytes) = self.read_trusted(&header, range.clone(), deadline).await {
            return Some(bytes);
        }
        // A steward's fragment can be trusted only after the whole pack has been rebuilt with it, once.
        let sources = self.readable(pack);
        let unchecked = |sources: &[Holding]| sources.iter().any(|source| source.state == ContractState::Unchecked);
        if !unchecked(&sources) || distinct(sources.iter().map(|source| source.index)) < header.code.data {
            return None;
        }
        let _checking = self.state.checking.lock().await;
        if unchecked(&self.readable(pack)) {
            return Some(self.download(&header, deadline, false).await?.bytes().get(range)?.to_vec());
        }
        self.read_trusted(&header, range, deadline).await
    }

    /// Whether the fragment's hash root is known to be correct. A steward's fragment that failed a check may be
    /// entirely false.
    fn is_trusted(&self, pack: PackId, source: &Holding) -> bool {
        let owner_s = || {
            self.ledger
                .contract(pack, source.holder)
                .is_ok_and(|held| held.is_some_and(|held| held.fragment.steward.is_none()))
        };
        source.state == ContractState::Stored || (source.state != ContractState::Unchecked && owner_s())
    }

    async fn read_trusted(&self, header: &PackHeader, range: Range<usize>, deadline: Instant) -> Option<Vec<u8>> {
        let mut sources = self.readable(header.pack);
        sources.retain(|source| self.is_trusted(header.pack, source));
        let (sources, patience) = (&sources, self.state.patience());
        let enough = distinct(sources.iter().map(|source| source.index)) >= header.code.data;
        let shared = range.len() >= LONG || self.state.stripes.has_any_of(header.pack);
        let stripe = STRIPE_BLOCKS as usize * BLOCK;
        let wanted = parts(header, range).flat_map(|(index, part)| {
            let whole = part.start / stripe * stripe..part.end.next_multiple_of(stripe).min(header.fragment_len());
            stripes(if shared { whole } else { part.clone() }).map(move |blocks| (index, part.clone(), blocks))
        });
        let reads = wanted.map(|(index, part, blocks)| async move {
            // Asking for what cannot be completed would only waste the holders' uplinks.
            let direct: Vec<Holding> =
                sources.iter().copied().filter(|source| usize::from(source.index.0) == index).collect();
            let what = Gathering {
                header,
                sources: if enough { sources } else { &direct },
                only: Some(index),
                patience,
                shared,
                deadline,
            };
            let offset = blocks.start as usize * BLOCK;
            let bytes = self.gather(what, blocks).await.and_then(|mut only| only.pop()).ok_or(())?;
            Ok::<_, ()>(bytes.slice(part.start.saturating_sub(offset)..bytes.len().min(part.end - offset)))
        });
        let pieces = futures::future::try_join_all(reads.collect::<Vec<_>>()).await.ok()?;
        Some(pieces.concat())
    }

    /// Rebuilds a pack from the holders that are online, and checks it against the owner's hash.
    pub async fn download(
        self: &Arc<Self>,
        header: &PackHeader,
        deadline: Instant,
        for_repair: bool,
    ) -> Option<Arc<WholePack>> {
        let (data, fragment_len) = (header.code.data, header.fragment_len());
        for attempt in 0..TRIES {
            let mut sources = self.readable(header.pack);
            if distinct(sources.iter().map(|source| source.index)) < data {
                return None;
            }
            let trusted = |source: &Holding| self.is_trusted(header.pack, source);
            if attempt > 0 {
                sources.shuffle(&mut env::rng());
                sources.sort_by_cached_key(|source| !trusted(source));
            }
            let what =
                Gathering { header, sources: &sources, only: None, patience: PATIENCE.end, shared: false, deadline };
            let mut bytes = vec![0; fragment_len * data];
            let read = |blocks: Range<u32>| async move {
                let start = blocks.start as usize * BLOCK;
                if for_repair {
                    self.group
                        .rpc
                        .traffic
                        .repair_limit
                        .spend((blocks.len() * BLOCK).min(fragment_len - start) * data)
                        .await;
                }
                self.gather(what, blocks).await.map(|parts| (start, parts)).ok_or(())
            };
            let at_once = STRIPE_BYTES_AT_ONCE.div_ceil(data * STRIPE_BLOCKS as usize * BLOCK);
            let reads: Vec<_> = stripes(0..fragment_len).map(read).collect();
            let mut stripes = futures::stream::iter(reads).buffer_unordered(at_once);
            while let Some((start, parts)) = stripes.try_next().await.ok()? {
                for (fragment, part) in bytes.chunks_mut(fragment_len).zip(parts) {
                    fragment.get_mut(start..start + part.len())?.copy_from_slice(&part);
                }
            }
            bytes.truncate(header.len as usize);
            let (reader, header) = (self.clone(), header.clone());
            match blocking(move || reader.verify(&header, bytes)).await {
                None if !sources.iter().all(trusted) => {}
                whole => return whole,
            }
        }
        None
    }

    /// Checks a pack's bytes against its hash, and then the fragments that stewards made against the bytes.
    pub fn verify(&self, header: &PackHeader, bytes: Vec<u8>) -> Option<Arc<WholePack>> {
        let whole = Some(WholePack::new(bytes, header.code.data)).filter(|whole| whole.hash() == header.hash)?;
        for holding in self.ledger.pack(header.pack)?.holdings {
            if holding.state == ContractState::Unchecked
                && let Ok(Some(contract)) = self.ledger.contract(header.pack, holding.holder)
            {
                let true_root = whole.fragment(holding.index).1 == contract.fragment.root;
                let state = if true_root { ContractState::Stored } else { ContractState::Failed };
                self.observer.upgrade().inspect(|observer| observer.checked(header.pack, holding, state));
                if !true_root {
                    let maker = self.group.members.names(contract.fragment.steward);
                    tracing::warn!("{}: {maker} made a false fragment of pack {}", self.name(), header.pack);
                }
            }
        }
        Some(Arc::new(whole))
    }

    /// Whether a read has lately had to wait for holders.
    pub fn is_waiting(&self) -> bool {
        self.state.are_waiting()
    }

    /// Frees the stripes that reads have cached in memory.
    pub fn forget_stripes(&self) {
        self.state.stripes.clear();
    }

    /// Whether k of the pack's fragments are on holders that are online.
    pub fn can_rebuild(&self, pack: PackId) -> bool {
        let data = self.ledger.pack(pack).map_or(usize::MAX, |pack| pack.code.data);
        distinct(self.readable(pack).iter().map(|source| source.index)) >= data
    }

    pub fn can_reach(&self, pack: PackId, range: Range<usize>) -> bool {
        let sources = self.readable(pack);
        let direct = |(index, _)| {
            sources
                .iter()
                .any(|source| usize::from(source.index.0) == index && source.state != ContractState::Unchecked)
        };
        self.can_rebuild(pack) || self.ledger.header(pack).is_ok_and(|header| parts(&header, range).all(direct))
    }

    /// The peers that are offline and have, or may have, a fragment of the pack.
    fn absent(&self, pack: PackId) -> Vec<NodeId> {
        let pack = self.ledger.pack(pack);
        let mut absent = match pack.filter(|pack| pack.holdings.len() >= pack.code.fragments) {
            Some(pack) => pack.holdings.iter().map(|holding| holding.holder).collect(),
            None => self.group.members.offering_space(),
        };
        absent.retain(|&peer| !self.group.presence.is_online(peer));
        absent
    }

    /// Says which peers a pack that cannot be read is waiting for.
    pub fn need(&self, id: PackId) -> String {
        let (members, sources) = (&self.group.members, self.readable(id));
        let pack = self.ledger.pack(id);
        let sound =
            distinct(sources.iter().filter(|source| source.state < ContractState::Failed).map(|source| source.index));
        let holds = |peer: &NodeId| pack.as_ref().is_some_and(|pack| pack.holding(*peer).is_some());
        let (holders, unheard): (Vec<_>, Vec<_>) = self.absent(id).into_iter().partition(holds);
        let mut need = match pack.as_ref().map(|pack| pack.code.data.saturating_sub(sound)) {
            Some(0) => {
                format!("no answer from enough of {}", members.names(sources.iter().map(|source| source.holder)))
            }
            Some(more) => format!("{} needed", text::count(more, "more fragment")),
            None => "no holder is known".into(),
        };
        let failed = sources.iter().filter(|source| source.state == ContractState::Failed).map(|source| source.holder);
        for (what, peers) in
            [("holders that are off", holders), ("other peers that are off", unheard), ("damaged at", failed.collect())]
        {
            if !peers.is_empty() {
                need += &format!("; {what}: {}", members.names(peers));
            }
        }
        need
    }

    fn complain(&self, need: &str) {
        let mut complaints = self.state.complaints.lock();
        complaints.retain(|_, made| made.elapsed() < COMPLAIN_EVERY);
        if !complaints.contains_key(need) {
            complaints.insert(need.into(), Instant::now());
            tracing::warn!("{}: a read waits for peers: {need}", self.name());
        }
    }
}
