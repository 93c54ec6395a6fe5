//! Restoring a volume from its phrase: find its heads, fetch its metadata, and take it over.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use futures::StreamExt;
use p2pfs_fs::{PackId, PackKind, PackState, Restore, Secret, Time};

use super::publish::Published;
use super::{Arrival, DATABASE, Identity, Owned};
use crate::control::protocol::Restored;
use crate::control::server::Reporter;
use crate::head::{Epoch, Head, Lease};
use crate::identity::{NodeId, Signed, VolumeId, VolumeKey};
use crate::keeper::Keeper;
use crate::node::{Node, blocking};
use crate::wire::{MAX_HEADS_SENT, Reply, Request};
use crate::{ask, text};

const PACKS_AT_ONCE: usize = 6;
const ASKED_AT_ONCE: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// What the group says of a volume.
struct Found {
    /// Newest first.
    heads: Vec<Signed<Head>>,
    newest_epoch: u64,
    silent: Vec<NodeId>,
}

impl Node {
    pub fn restore_volume(
        &'static self,
        name: &str,
        secret: Secret,
        accept_older: bool,
        reporter: &Reporter,
    ) -> Result<Restored> {
        let key = VolumeKey::of(&secret);
        let arrival = Arrival::begin(self, name, key.id())?;
        let keeper = self.keep(key.id())?;
        let restore =
            Arc::new(Restore::begin(&arrival.dir.join(DATABASE), &secret, keeper.as_peers(), self.cache.clone())?);
        let (found, base) = self.runtime.block_on(self.fetch_tree(&keeper, &restore, accept_older, reporter))?;
        let restore = Arc::into_inner(restore).context("the restore is still in use")?;
        let mut files = 0;
        restore.finish(base.root, base.time, |done| {
            files = done;
            // Stopping now would save little.
            let _ = reporter.count("restoring files", done, 0);
        })?;

        let (volume, epoch) = (key.id(), Epoch { counter: found.newest_epoch.saturating_add(1), owner: self.id });
        let lease = key.sign(Lease {
            volume,
            epoch,
            sequence: 0,
            issued: Time::now(),
            stewards: Vec::new(),
            base: Some(base.place()),
        });
        let head = key.sign(Head { epoch, sequence: 0, parents: vec![base.hash()], ..(*base).clone() });
        let identity = Identity { name: name.into(), secret, fixed_code: base.fixed_code };
        let owned = arrival
            .finish(&identity, &Published { lease, head: Some(head), generation: 0, fenced: None, fork: None })?;
        self.runtime.block_on(owned.announce());
        if let Err(error) = owned.index_stray_packs() {
            tracing::warn!("{name}: {error}");
        }
        tracing::info!("restored {name} as it was at {}", text::moment(base.time));
        Ok(Restored {
            name: name.into(),
            head_time: text::moment(base.time),
            files,
            silent_peers: found.silent.iter().map(|&peer| self.members.given_name(peer)).collect(),
            skipped_head_time: found
                .heads
                .first()
                .filter(|newest| newest.root != base.root)
                .map(|newest| text::moment(newest.time)),
            unreachable_packs: owned.volume.live_packs()?.into_iter().filter(|&pack| !keeper.can_rebuild(pack)).count(),
            unlocated_chunks: owned.volume.backlog().lost_chunks,
        })
    }

    /// Fetches metadata packs until the newest head's tree is whole, or with `accept_older` any head's.
    async fn fetch_tree(
        &'static self,
        keeper: &Arc<Keeper>,
        restore: &Arc<Restore>,
        accept_older: bool,
        reporter: &Reporter,
    ) -> Result<(Found, Signed<Head>)> {
        let (mut fetched, mut heads, mut said) = (HashSet::new(), Vec::new(), String::new());
        loop {
            let found = self.find_heads(keeper.id, heads).await;
            let Some(newest) = found.heads.first() else { bail!(self.nobody_knows(&found)) };
            keeper.survey_all(false).await;
            let unreached = fetch_metadata(keeper, restore, &mut fetched, reporter).await?;
            for head in found.heads.iter().take(if accept_older { usize::MAX } else { 1 }) {
                let (restore, root) = (restore.clone(), head.root);
                if blocking(move || restore.has_tree(root)).await? {
                    let base = head.clone();
                    return Ok((found, base));
                }
            }
            let need = match unreached {
                Some(pack) => keeper.need(pack),
                None if found.silent.is_empty() => "no peer has all of its metadata".into(),
                None => format!("peers that are off: {}", self.members.names(found.silent.iter().copied())),
            };
            let state = format!("the newest state, of {}, is out of reach", text::moment(newest.time));
            if accept_older {
                bail!("{state}, and so is every older one: {need}; switch peers on and try again");
            }
            let notice = format!("{state}: {need}. Waiting; --accept-older would take an older one.");
            if said != notice {
                reporter.note(&notice)?;
                said = notice;
            }
            reporter.count("waiting for peers", 0, 0)?;
            tokio::time::sleep(RETRY_AFTER).await;
            heads = found.heads;
        }
    }

