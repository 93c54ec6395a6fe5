//! The node: its parts, how it starts, and how it stops.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::identity;
use std::fs::File;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use p2pfs_fs::Cache;
use p2pfs_fs::db::Db;
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};

use crate::alert::{self, Alerts};
use crate::group::members::Members;
use crate::group::offers::Board;
use crate::group::presence::Presence;
use crate::group::ticket::Tickets;
use crate::group::twins::Twins;
use crate::identity::{Hash, NodeId, NodeKey, VolumeId};
use crate::keeper::Keeper;
use crate::mail::Mail;
use crate::net::shares::Shares;
use crate::net::swarm::Network;
use crate::net::traffic::Traffic;
use crate::owner::{Healer, Owned, Unopened};
use crate::rebalance::Rebalancer;
use crate::replicator::leases::Leases;
use crate::replicator::store::Store;
use crate::settings::{Settings, last_good, parse_listen};
use crate::state::{self, Lifetime, StateDir};
use crate::{control, process, service, text};

/// A node that was just killed may take a moment to let go of its lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const SETTINGS_POLL: Duration = Duration::from_millis(500);
const MAX_BLOCKING_THREADS: usize = 64;
/// The exit code of a node for one command that found another process at work.
pub const BUSY: i32 = 75;

/// It lives as long as the process, so tasks refer to it as `&'static`.
pub struct Node {
    pub dir: StateDir,
    pub lifetime: Lifetime,
    pub key: NodeKey,
    pub id: NodeId,
    settings: watch::Sender<Arc<Settings>>,
    pub runtime: Handle,
    pub network: Network,
    pub traffic: Traffic,
    pub shares: Shares,
    /// Has the process start again, with the key that is on disk now.
    pub restart: Notify,
    /// Why `metrics.listen` cannot be listened on.
    pub metrics_failure: Mutex<Option<String>>,
    pub alerts: Alerts,
    /// Why the settings in use are not those of `config.toml`.
    pub settings_failure: Mutex<Option<String>>,

    pub members: &'static Members,
    pub twins: Twins,
    pub tickets: Tickets,
    pub presence: Presence,
    pub offers: Board,
    pub mail: Mail,
    pub pinging: Mutex<HashSet<NodeId>>,
    /// The hash of the member list that each peer showed last.
    pub lists_seen: Mutex<HashMap<NodeId, Hash>>,

    pub store: Store,
    pub leases: Leases,
    pub rebalancer: Rebalancer,

    pub ledgers: Db,
    pub cache: Arc<Cache>,
    pub keepers: Mutex<BTreeMap<VolumeId, Arc<Keeper>>>,
    pub volumes: RwLock<BTreeMap<VolumeId, Arc<Owned>>>,
    pub unopened: Mutex<Vec<Unopened>>,
    pub healer: Healer,
    /// The volumes that are being created or restored.
    pub arriving: Mutex<HashMap<VolumeId, String>>,
}

/// Runs work that blocks, away from the threads that serve the network.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        // A panic aborts the process, so this is the runtime shutting down.
        Err(_) => std::future::pending().await,
    }
}

/// Runs a node until it is told to stop.
pub fn run(dir: StateDir, lifetime: Lifetime) -> Result<()> {
    dir.ensure_initialised()?;
    dir.become_owner()?;
    process::prepare();
    let _locks = lock(&dir, lifetime)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_name("network")
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .build()?;
    let _entered = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let node = Node::start(dir, lifetime)?;
    control::server::listen(node)?;
    if lifetime == Lifetime::Lasting {
        alert::start(node)?;
        service::notify::ready(node)?;
    }

    let (ended, command_ended) = tokio::sync::oneshot::channel();
    if lifetime == Lifetime::OneCommand {
        println!("ready");
        std::thread::spawn(move || ended.send(std::io::stdin().read(&mut [0])));
    }
    let again = runtime.block_on(async {
        let again = tokio::select! {
            _ = terminate.recv() => false,
            _ = interrupt.recv() => false,
            _ = command_ended => false,
            () = node.restart.notified(), if lifetime == Lifetime::Lasting => true,
        };
        node.withdraw_offer().await;
        if lifetime == Lifetime::Lasting {
            node.send_last_mail().await;
        }
        again
    });
    if lifetime == Lifetime::Lasting && !again {
        service::notify::stopping();
    }
    let stopped = node.stop();
    if let Err(error) = &stopped {
        tracing::error!("{error:#}");
    }
    if again {
        tracing::error!("cannot start again: {}", start_again(&node.dir));
    }
    process::exit_now((again || stopped.is_err()).into())
}

