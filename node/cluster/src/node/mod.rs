//! A whole node: it puts the parts together, starts their background jobs, and stops them.

pub mod answer;
pub mod status;
pub mod wiring;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result};
use p2pfs_proto::identity::{NodeId, NodeKey};
use p2pfs_proto::letter::Receipt;

use crate::env::blocking;
use crate::group::{Group, Records};
use crate::holder::Holder;
use crate::jobs::{Job, JobStatus};
use crate::ledger::database::Ledgers;
use crate::mail::Mail;
use crate::members::clones::CloneCheck;
use crate::members::list::Members;
use crate::members::presence::Presence;
use crate::rebalance::Rebalancer;
use crate::repair::Maintainers;
use crate::rpc::Rpc;
use crate::rpc::transport::{Endpoint, Transport};
use crate::settings::{LiveSettings, Settings};
use crate::state::{Lifetime, StateDir};
use crate::store::fragments::Store;
use crate::store::leases::Leases;
use crate::store::location::COMMAND_PATIENCE;
use crate::volumes::Volumes;
use crate::{env, state};

/// A node starts without its store if listing that takes longer, and peers count it as offline until it is done.
const STORE_PATIENCE: Duration = Duration::from_millis(500);
const LEDGERS_CHECKED_EVERY: Duration = Duration::from_millis(500);

/// A node and its parts live as long as the process, so tasks refer to them as `&'static`.
pub struct Node {
    pub dir: StateDir,
    pub lifetime: Lifetime,
    pub rpc: &'static Rpc,
    pub group: &'static Group,
    pub store: &'static Store,
    pub maintainers: &'static Maintainers,
    pub volumes: &'static Volumes,
    settings: &'static LiveSettings,
    leases: &'static Leases,
    ledgers: &'static Ledgers,
    mail: &'static Mail,
    holder: &'static Holder,
    rebalancer: &'static Rebalancer,
}

fn leak<T>(part: T) -> &'static T {
    Box::leak(Box::new(part))
}

impl Node {
    /// Makes an existing directory the state directory of a new node, which is a group of one.
    pub fn init(dir: &StateDir, settings: &Settings) -> Result<NodeId> {
        let key = NodeKey::from_seed(env::random());
        Members::found(&dir.members(), &key, settings)?;
        state::save(&dir.key(), &key).map(|()| key.id())
    }

    /// Loads a node, whose tasks will run on the runtime that the caller has entered. Nothing runs until it is started.
    pub fn open(
        dir: StateDir,
        lifetime: Lifetime,
        settings: Settings,
        make_transport: impl FnOnce(Endpoint<'_>) -> Result<&'static dyn Transport>,
    ) -> Result<&'static Self> {
        let key: NodeKey = state::load(&dir.key())?.context("the node's key has vanished")?;
        let (id, live) = (key.id(), leak(LiveSettings::new(settings.clone())));
        let clones = leak(CloneCheck::open(dir.career(), id)?);
        let members = leak(Members::open(dir.members(), id, clones.is_aside())?);
        let presence = leak(Presence::open(dir.history(), id, &settings)?);
        let rpc = leak(Rpc::new(&key, live, (members, presence, clones), make_transport)?);
        let (store, leases) = (leak(Store::open(&dir, &key)?), leak(Leases::open(dir.leases())?));
        let ledgers = leak(Ledgers::open(&dir.ledgers())?);
        let records = Records { settings: live, members, presence, clones, store, leases };
        let group = leak(Group::new(dir.clone(), key, rpc, records));
        let mail = leak(Mail::open(dir.mail(), group, store)?);
        let holder = leak(Holder::new(group, store, leases, ledgers, mail));
        let maintainers = leak(Maintainers::new(group, (store, leases, ledgers), mail, holder, lifetime));
        let rebalancer = leak(Rebalancer::open(dir.moves(), group, store, maintainers)?);
        let volumes = leak(Volumes::new((dir.clone(), lifetime), group, ledgers, holder, maintainers, rebalancer));
        let node = leak(Self {
            dir,
            lifetime,
            rpc,
            group,
            store,
            maintainers,
            volumes,
            settings: live,
            leases,
            ledgers,
            mail,
            holder,
            rebalancer,
        });
        rpc.attach(node);
        group.attach(node);
        holder.attach(node);
        maintainers.attach(volumes);
        node.configure_parts(&settings, if lifetime == Lifetime::Lasting { STORE_PATIENCE } else { COMMAND_PATIENCE });
        Ok(node)
    }

