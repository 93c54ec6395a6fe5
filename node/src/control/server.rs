//! The node's end of the control socket. Each connection has a thread, so commands may block.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use p2pfs_fs::Ino;
use parking_lot::Mutex;
use serde_json::{Value, to_value};
use tokio::sync::Semaphore;
use zeroize::Zeroizing;

use super::protocol::{Answer, Command, Envelope, MAX_COMMAND, Peer, Place, Status, VERSION};
use crate::node::Node;
use crate::owner::{Owned, Unopened};

static CONNECTIONS: Semaphore = Semaphore::const_new(128);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// Tells the waiting command how its work goes. An error means that the command has gone, and the work can stop.
pub struct Reporter(Mutex<(UnixStream, Instant)>);

impl Reporter {
    fn send(&self, answer: &Answer) -> Result<()> {
        let mut line = Zeroizing::new(serde_json::to_vec(answer)?);
        line.push(b'\n');
        self.0.lock().0.write_all(&line).context("the command was interrupted")
    }

    fn tick(&self, label: &str, done: u64, total: u64, bytes: bool) -> Result<()> {
        if self.0.lock().1.elapsed() < PROGRESS_EVERY {
            return Ok(());
        }
        // The time moves on only after a success, so that every call fails once one has.
        self.send(&Answer::Progress { label: label.into(), done, total, bytes })?;
        self.0.lock().1 = Instant::now();
        Ok(())
    }

    pub fn progress(&self, label: &str, done_bytes: u64, total_bytes: u64) -> Result<()> {
        self.tick(label, done_bytes, total_bytes, true)
    }

    pub fn count(&self, label: &str, done: u64, total: u64) -> Result<()> {
        self.tick(label, done, total, false)
    }

    pub fn note(&self, text: &str) -> Result<()> {
        self.send(&Answer::Note(text.into()))
    }
}

pub fn listen(node: &'static Node) -> Result<()> {
    let socket = node.dir.socket(node.lifetime)?;
    // This process has the lock, so whatever is there was left by a node that is gone.
    let _ = std::fs::remove_file(&socket.path);
    let listener =
        UnixListener::bind(&socket.path).with_context(|| format!("cannot make a socket in {:?}", node.dir.path()))?;
    thread::Builder::new().name("control".into()).spawn(move || {
        while let Ok(permit) = node.runtime.block_on(CONNECTIONS.acquire()) {
            let started = listener.accept().and_then(|(stream, _)| {
                thread::Builder::new().name("command".into()).spawn(move || {
                    let _entered = node.runtime.enter();
                    serve(node, stream);
                    drop(permit);
                })
            });
            if let Err(error) = started {
                tracing::warn!("cannot take a command: {error}");
                thread::sleep(Duration::from_secs(1));
            }
        }
    })?;
    Ok(())
}

pub fn stop_listening(node: &Node) {
    let _ = node.dir.socket(node.lifetime).and_then(|socket| std::fs::remove_file(&socket.path));
}

fn serve(node: &'static Node, stream: UnixStream) {
    let received = receive(&stream);
    let reporter = Reporter(Mutex::new((stream, Instant::now())));
    let outcome = received.and_then(|(command, caller, descriptor)| node.obey(command, caller, descriptor, &reporter));
    // Nobody is left to tell if this fails.
    let _ = reporter.send(&outcome.map_or_else(|error| Answer::Failed(format!("{error:#}")), Answer::Done));
}

