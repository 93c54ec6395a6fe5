//! Getting a volume from the peers: find its heads, fetch its metadata, and take it over or follow it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures::StreamExt;
use p2pfs_fs::Keyring;
use p2pfs_fs::{PackId, PackKind, Restore, Secret, Volume};
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::wire::{MAX_HEADS_SENT, Reply, Request};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::arrival::Arrival;
use super::files::Credential;
use super::files::{DATABASE, Identity, PUBLISHED_FILE};
use super::heads::publish::Published;
use super::heads::role::StoredRole;
use super::sharing::members::inherited_sharing;
use super::snapshots::timed_name;
use super::{LocalVolume, Volumes};
use crate::env::blocking;
use crate::progress::Reporter;
use crate::repair::maintainer::Maintainer;
use crate::report::outcomes::Restored;
use crate::state::Lifetime;
use crate::{ask, env, state, text};

const PACKS_AT_ONCE: usize = 6;
const ASKED_AT_ONCE: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Restore {
        accept_older: bool,
    },
    /// A restore that may also replace the database of a working owner.
    Rebuild {
        accept_older: bool,
    },
    Follow,
    /// To write a volume that is shared with this node.
    Write,
    /// To own a volume that is being moved to this node. Its former owner stays a writer, so nothing is left behind.
    Inherit,
}

/// What the group says of a volume.
#[derive(Default)]
pub(crate) struct Found {
    /// The owners' heads, newest first and without forks.
    pub heads: Vec<Signed<Head>>,
    writers: Vec<Signed<Head>>,
    pub lease: Option<Signed<Lease>>,
    silent: Vec<NodeId>,
}

impl Found {
    pub fn add(
        &mut self,
        volume: VolumeId,
        lease: Option<Signed<Lease>>,
        heads: impl IntoIterator<Item = Signed<Head>>,
    ) {
        for head in heads {
            let list = if head.writer().is_some() { &mut self.writers } else { &mut self.heads };
            if !head.fork && !list.contains(&head) && head.volume == volume && head.is_valid() {
                list.push(head);
            }
        }
        self.heads.sort_by_key(|head| std::cmp::Reverse((head.position(), head.hash())));
        let lease = lease.filter(|lease| lease.volume == volume && lease.is_valid());
        self.lease = self.lease.take().into_iter().chain(lease).max_by_key(|lease| lease.position());
    }

    pub fn newest_of(&self, writer: NodeId) -> Option<&Signed<Head>> {
        self.writers.iter().filter(|head| head.epoch.owner == writer).max_by_key(|head| head.sequence)
    }

    pub fn newest_epoch(&self) -> Option<Epoch> {
        self.lease.as_ref().map(|lease| lease.epoch).max(self.heads.first().map(|head| head.epoch))
    }
}

/// Which head a fetch may start from, and how it gets the keys for a lease.
struct Wanted<'a> {
    accept_older: bool,
    /// A tree from before the volume was shared will not do.
    stamped: bool,
    keyring: &'a dyn Fn(Option<&Lease>) -> Result<Keyring>,
}

impl Volumes {
    pub fn fetch_volume(
        &'static self,
        name: &str,
        secret: Secret,
        purpose: Purpose,
        reporter: &dyn Reporter,
    ) -> Result<Restored> {
        self.fetch_as(name, Credential::Secret(secret), Found::default(), purpose, reporter)
    }

