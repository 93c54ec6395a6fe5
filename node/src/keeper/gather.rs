//! Getting a run of blocks of a pack's fragments from whichever holders answer first and truthfully.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use p2pfs_fs::PackId;

use super::Keeper;
use super::ledger::{ContractState, Holding};
use crate::coding::{Coder, FragmentIndex};
use crate::contract::{FragmentName, PackHeader};
use crate::fragment::{self, BLOCK};
use crate::net::ask::AskError;
use crate::wire::{Refusal, Reply, Request};

/// What to get, from whom, and how long to wait.
#[derive(Clone, Copy)]
pub struct Gathering<'a> {
    pub header: &'a PackHeader,
    /// Best first.
    pub sources: &'a [Holding],
    /// The one data fragment that is wanted, or else all of them.
    pub only: Option<usize>,
    /// A holder that sends nothing for this long is gone around.
    pub patience: Duration,
    /// The blocks are a whole stripe, which other reads may share.
    pub shared: bool,
    /// After this it gives up as soon as every holder that it waits for is silent.
    pub deadline: Instant,
}

impl Keeper {
    /// The holdings that can be read from now, best first.
    pub(super) fn readable(&self, pack: PackId) -> Vec<Holding> {
        let mut sources = self.ledger.pack(pack).map(|pack| pack.holdings).unwrap_or_default();
        sources.retain(|source| self.node.presence.is_online(source.holder));
        // Among equals the low indices come first, since they need no decoding.
        sources.sort_by_cached_key(|source| {
            (source.state, self.node.presence.contact(source.holder).is_slow(), source.index)
        });
        sources
    }

    /// Reads blocks from one holder and verifies them. A holder that lacks them or sends others is blamed.
    pub(super) async fn read_blocks(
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
        let _turn = self.reads.turn(source.holder).await;
        let asked = Instant::now();
        match self.node.ask(source.holder, request, Bytes::new()).await {
            Ok((Reply::Blocks(hashes), bytes))
                if bytes.len() == len
                    && fragment::root(&hashes) == contract.fragment.root
                    && fragment::blocks_match(&hashes, first, &bytes) =>
            {
                self.reads.note_time(asked.elapsed());
                return Some(bytes.into());
            }
            Ok(_) | Err(AskError::Refused(Refusal::Damaged | Refusal::Disk | Refusal::Invalid)) => {
                self.lose(pack, source, true)
            }
            Err(AskError::Refused(Refusal::Missing)) => self.lose(pack, source, false),
            Err(error) => {
                let name = self.node.members.name(source.holder);
                tracing::debug!("{}: cannot read pack {pack} from {name}: {error}", self.name());
            }
        }
        None
    }

    /// The same blocks of each wanted data fragment.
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
        let mut untried = what.sources.to_vec();
        let mut have: Vec<(FragmentIndex, Bytes)> = Vec::new();
        let mut waiting: Vec<(Holding, Instant)> = Vec::new();
        let mut reads = FuturesUnordered::new();
        loop {
            let lively: Vec<Holding> =
                waiting.iter().filter(|wait| !self.is_silent(wait, what)).map(|wait| wait.0).collect();
            let coming = || have.iter().map(|(index, _)| *index).chain(lively.iter().map(|source| source.index));
            if !lively.iter().any(is_direct) && distinct(coming()) < data {
                // One fragment is cheaper than k, unless its holder has just been slow.
                let prompt =
                    |source: &Holding| is_direct(source) && !self.node.presence.contact(source.holder).is_slow();
                let useful = |source: &Holding| coming().all(|index| index != source.index);
                if let Some(place) = untried.iter().position(prompt).or_else(|| untried.iter().position(useful)) {
                    let (source, blocks) = (untried.remove(place), blocks.clone());
                    waiting.push((source, Instant::now()));
                    reads.push(async move { (source, self.read_shared(what, source, blocks).await) });
                    continue;
                }
            }
            if lively.is_empty() && Instant::now() >= what.deadline {
                return None;
            }
            let Ok(finished) = tokio::time::timeout(what.patience / 4, reads.next()).await else {
                continue;
            };
            let (source, bytes) = finished?;
            waiting.retain(|(waited, _)| *waited != source);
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
        if what.shared { self.reads.stripes.get(key, read).await } else { read.await }
    }

    /// Whether a holder has sent nothing, to this request or any other, for too long since it was asked.
    fn is_silent(&self, &(source, asked): &(Holding, Instant), what: Gathering<'_>) -> bool {
        let arrived = self.node.presence.contact(source.holder).data_arrived;
        let silent = arrived.map_or(asked, |arrived| arrived.max(asked)).elapsed() > what.patience;
        if silent {
            self.node.presence.note_slow(source.holder);
        }
        silent
    }
}

pub(super) fn distinct(indices: impl Iterator<Item = FragmentIndex>) -> usize {
    indices.collect::<std::collections::BTreeSet<_>>().len()
}