    fn nobody_knows(&self, found: &Found) -> String {
        match (self.members.peers().len(), found.silent.len()) {
            (0, _) => {
                "this node has no peers to restore from; join the volume's group first, with `p2pfs join TICKET`".into()
            }
            (_, 0) => {
                "no peer knows a volume with this recovery phrase; check the phrase, and that this is the right group"
                    .into()
            }
            _ => format!(
                "no peer that is on knows a volume with this recovery phrase; check the phrase, or switch on {}",
                self.members.names(found.silent.iter().copied())
            ),
        }
    }

    /// Asks every member for heads. Those that are `known` stay, so a peer that goes off takes none with it.
    async fn find_heads(&'static self, volume: VolumeId, known: Vec<Signed<Head>>) -> Found {
        self.ping_all().await;
        let ask = |peer| async move {
            if !self.presence.is_online(peer) {
                return (peer, None);
            }
            let heads = ask!(self, peer, Request::Heads(volume), Reply::Heads(heads) => heads);
            let survey = ask!(self, peer, Request::Survey { volume, ledger: None, recount: false }, Reply::Survey(survey) => survey);
            (peer, heads.ok().zip(survey.ok()))
        };
        let members = self.members.peers().into_iter().chain([self.id]);
        let answers: Vec<_> = futures::stream::iter(members).map(ask).buffer_unordered(ASKED_AT_ONCE).collect().await;
        let mut found = Found { heads: known, newest_epoch: 0, silent: Vec::new() };
        for (peer, answer) in answers {
            let Some((heads, survey)) = answer else {
                found.silent.push(peer);
                continue;
            };
            for head in heads.into_iter().take(MAX_HEADS_SENT) {
                if !found.heads.contains(&head) && head.volume == volume && head.is_valid() {
                    found.heads.push(head);
                }
            }
            let lease = survey.lease.filter(|lease| lease.volume == volume && lease.is_valid());
            found.newest_epoch = found.newest_epoch.max(lease.map_or(0, |lease| lease.epoch.counter));
        }
        found.heads.sort_by_key(|head| std::cmp::Reverse(head.place()));
        found.newest_epoch = found.newest_epoch.max(found.heads.first().map_or(0, |head| head.epoch.counter));
        found
    }
}

/// Adds the metadata packs that can be had and are not yet `fetched`. Returns one that could not be had, if any.
async fn fetch_metadata(
    keeper: &Arc<Keeper>,
    restore: &Arc<Restore>,
    fetched: &mut HashSet<PackId>,
    reporter: &Reporter,
) -> Result<Option<PackId>> {
    let wanted = keeper.ledger.packs().filter(|(id, pack)| pack.kind == PackKind::Metadata && !fetched.contains(id));
    let headers = wanted.map(|(id, _)| keeper.ledger.header(id)).collect::<Result<Vec<_>, _>>()?;
    let (mut done, total) = (0, headers.iter().map(|header| u64::from(header.len)).sum());
    let timeout = keeper.node.settings().transfer_timeout();
    // Each is a task, so that downloads go on while a pack is being added.
    let download = |header: Signed<crate::contract::PackHeader>| {
        let keeper = keeper.clone();
        tokio::spawn(async move { (keeper.download(&header, Instant::now() + timeout, false).await, header) })
    };
    let mut downloads = futures::stream::iter(headers).map(download).buffer_unordered(PACKS_AT_ONCE);
    let mut unreached = None;
    while let Some(download) = downloads.next().await {
        let (whole, header) = download?;
        let (pack, restore) = (header.pack, restore.clone());
        let Some(whole) = whole else {
            unreached = Some(pack);
            continue;
        };
        match blocking(move || restore.add_pack(pack, whole.bytes())).await {
            // The tree may not need it.
            Err(error @ p2pfs_fs::Error::Damaged(_)) => tracing::warn!("in pack {pack}: {error}"),
            added => added?,
        }
        fetched.insert(pack);
        done += u64::from(header.len);
        reporter.progress("fetching metadata", done, total)?;
    }
    Ok(unreached)
}

impl Owned {
    /// Tells every member that is on of the new epoch, the former owner among them.
    async fn announce(self: &Arc<Self>) {
        let node = self.keeper.node;
        self.renew_lease().await;
        let tell = |peer| async move {
            if node.presence.is_online(peer) {
                // One that misses it hears from the others.
                let _ = ask!(node, peer, Request::Publish { lease: self.lease(), head: self.head() });
            }
        };
        futures::stream::iter(node.members.peers()).for_each_concurrent(ASKED_AT_ONCE, tell).await;
        self.keeper.survey_all(false).await;
    }

    /// While files refer to chunks that are in no sound pack, looks for them in data packs that the index lacks.
    pub fn index_stray_packs(&self) -> p2pfs_fs::Result<()> {
        let is_lost =
            |pack: &PackId| self.keeper.state(*pack) == PackState::Lost && self.volume.is_pending(*pack) == Ok(false);
        if self.volume.backlog().lost_chunks == 0 && !self.volume.live_packs()?.iter().any(is_lost) {
            return Ok(());
        }
        for (id, pack) in self.keeper.ledger.packs() {
            if pack.kind == PackKind::Data && !self.volume.knows_pack(id)? && self.keeper.can_rebuild(id) {
                let indexed = self.volume.index_data_pack(id, self.keeper.ledger.header(id)?.len);
                indexed.unwrap_or_else(|error| tracing::warn!("{}: cannot index pack {id}: {error}", self.name));
            }
        }
        Ok(())
    }
}