fn receive(stream: &UnixStream) -> Result<(Command, UnixCredentials, Option<OwnedFd>)> {
    stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let caller = getsockopt(stream, PeerCredentials)?;
    ensure!([0, geteuid().as_raw()].contains(&caller.uid()), "only root and the node's own user may command it");
    let (mut line, mut len, mut descriptor) = (Zeroizing::new(vec![0; MAX_COMMAND]), 0, None);
    while !line[..len].ends_with(b"\n") {
        let (read, passed) = p2pfs_mount_helper::receive_with_descriptor(stream, &mut line[len..])?;
        ensure!(read > 0, "the command is incomplete or too long");
        (len, descriptor) = (len + read, descriptor.or(passed));
    }
    let Envelope { version, command } = serde_json::from_slice::<Envelope<Value>>(&line[..len])?;
    let command = serde_json::from_value(command).ok().filter(|_| version <= VERSION);
    let newer = || format!("the running node (control version {VERSION}) is older than this command; restart the node");
    Ok((command.with_context(newer)?, caller, descriptor))
}

impl Node {
    fn obey(
        &'static self,
        command: Command,
        caller: UnixCredentials,
        fuse: Option<OwnedFd>,
        reporter: &Reporter,
    ) -> Result<Value> {
        Ok(match command {
            Command::Reload => to_value(self.reload_settings().map(|()| self.store_schedules())?),
            Command::ReviewStore => {
                self.store.look_again();
                to_value(self.store.trouble())
            }
            Command::ResetStore => to_value(self.store.reset().map(|()| self.store.used())?),
            Command::Overview { ping_first } => {
                if ping_first {
                    self.runtime.block_on(self.ping_all());
                }
                to_value(self.overview())
            }
            Command::Invite { valid_for } => to_value(self.invite(valid_for)?),
            Command::Join { ticket } => {
                self.runtime.block_on(self.join(&ticket))?;
                to_value(self.peer_reports())
            }
            Command::Peers => to_value(self.peer_reports()),
            Command::Group(command) => Ok(self.obey_about_group(command, reporter)?),
            Command::Status => to_value(self.status()),
            Command::Plan => to_value(self.plan(None)?),
            Command::PlanFor { loss_target } => to_value(self.plan(Some(loss_target))?),
            Command::Create { name, code } => {
                to_value(&*self.create_volume(&name, code, (caller.uid(), caller.gid()))?.phrase())
            }
            Command::Volume { name, command } => Ok(self.obey_for_volume(&name, command, reporter)?),
            Command::Phrase { name } => to_value(&*self.secret_of(&name)?.phrase()),
            Command::Sync { name, timeout } => {
                let owned = self.volume_named(&name)?;
                self.runtime.block_on(owned.sync(timeout, reporter))?;
                to_value(owned.status()?)
            }
            Command::Check { name, read_data } => to_value(self.volume_named(&name)?.check(read_data, reporter)?),
            Command::Health { place, chunks } => {
                to_value(self.volume_at(place)?.health(self.inode_at(place)?, chunks)?)
            }
            Command::Evict(place) => to_value(self.volume_at(place)?.evict(self.inode_at(place)?)?),
            Command::Pin(place) => {
                let progress = |done, total| reporter.progress("fetching", done, total).is_ok();
                match self.volume_at(place)?.volume.pin(self.inode_at(place)?, progress) {
                    Err(p2pfs_fs::Error::NoSpace) => {
                        bail!("it does not fit in the cache; raise cache.size, or unpin something")
                    }
                    Err(p2pfs_fs::Error::Unsupported) => bail!("a snapshot cannot be pinned; copy the files out of it"),
                    pinned => to_value(pinned.context("it is pinned, but not all of it could be fetched")?),
                }
            }
            Command::Unpin(place) => to_value(self.volume_at(place)?.volume.unpin(self.inode_at(place)?)?),
            Command::Serves(device) => {
                to_value(self.volume_mounted_as(device).map(|(owned, snapshot)| (owned.name.clone(), snapshot)))
            }
            Command::PrepareMount { name, snapshot } => {
                to_value((self.volume_named(&name)?.settled_mount(snapshot.as_deref())?, geteuid().is_root()))
            }
            Command::Mount { name, snapshot, device, dir, times } => to_value(self.volume_named(&name)?.serve(
                snapshot,
                fuse.context("no descriptor came")?,
                device,
                dir.into(),
                times,
            )?),
            Command::Remount { device, times } => {
                self.volume_at(Place { device, inode: 0 })?.set_access_times(device, times);
                Ok(Value::Null)
            }
        }?)
    }