    /// A guest must have `found` the lease that lists it.
    pub(crate) fn fetch_as(
        &'static self,
        name: &str,
        credential: Credential,
        mut found: Found,
        purpose: Purpose,
        reporter: &dyn Reporter,
    ) -> Result<Restored> {
        let (key, volume) = (credential.signer(&self.group.key), credential.volume());
        if purpose != Purpose::Follow {
            self.group.ensure_not_aside()?;
        }
        self.wait_for_healing(volume);
        let old = self.get(volume);
        let accept_older =
            matches!(purpose, Purpose::Restore { accept_older: true } | Purpose::Rebuild { accept_older: true });
        if let Some(old) = &old {
            ensure!(
                !old.is_owner() || matches!(purpose, Purpose::Rebuild { .. }),
                "this node already has that volume, as {0:?}, and owns it; `p2pfs volume rebuild {0}` fetches it afresh",
                old.name
            );
            old.ensure_unmounted()?;
            if !accept_older {
                self.group.runtime.block_on(old.wait_until_sent(reporter))?;
            }
        }
        let arrival = Arrival::begin(self, name, volume)?;
        // The copy that is being replaced must not collect what the new one is about to need.
        let _collector = old.as_ref().map(|old| old.collector.lock());
        self.ledgers.forget_tombstones(volume, 0)?;
        let maintainer = self.maintainers.keep(volume)?;
        let keyring = |lease: Option<&Lease>| {
            credential.keyring(lease, lease.and_then(|lease| lease.invitation_for(&self.group.key)).as_ref())
        };
        let restore = Restore::begin(
            &arrival.dir.join(DATABASE),
            keyring(found.lease.as_deref())?,
            self.peers_of(&maintainer),
            self.cache.clone(),
        )?;
        let restore = Arc::new(restore);
        // What this node has published itself must not be rolled back either.
        if let Ok(Some(own)) = state::load_mirrored::<Published>(&arrival.dir.with_extension("").join(PUBLISHED_FILE)) {
            found.add(volume, Some(own.lease), own.head);
        }
        let wanted =
            Wanted { accept_older, stamped: matches!(purpose, Purpose::Write | Purpose::Inherit), keyring: &keyring };
        let base = self.group.runtime.block_on(self.fetch_tree(&maintainer, &restore, &mut found, wanted, reporter))?;
        let restore = Arc::into_inner(restore).context("the restore is still in use")?;
        let mut files = 0;
        let progress = |done| {
            files = done;
            // Stopping now would save little.
            let _ = reporter.count("restoring files", done, 0);
        };
        match purpose {
            Purpose::Follow => {
                files = restore.count_files(base.root)?;
                restore.finish_as_follower(base.root)?;
            }
            Purpose::Write | Purpose::Inherit => restore.finish_as_writer(base.state(), progress)?,
            _ => restore.finish(base.state(), &timed_name("restored-", base.time), progress)?,
        }
        if purpose != Purpose::Follow {
            self.group.runtime.block_on(self.ensure_uncollected(&maintainer, &mut found, &base))?;
            // It may have been found to be a clone meanwhile, and would then only fence the owner.
            self.group.ensure_not_aside()?;
        }
        let known_lease = || found.lease.clone().context("no peer has the volume's lease");
        let mut published = match purpose {
            Purpose::Follow => Published::new(StoredRole::Follower, known_lease()?, Some(base.clone())),
            Purpose::Write => self.first_as_writer(&key, known_lease()?, &base, found.newest_of(self.group.id))?,
            _ => {
                let counter = found.newest_epoch().map_or(0, |epoch| epoch.counter).saturating_add(1);
                let (epoch, issued, stewards) = (Epoch { counter, owner: self.group.id }, env::wall_time(), Vec::new());
                let sharing = found.lease.as_ref().and_then(|lease| inherited_sharing(lease, self.group.id));
                let lease = Lease {
                    volume,
                    epoch,
                    sequence: 0,
                    issued,
                    stewards,
                    base: Some(base.origin),
                    deleted: false,
                    sharing,
                };
                let head = Head { epoch, sequence: 0, parents: vec![base.hash()], ..(*base).clone() };
                Published::new(StoredRole::Owner, key.sign(lease), Some(key.sign(head)))
            }
        };
        published.open_invitation(&self.group.key);
        let identity = Identity { name: name.into(), credential, fixed_code: base.fixed_code };
        let (local, aside) = arrival.finish(&identity, &published)?;
        if local.is_owner() {
            found.heads.iter().for_each(|head| local.note_fork(head));
        }
        local.heed(None, &found.writers);
        if local.is_owner() {
            self.group.runtime.block_on(local.announce());
        }
        let unmerged_writers = local.merge_after_fetching();
        // Until the snapshots are counted, the result and `status` would pass over data that only they have.
        let counted = local.volume.update_counts();
        counted.and(local.index_stray_packs()).unwrap_or_else(|error| tracing::warn!("{name}: {error}"));
        tracing::info!("fetched {name} as it was at {}", text::moment(base.time));
        Ok(Restored {
            name: name.into(),
            head_time: text::moment(base.time),
            files,
            follows: purpose == Purpose::Follow,
            silent_peers: found.silent.iter().map(|&peer| self.group.members.given_name(peer)).collect(),
            skipped_head_time: found
                .heads
                .first()
                .filter(|newest| newest.root != base.root)
                .map(|newest| text::moment(newest.time)),
            has_later_deletions: found.heads.iter().any(|head| head.origin == base.origin && head.root != base.root),
            former_database: aside.map(|dir| dir.to_string_lossy().into()),
            unreachable_packs: local
                .volume
                .live_packs()?
                .into_iter()
                .filter(|&pack| !maintainer.reader.can_rebuild(pack) && local.volume.is_pending(pack) != Ok(true))
                .count(),
            unlocated_chunks: local.volume.backlog().lost_chunks,
            unmerged_writers,
        })
    }