/// Replaces the process, which so keeps its id for systemd. It returns only if that fails.
fn start_again(dir: &StateDir) -> std::io::Error {
    std::env::current_exe().map_or_else(identity, |program| {
        std::process::Command::new(program).arg0("p2pfs").arg("node").arg("--state").arg(dir.path()).exec()
    })
}

fn lock(dir: &StateDir, lifetime: Lifetime) -> Result<(Option<File>, File)> {
    let context = || format!("cannot lock {:?}", dir.path());
    let contents = dir.contents_lock().with_context(context)?;
    if lifetime == Lifetime::OneCommand {
        return if contents.try_lock().is_ok() { Ok((None, contents)) } else { std::process::exit(BUSY) };
    }
    let (node, started) = (dir.node_lock().with_context(context)?, Instant::now());
    while node.try_lock().is_err() {
        if started.elapsed() > LOCK_PATIENCE {
            bail!("another node is already running on {:?}; stop it, or give this one its own --state DIR", dir.path());
        }
        std::thread::sleep(LOCK_PATIENCE / 100);
    }
    contents.lock().with_context(context)?;
    Ok((Some(node), contents))
}

impl Node {
    pub fn start(dir: StateDir, lifetime: Lifetime) -> Result<&'static Self> {
        let (settings, settings_failure) = last_good::settings_at_start(&dir, lifetime)?;
        let key: NodeKey = state::load(&dir.key())?.context("the node's key has vanished")?;
        let id = key.id();
        let (twins, traffic) = (Twins::open(dir.career(), id)?, Traffic::default());
        let members: &Members = Box::leak(Members::open(dir.members(), id, twins.is_aside())?.into());
        let address = parse_listen(&settings.listen).ok().filter(|_| lifetime == Lifetime::Lasting);
        let (network, listening) =
            Network::listen(&key, members, traffic.upload_limit.clone(), address, settings.mdns)?;
        let node: &'static Self = Box::leak(Box::new(Self {
            lifetime,
            id,
            runtime: Handle::current(),
            network,
            traffic,
            shares: Shares::default(),
            restart: Notify::new(),
            metrics_failure: Mutex::default(),
            alerts: Alerts::default(),
            members,
            twins,
            tickets: Tickets::new(dir.tickets()),
            presence: Presence::open(dir.history(), id, &settings)?,
            offers: Board::default(),
            mail: Mail::open(dir.mail(), id)?,
            pinging: Mutex::default(),
            lists_seen: Mutex::default(),
            store: Store::open(&dir, &key, &settings)?,
            leases: Leases::open(dir.leases())?,
            rebalancer: Rebalancer::open(dir.moves())?,
            ledgers: crate::keeper::ledgers::open(&dir.ledgers())?,
            cache: Cache::new(settings.cache_size),
            keepers: Mutex::default(),
            volumes: RwLock::default(),
            unopened: Mutex::default(),
            healer: Healer::default(),
            settings_failure: Mutex::new(settings_failure),
            arriving: Mutex::default(),
            settings: watch::Sender::new(Arc::new(settings)),
            key,
            dir,
        }));
        node.take_up(&node.settings());
        if lifetime == Lifetime::Lasting {
            last_good::remember_if_in_use(&node.dir, &node.settings());
        }
        node.open_volumes()?;
        tokio::spawn(listening.run(move |event| node.on_network_event(event)));
        node.members_changed();
        node.leases.volumes().into_iter().for_each(|volume| node.review_stewardship(volume));
        tokio::spawn(node.keep_beating());
        tokio::spawn(node.keep_watching_store());
        if lifetime == Lifetime::Lasting {
            tokio::spawn(node.keep_current());
            tokio::spawn(node.keep_healing());
            tokio::spawn(node.keep_reachable());
            tokio::spawn(process::keep_lean());
            tokio::spawn(node.keep_gossiping());
            tokio::spawn(node.keep_auditing());
            tokio::spawn(node.keep_rebalancing());
            tokio::spawn(node.keep_offering());
            tokio::spawn(node.keep_mailing());
            tokio::spawn(node.keep_ordering());
            tokio::spawn(node.keep_running_errands());
            tokio::spawn(node.keep_serving_metrics());
            tracing::info!("{} listens on {}", node.members.name(id), node.settings().listen);
        }
        Ok(node)
    }

    pub fn stop(&self) -> Result<()> {
        tracing::info!("stopping");
        self.alerts.stop();
        control::server::stop_listening(self);
        let volumes: Vec<_> = self.volumes.read().values().cloned().collect();
        let closed = volumes.iter().map(|owned| owned.close()).fold(Ok(()), Result::and);
        if let Err(error) = self.presence.save().and(self.twins.save()).and(self.ledgers.sync().map_err(Into::into)) {
            tracing::warn!("{error:#}");
        }
        closed
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Sleeps for a time that the settings give, even if they change meanwhile, and returns that time.
    pub async fn pause(&self, time: impl Fn(&Settings) -> Duration) -> Duration {
        let (started, mut changes) = (tokio::time::Instant::now(), self.settings.subscribe());
        loop {
            let time = time(&changes.borrow_and_update());
            if tokio::time::timeout_at(started + time, changes.changed()).await.is_err() {
                return time;
            }
        }
    }

    /// Reads `config.toml` again. On an error the old settings stay.
    pub fn reload_settings(&'static self) -> Result<()> {
        static RELOADING: Mutex<()> = Mutex::new(());
        let _reloading = RELOADING.lock();
        let current = last_good::read_current(&self.dir);
        *self.settings_failure.lock() = current.as_ref().err().map(|error| format!("{error:#}"));
        let (mut new, old) = (current?.1, self.settings());
        // Peers must not be told of an address that nothing listens on yet.
        new.listen.clone_from(&old.listen);
        last_good::remember_if_in_use(&self.dir, &new);
        if new != *old {
            self.take_up(&new);
            self.settings.send_replace(Arc::new(new));
            self.doubt_circle();
            self.presence.changes.send_replace(());
            tracing::info!("took up new settings");
        }
        Ok(())
    }

    fn take_up(&self, settings: &Settings) {
        self.cache.set_limit(settings.cache_size);
        self.traffic.upload_limit.set(settings.upload_limit);
        self.traffic.repair_limit.set(settings.repair_limit);
        self.presence.reconfigure(settings);
        self.store.reconfigure(settings);
        if let Err(error) = self.members.redescribe(&self.key, settings, |_| {}) {
            tracing::warn!("{error:#}");
        }
    }

    /// Follows edits to `config.toml`, and a disk that has room again.
    async fn keep_current(&'static self) {
        let stamp = || std::fs::metadata(self.dir.config()).and_then(|file| Ok((file.modified()?, file.len()))).ok();
        let mut seen = None;
        loop {
            tokio::time::sleep(SETTINGS_POLL).await;
            if std::mem::replace(&mut seen, stamp()) != seen
                && let Err(error) = blocking(|| self.reload_settings()).await
            {
                tracing::warn!("keeping the old settings: {}", text::plain(format!("{error:#}")));
            }
            if self.ledgers.has_failed() || self.ledgers.damage().is_some() {
                blocking(|| self.mend_ledgers()).await;
            }
        }
    }
}