    /// The kernel may know the root of a snapshot's mount as inode 1.
    fn inode_at(&self, place: Place) -> Result<Ino> {
        match self.volume_mounted_as(place.device) {
            Some((owned, snapshot)) if Ino(place.inode) == Ino::ROOT => owned.root(snapshot.as_deref()),
            _ if Ino(place.inode) == Ino::SNAPSHOTS => bail!("name one snapshot, or something in it"),
            _ => Ok(Ino(place.inode)),
        }
    }

    fn volume_at(&self, place: Place) -> Result<Arc<Owned>> {
        self.volume_mounted_as(place.device).map(|(owned, _)| owned).ok_or_else(|| {
            anyhow!("that is not in a mount of the node at {:?}; check the path and --state", self.dir.path())
        })
    }

    pub(super) fn peer_reports(&self) -> Vec<Peer> {
        self.presence.tick();
        let report = |peer| {
            let (descriptor, standing, contact) =
                (self.members.descriptor(peer)?, self.presence.standing(peer), self.presence.contact(peer));
            let link = self.network.links.best(peer);
            Some(Peer {
                name: descriptor.name.clone(),
                id: peer.to_string(),
                online: standing.online,
                downtime_seconds: standing.downtime,
                permanent_failure_probability: if standing.online { 0.0 } else { standing.gone },
                availability: standing.availability,
                site: Some(descriptor.site.clone()).filter(|site| !site.is_empty()),
                offer_bytes: descriptor.offer,
                free_bytes: standing.online.then_some(contact.free),
                failed_a_check: contact.careless,
                disk_away: contact.disk_away,
                leaving: descriptor.leaving,
                route: link.as_ref().map(|link| link.route),
                address: link.and_then(|link| link.remote).map(|address| address.to_string()),
            })
        };
        let mut peers: Vec<Peer> = self.members.peers().into_iter().filter_map(report).collect();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        peers
    }

    pub fn status(&self) -> Status {
        let (settings, peers) = (self.settings(), self.members.peers());
        let owned: Vec<_> = self.volumes.read().values().cloned().collect();
        let unusable = |owned: &Owned, error: anyhow::Error| Unopened {
            id: owned.keeper.id,
            name: owned.name.clone(),
            cause: format!("{error:#}"),
        };
        let mut volumes: Vec<_> = owned
            .iter()
            .map(|owned| owned.status().unwrap_or_else(|error| self.status_of_unopened(&unusable(owned, error))))
            .collect();
        let unopened = self.unopened.lock().clone();
        volumes.extend(unopened.iter().map(|unopened| self.status_of_unopened(unopened)));
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        let status = Status {
            safe: false,
            headline: String::new(),
            name: settings.name.clone(),
            id: self.id.to_string(),
            hosted_bytes: self.store.used(),
            offer_bytes: settings.offer,
            cache_bytes: self.cache.used(),
            cache_limit_bytes: settings.cache_size,
            sent_bytes: self.traffic.sent.load(Ordering::Relaxed),
            received_bytes: self.traffic.received.load(Ordering::Relaxed),
            repaired_fragments: self.traffic.repaired.load(Ordering::Relaxed),
            peers_online: peers.iter().filter(|&&peer| self.presence.is_online(peer)).count(),
            peers: peers.len(),
            offers: self.offers.makers().len(),
            promised_bytes: self.promised_bytes(),
            belonging: self.belonging(),
            relays: self.members.ways(self.id).relays.into_iter().map(|relay| self.members.given_name(relay)).collect(),
            store_trouble: self.store.trouble(),
            settings_failure: self.settings_failure.lock().clone(),
            alert_failures: self.alerts.failures(),
            volumes,
        };
        status.concluded()
    }
}
