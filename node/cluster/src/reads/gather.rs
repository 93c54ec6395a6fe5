//! Fetching a range of blocks of a pack from whichever holders first return correct data. Requests to slow holders are
//! hedged.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{Fuse, FusedFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use p2pfs_fs::PackId;
use p2pfs_proto::coding::{Coder, FragmentIndex};
use p2pfs_proto::contract::{FragmentName, PackHeader};
use p2pfs_proto::fragment;
use p2pfs_proto::fragment::BLOCK;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Refusal, Reply, Request};
use tokio::time::Instant;

use super::Reader;
use super::speeds::{EVIDENCE, Mark, Reading, Speed};
use crate::ledger::contracts::{ContractState, Holding, distinct};
use crate::rpc::ask::AskError;

/// What to get, from whom, and how long to wait.
#[derive(Clone, Copy)]
pub struct Gathering<'a> {
    pub header: &'a PackHeader,
    /// Best first.
    pub sources: &'a [Holding],
    /// The one data fragment that is wanted, or else all of them.
    pub only: Option<usize>,
    /// Other holders are asked when one has sent nothing for this long, or for longer if replies have since become
    /// slow.
    pub patience: Duration,
    /// The blocks are a whole stripe, which other reads may share.
    pub shared: bool,
    /// After this it gives up as soon as every holder that it waits for is silent.
    pub deadline: Instant,
}

/// A request that has not been answered.
struct Wait {
    source: Holding,
    asked: Mark,
    len: usize,
    lags: bool,
}

impl Reader {
    /// The holdings that can be read from now, best first.
    pub(super) fn readable(&self, pack: PackId) -> Vec<Holding> {
        let mut sources = self.ledger.pack(pack).map(|pack| pack.holdings).unwrap_or_default();
        sources.retain(|source| self.group.presence.is_online(source.holder));
        // Among equals the low indices come first, since they need no decoding.
        sources.sort_by_cached_key(|source| {
            (source.state, self.group.presence.contact(source.holder).is_slow(), source.index)
        });
        sources
    }

    /// Reads blocks from one holder and verifies them. A holder that lacks them or sends others is blamed.
    pub async fn read_blocks(
        &self,
        header: &PackHeader,
        source: Holding,
        blocks: Range<u32>,
        audit: bool,
    ) -> Option<Bytes> {
        let pack = header.pack;
        let contract = self.ledger.contract(pack, source.holder).ok()??;
        // The ledger may have moved on since the source was chosen.
        if contract.fragment.index != source.index || !contract.fragment.header.agrees_with(header) {
            return None;
        }
        let fragment = FragmentName { volume: self.id, pack, index: source.index };
        let request = match audit {
            true => Request::Audit { fragment, block: blocks.start },
            false => Request::Read { fragment, blocks: blocks.clone() },
        };
        let first = blocks.start as usize;
        let len = (blocks.len() * BLOCK).min(header.fragment_len().saturating_sub(first * BLOCK));
        let _turn = self.state.turn(source.holder).await;
        let (_reading, asked) = (Reading::new(&self.state.speeds, source.holder), self.mark(source.holder));
        match self.group.ask(source.holder, request, Bytes::new()).await {
            Ok((Reply::Blocks(hashes), bytes))
                if bytes.len() == len
                    && fragment::root(&hashes) == contract.fragment.root
                    && fragment::blocks_match(&hashes, first, &bytes) =>
            {
                self.state.note_time(asked.time.elapsed());
                // An audit's time is mostly the holder's own check.
                if !audit {
                    let speed = Speed::between(asked, self.mark(source.holder));
                    self.state.speeds.lock().note(source.holder, speed, Instant::now());
                }
                return Some(bytes);
            }
            Ok(_) | Err(AskError::Refused(Refusal::Damaged | Refusal::Disk | Refusal::Invalid)) => {
                self.lose(pack, source, true)
            }
            Err(AskError::Refused(Refusal::Missing)) => self.lose(pack, source, false),
            Err(error) => {
                let name = self.group.members.name(source.holder);
                tracing::debug!("{}: cannot read pack {pack} from {name}: {error}", self.name());
            }
        }
        None
    }

    /// Fetches the same blocks of each wanted data fragment.
    pub(super) async fn gather(&self, what: Gathering<'_>, blocks: Range<u32>) -> Option<Vec<Bytes>> {
        let gathered = self.gather_at_once(what, blocks.clone()).await;
        let damage = || self.ledger.pack(what.header.pack).is_some_and(|pack| pack.has(ContractState::Failed));
        let enough = distinct(what.sources.iter().map(|source| source.index)) >= what.header.code.data;
        if gathered.is_some() || blocks.len() == 1 || !enough || !damage() {
            return gathered;
        }
        // Fragments that are damaged in different places can still give every block between them.
        let mut all: Vec<Vec<u8>> = Vec::new();
        for block in blocks {
            let parts = self.gather_at_once(Gathering { shared: false, ..what }, block..block + 1).await?;
            all.resize(parts.len(), Vec::new());
            all.iter_mut().zip(parts).for_each(|(all, part)| all.extend(part));
        }
        Some(all.into_iter().map(Bytes::from).collect())
    }