    /// Fetches metadata packs until the newest head's tree is whole, or with `accept_older` any head's.
    async fn fetch_tree(
        &'static self,
        maintainer: &Arc<Maintainer>,
        restore: &Arc<Restore>,
        found: &mut Found,
        Wanted { accept_older, stamped, keyring }: Wanted<'_>,
        reporter: &dyn Reporter,
    ) -> Result<Signed<Head>> {
        let (mut damaged, mut said) = (HashSet::new(), String::new());
        loop {
            self.find_heads(maintainer.id, found).await;
            ensure!(
                !found.lease.as_ref().is_some_and(|lease| lease.deleted),
                "that volume has been deleted by its owner"
            );
            let Some(newest) = found.heads.first() else { bail!(self.nobody_knows(found)) };
            ensure!(
                !stamped || newest.progress() > 0,
                "its owner has not yet sent it in its shared form; run `p2pfs sync` there, and try again"
            );
            restore.volume().add_keys(&keyring(found.lease.as_deref())?);
            maintainer.survey_all(false).await;
            let progress = |done, total| reporter.progress("fetching metadata", done, total);
            let unreached = fetch_metadata(maintainer, restore.volume(), &mut damaged, progress).await?;
            // A lease can tell of a later owner whose heads are all on peers that are offline. If all have answered, that
            // owner stepped down before it sent any, and what it wrote comes as a fork.
            let later = found.lease.as_ref().filter(|lease| lease.epoch > newest.epoch && !found.silent.is_empty());
            for head in found.heads.iter().take(if accept_older { usize::MAX } else { later.is_none().into() }) {
                let (restore, root) = (restore.clone(), head.root);
                if blocking(move || restore.has_tree(root)).await? {
                    return Ok(head.clone());
                }
            }
            let need = match unreached {
                Some(pack) => maintainer.reader.need(pack),
                None if found.silent.is_empty() => "no peer has all of its metadata".into(),
                None => format!("peers that are off: {}", self.group.members.names(found.silent.iter().copied())),
            };
            let state = format!(
                "the newest state, of {}, is out of reach",
                text::moment(later.map_or(newest.time, |lease| lease.issued))
            );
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
        }
    }

    /// Loading a large tree takes long, and an owner that is still at work may have collected part of it meanwhile.
    async fn ensure_uncollected(
        &'static self,
        maintainer: &Arc<Maintainer>,
        found: &mut Found,
        base: &Head,
    ) -> Result<()> {
        let held = || {
            maintainer
                .ledger
                .packs()
                .filter(|(_, pack)| !pack.holdings.is_empty())
                .map(|(id, pack)| (id, pack.holdings.len()))
        };
        let before: Vec<_> = held().collect();
        self.find_heads(maintainer.id, found).await;
        if found.heads.first().is_some_and(|newest| newest.root != base.root) {
            maintainer.survey_all(false).await;
            let kept = |&(id, count): &(PackId, usize)| {
                maintainer.ledger.pack(id).is_some_and(|pack| pack.holdings.len() >= count.min(pack.code.data))
            };
            ensure!(
                before.iter().all(kept),
                "its owner collected part of it meanwhile; nothing was changed, so try again"
            );
        }
        Ok(())
    }

    fn nobody_knows(&self, found: &Found) -> String {
        match (self.group.members.peers().len(), found.silent.len()) {
            (0, _) => {
                "this node has no peers to restore from; join the volume's group first, with `p2pfs join TICKET`".into()
            }
            (_, 0) => {
                "no peer knows a volume with this recovery phrase; check the phrase, and that this is the right group"
                    .into()
            }
            _ => format!(
                "no peer that is on knows a volume with this recovery phrase; check the phrase, or switch on {}",
                self.group.members.names(found.silent.iter().copied())
            ),
        }
    }

    /// Asks every member for heads. Heads that were found earlier are kept, even if their peer has gone offline.
    pub(crate) async fn find_heads(&'static self, volume: VolumeId, found: &mut Found) {
        self.group.ping_all().await;
        let ask = |peer| async move {
            if !self.group.presence.is_online(peer) {
                return (peer, None);
            }
            let heads = ask!(self.group, peer, Request::Heads(volume), Reply::Heads(heads) => heads);
            let survey = ask!(self.group, peer, Request::Survey { volume, ledger: None, recount: false }, Reply::Survey(survey) => survey);
            (peer, heads.ok().zip(survey.ok()))
        };
        let members = self.group.members.peers().into_iter().chain([self.group.id]);
        let answers: Vec<_> = futures::stream::iter(members).map(ask).buffer_unordered(ASKED_AT_ONCE).collect().await;
        found.silent.clear();
        for (peer, answer) in answers {
            match answer {
                Some((heads, survey)) => found.add(volume, survey.lease, heads.into_iter().take(MAX_HEADS_SENT)),
                None => found.silent.push(peer),
            }
        }
    }
}