    /// Opens the volumes and starts the background jobs. The transport may deliver requests once this has returned.
    pub fn start(&'static self) -> Result<()> {
        let Self { group, mail, holder, maintainers, volumes, .. } = *self;
        volumes.open_volumes()?;
        group.members_changed();
        self.leases.volumes().into_iter().for_each(|volume| maintainers.review_stewardship(volume));
        group.jobs.spawn("heartbeats", |job| group.keep_beating(job));
        group.jobs.spawn("watch-store", |job| group.keep_watching_store(job));
        if self.lifetime == Lifetime::Lasting {
            let on_receipt = |from, receipt: &Receipt| {
                maintainers.get(receipt.lease.volume).inspect(|maintainer| maintainer.take_receipt(from, receipt));
            };
            group.jobs.spawn("move-store", |job| group.keep_moving_store(job));
            group.jobs.spawn("offers", |job| group.keep_offering(job));
            group.jobs.spawn("mail", |job| mail.keep_mailing(on_receipt, job));
            group.jobs.spawn("gossip-heads", |job| holder.keep_gossiping(job));
            group.jobs.spawn("follow-orders", |job| holder.keep_running_tasks(job));
            group.jobs.spawn("audit", |job| maintainers.keep_auditing(job));
            group.jobs.spawn("write-orders", |job| maintainers.keep_ordering(job));
            group.jobs.spawn("rebalance", |job| self.rebalancer.keep_rebalancing(job));
            group.jobs.spawn("heal", |job| volumes.keep_healing(job));
            group.jobs.spawn("reopen", |job| volumes.keep_reopening(job));
            group.jobs.spawn("mend-ledgers", |job| self.keep_mending_ledgers(job));
            group.jobs.spawn("mend-keys", |job| self.keep_mending_keys(job));
        }
        Ok(())
    }

    /// Tells the peers that this node is going offline, as far as there is time. It comes before [`Node::stop`].
    pub async fn say_goodbye(&'static self) {
        self.group.withdraw_offer().await;
        if self.lifetime == Lifetime::Lasting {
            self.mail.send_last_mail(|| self.maintainers.write_last_orders()).await;
        }
    }

    /// Closes the volumes, and puts everything on disk.
    pub fn stop(&self) -> Result<()> {
        self.group.jobs.stop();
        let closed = self.volumes.all().iter().map(|local| local.close()).fold(Ok(()), Result::and);
        self.save();
        closed
    }

    /// Puts on disk what the node otherwise saves only now and then.
    pub fn save(&self) {
        let saved = self.group.presence.save().and(self.group.clones.save());
        if let Err(error) = saved.and(self.ledgers.sync().map_err(Into::into)) {
            tracing::warn!("{error:#}");
        }
    }

    /// The background jobs, with the names of their volumes.
    pub fn jobs(&self) -> Vec<JobStatus> {
        let name_of = |id: &String| Some(self.volumes.get(id.parse().ok()?)?.name.clone());
        let with_name = |job: JobStatus| JobStatus { volume_name: job.volume.as_ref().and_then(name_of), ..job };
        self.group.jobs.list().into_iter().map(with_name).collect()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.get()
    }

    /// Changes the settings of a running node.
    pub fn apply_settings(&self, settings: Settings) {
        self.configure_parts(&settings, COMMAND_PATIENCE);
        self.settings.replace(settings);
        self.group.doubt_circle();
        self.group.presence.changes.send_replace(());
    }

    fn configure_parts(&self, settings: &Settings, store_patience: Duration) {
        self.volumes.cache.set_limit(settings.cache_size);
        self.rpc.traffic.upload_limit.set(settings.upload_limit);
        self.rpc.traffic.repair_limit.set(settings.repair_limit);
        self.group.presence.reconfigure(settings);
        self.store.reconfigure(settings, store_patience);
        if let Err(error) = self.group.members.redescribe(&self.group.key, settings, |_| {}) {
            tracing::warn!("{error:#}");
        }
    }

    /// Nothing could replace these files after a restart, but until then the node has their contents in memory.
    pub fn mend_keys(&self) -> Result<()> {
        // A node that has taken a new key, for its next start, still runs with the old one.
        let has_current_key = !self.group.members.silenced.load(Ordering::Acquire);
        let key = if has_current_key { state::rewrite_if_damaged(&self.dir.key(), &self.group.key) } else { Ok(()) };
        let own = key.and(self.group.members.mend_file());
        self.volumes.all().iter().map(|local| local.mend_small_files()).fold(own, Result::and)
    }

    async fn keep_mending_keys(&'static self, mut job: Job) {
        loop {
            job.wait(self.group.pause(|settings| settings.repair_interval)).await;
            job.record(blocking(|| self.mend_keys()).await.err().map(|error| format!("{error:#}")));
        }
    }

    /// Notices a disk that has room again, and a damaged database of ledgers.
    async fn keep_mending_ledgers(&'static self, job: Job) {
        loop {
            job.sleep(LEDGERS_CHECKED_EVERY).await;
            if self.ledgers.needs_mending() {
                blocking(|| self.maintainers.mend_ledgers()).await;
            }
        }
    }
}