    async fn gather_at_once(&self, what: Gathering<'_>, blocks: Range<u32>) -> Option<Vec<Bytes>> {
        let data = what.header.code.data;
        let is_direct = |source: &Holding| data == 1 || what.only == Some(source.index.0.into());
        let is_slow = |source: &Holding| self.group.presence.contact(source.holder).is_slow();
        let mut untried = what.sources.to_vec();
        let mut have: Vec<(FragmentIndex, Bytes)> = Vec::new();
        let mut waiting: Vec<Wait> = Vec::new();
        let (mut reads, mut probe) = (FuturesUnordered::new(), Box::pin(Fuse::terminated()));
        let started = Instant::now();
        loop {
            for wait in waiting.iter_mut().filter(|wait| !wait.lags) {
                if let Some(unknown) = self.compare(wait, what, probe.is_terminated()) {
                    let block = self.read_blocks(what.header, unknown, blocks.start..blocks.start + 1, false);
                    probe.set(tokio::time::timeout(what.patience, block).fuse());
                }
            }
            let heard: Vec<&Wait> = waiting.iter().filter(|wait| !self.is_silent(wait, what)).collect();
            let lively = || heard.iter().filter(|wait| !wait.lags).map(|wait| &wait.source);
            let coming = || have.iter().map(|(index, _)| *index).chain(lively().map(|source| source.index));
            if !lively().any(is_direct) && distinct(coming()) < data {
                // One fragment is cheaper than k, unless its holder has just been slow.
                let useful =
                    untried.iter().enumerate().filter(|(_, source)| coming().all(|index| index != source.index));
                let best = useful.min_by_key(|(_, source)| match is_slow(source) {
                    false if is_direct(source) => None,
                    // A download has already sorted its sources by trust.
                    slow => Some(what.only.map(|_| (source.state, slow))),
                });
                if let Some((place, _)) = best {
                    let (source, blocks) = (untried.remove(place), blocks.clone());
                    waiting.push(Wait {
                        source,
                        asked: self.mark(source.holder),
                        len: blocks.len() * BLOCK,
                        lags: false,
                    });
                    reads.push(async move { (source, self.read_shared(what, source, blocks).await) });
                    continue;
                }
            }
            if heard.is_empty() && Instant::now() >= what.deadline {
                return None;
            }
            let (source, bytes) = tokio::select! {
                biased;
                finished = reads.next() => finished?,
                _ = &mut probe, if !probe.is_terminated() => continue,
                () = tokio::time::sleep(started.elapsed().max(EVIDENCE).min(what.patience) / 4) => continue,
            };
            waiting.retain(|wait| wait.source != source);
            match bytes {
                Some(bytes) if is_direct(&source) => return Some(vec![bytes]),
                Some(bytes) if have.iter().all(|(index, _)| *index != source.index) => have.push((source.index, bytes)),
                _ => {}
            }
            if have.len() == data {
                let have: Vec<_> = have.iter().map(|(index, bytes)| (*index, &bytes[..])).collect();
                let decoded = Coder::of(data).decode(&have, what.only.map_or(0..data, |only| only..only + 1))?;
                return Some(decoded.into_iter().map(Bytes::from).collect());
            }
        }
    }

    async fn read_shared(&self, what: Gathering<'_>, source: Holding, blocks: Range<u32>) -> Option<Bytes> {
        let key = (what.header.pack, source.index, blocks.start);
        let read = self.read_blocks(what.header, source, blocks, false);
        if what.shared { self.state.stripes.get(key, read).await } else { read.await }
    }

    fn mark(&self, holder: NodeId) -> Mark {
        let arrived = self.group.presence.contact(holder).bytes_arrived;
        self.state.speeds.lock().mark(arrived, Instant::now())
    }

    /// Notes whether k other holders outrun the one that is waited for. If they may, but too few have been measured, it
    /// names one to measure with a block.
    fn compare(&self, wait: &mut Wait, what: Gathering<'_>, may_probe: bool) -> Option<Holding> {
        let (holder, data, now) = (wait.source.holder, what.header.code.data, Instant::now());
        if wait.asked.time.elapsed() < EVIDENCE {
            return None;
        }
        let speed = Speed::between(wait.asked, self.mark(holder));
        let mut speeds = self.state.speeds.lock();
        let others = what.sources.iter().filter(|other| other.holder != holder && other.state < ContractState::Failed);
        let others: Vec<_> = others.map(|other| (*other, speeds.of(other.holder, now))).collect();
        let outrun =
            others.iter().filter(|(_, known)| known.is_some_and(|known| known.outruns(&speed, data, wait.len)));
        let faster = distinct(outrun.map(|(other, _)| other.index));
        if faster >= data {
            speeds.replace(holder, speed, now);
            drop(speeds);
            wait.lags = true;
            tracing::debug!("{}: reading around {}, which lags", self.name(), self.group.members.name(holder));
            self.group.presence.note_slow(holder);
            return None;
        }
        let mut unknown = others.iter().filter(|(_, known)| known.is_none()).map(|(other, _)| *other);
        let unmeasured = unknown.clone().count();
        if !may_probe || (faster == 0 && unmeasured < others.len()) || faster + unmeasured < data {
            return None;
        }
        unknown.find(|other| speeds.take_probe(other.holder, now))
    }

    /// Whether a holder has sent nothing, to this request or any other, for too long since it was asked.
    fn is_silent(&self, wait: &Wait, what: Gathering<'_>) -> bool {
        let (source, asked) = (wait.source, wait.asked.time);
        let arrived = self.group.presence.contact(source.holder).data_arrived;
        // A stream asks far ahead, before the replies have shown how slow its link is.
        let patience = what.patience.max(self.state.patience());
        let silent = arrived.map_or(asked, |arrived| arrived.max(asked)).elapsed() > patience;
        if silent {
            self.group.presence.note_slow(source.holder);
        }
        silent
    }
}