/// Adds the metadata packs that can be had and that the index lacks. Returns one that could not be had, if any.
pub(crate) async fn fetch_metadata(
    maintainer: &Arc<Maintainer>,
    volume: &Arc<Volume>,
    damaged: &mut HashSet<PackId>,
    progress: impl Fn(u64, u64) -> Result<()>,
) -> Result<Option<PackId>> {
    let is_new = |id: &PackId| !damaged.contains(id) && volume.knows_pack(*id) == Ok(false);
    let wanted = maintainer
        .ledger
        .packs()
        .filter(|(id, pack)| pack.kind == PackKind::Metadata && !pack.holdings.is_empty() && is_new(id));
    let headers: Vec<_> = wanted.filter_map(|(id, _)| maintainer.ledger.header(id).ok()).collect();
    let (mut done, total) = (0, headers.iter().map(|header| u64::from(header.len)).sum());
    let timeout = maintainer.group.settings().transfer_timeout();
    // Each is a task, so that downloads go on while a pack is being added.
    let download = |header: Signed<PackHeader>| {
        let maintainer = maintainer.clone();
        tokio::spawn(
            async move { (maintainer.reader.download(&header, Instant::now() + timeout, false).await, header) },
        )
    };
    let mut downloads = futures::stream::iter(headers).map(download).buffer_unordered(PACKS_AT_ONCE);
    let mut unreached = None;
    while let Some(download) = downloads.next().await {
        let (whole, header) = download?;
        let (pack, volume) = (header.pack, volume.clone());
        let Some(whole) = whole else {
            unreached = Some(pack);
            continue;
        };
        match blocking(move || volume.add_pack(pack, whole.bytes())).await {
            // The tree may not need it.
            Err(error @ p2pfs_fs::Error::Damaged(_)) => {
                tracing::warn!("in pack {pack}: {error}");
                damaged.insert(pack);
            }
            added => added?,
        }
        done += u64::from(header.len);
        progress(done, total)?;
    }
    Ok(unreached)
}

impl LocalVolume {
    /// Fetching the volume afresh must not leave behind changes that only this copy has.
    async fn wait_until_sent(&self, reporter: &dyn Reporter) -> Result<()> {
        ensure!(
            !self.is_former_writer() || self.has_sent_all() || self.lease().deleted,
            "{0} has changes that are only on this machine; have it shared for writing and accept that, or copy them \
             elsewhere and run `p2pfs volume delete {0}`",
            self.name
        );
        let mut moved = Instant::now();
        while !self.volume.is_follower()
            && !self.is_former_writer()
            && self.head().is_some()
            && !self.lease().deleted
            && !self.has_sent_all()
        {
            let (command, flag) = if self.is_guest() { ("delete", "") } else { ("rebuild", " --accept-older") };
            ensure!(
                moved.elapsed() < 10 * RETRY_AFTER,
                "{0} has changes that may be only on this machine; switch peers on and wait for `p2pfs status`, or \
                 give them up with `p2pfs volume {command} {0}{flag}`",
                self.name
            );
            if self.maintainer.is_working() {
                moved = Instant::now();
            }
            self.maintainer.hurried.store(true, std::sync::atomic::Ordering::Release);
            reporter.count("sending this copy's last changes", 0, 0)?;
            tokio::time::sleep(RETRY_AFTER / 10).await;
        }
        Ok(())
    }

    /// Tells every online member of the new epoch, including the former owner.
    async fn announce(self: &Arc<Self>) {
        let group = self.group;
        self.renew_lease().await;
        let tell = |peer| async move {
            if group.presence.is_online(peer) {
                // One that misses it hears from the others.
                let _ = ask!(group, peer, Request::Publish { lease: self.lease(), head: self.head() });
            }
        };
        futures::stream::iter(group.members.peers()).for_each_concurrent(ASKED_AT_ONCE, tell).await;
        self.maintainer.survey_all(false).await;
        // The snapshot of the restored state is a change like any other, and small.
        if self.obstacle().is_none() && self.volumes.lifetime == Lifetime::Lasting {
            let _ = tokio::time::timeout(group.settings().answer_timeout(), self.settle(|| Ok(()))).await;
        }
    }

    /// While files refer to chunks that are in no sound pack, looks for them in data packs that the index lacks.
    pub fn index_stray_packs(&self) -> p2pfs_fs::Result<()> {
        if self.volume.backlog().lost_chunks == 0 && self.lost_packs()?.is_empty() {
            return Ok(());
        }
        for (id, pack) in self.maintainer.ledger.packs() {
            if pack.kind == PackKind::Data && !self.volume.knows_pack(id)? && self.maintainer.reader.can_rebuild(id) {
                let indexed = self.volume.index_data_pack(id, self.maintainer.ledger.header(id)?.len);
                indexed.unwrap_or_else(|error| tracing::warn!("{}: cannot index pack {id}: {error}", self.name));
            }
        }
        Ok(())
    }
}
