//! What this node has seen of its peers: who is online, who has room, and the odds that a silent one is gone.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use p2pfs_fs::{Time, records};
use p2pfs_policy::{Churn, Standing, Turnover, Watch, Week, WeekReport, YEAR};
use p2pfs_proto::identity::NodeId;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::Instant;

use super::weeks::Weeks;
use crate::env::since_boot;
use crate::settings::Settings;
use crate::{env, state, text};

/// A peer is presumed gone at this probability. It then no longer counts towards the group's size, or as a steward.
pub const PRESUMED_GONE: f64 = 0.5;
/// The clock is read at least once in each [`Settings::tick`]. A gap of this many means a suspend or a stall.
const STALL_TICKS: u32 = 5;
/// How long a peer that failed a read or a store is passed over.
const SLOW_FOR: Duration = Duration::from_secs(5);
const REFUSING_FOR: Duration = Duration::from_secs(10);
/// One late answer, as from a peer that has hung for a while, must not make the next hang take longer to notice.
pub const PING_TIME_STEP: Duration = Duration::from_millis(400);
const DEATHS_FILE: &str = "deaths";

#[derive(Serialize, Deserialize)]
struct History {
    watch: Watch<NodeId>,
    saved: Time,
}

/// It has a file of its own, so that the last release can still read the history.
#[derive(Serialize, Deserialize)]
struct Deaths(Turnover);

records!(History => "the history of peers", Deaths => "the count of peers' deaths");

/// What is known of a peer since this node started.
#[derive(Clone, Copy, Default)]
pub struct Contact {
    pub online: bool,
    /// This rises each time that the peer comes online. What was agreed with it in an earlier session may be out of
    /// date.
    pub session: u64,
    pub free: u64,
    /// The bytes that it holds for others, once it has reported them, and its upload limit in bytes a second.
    pub held: Option<u64>,
    pub bandwidth: Option<f64>,
    pub heard: Option<Instant>,
    /// A ping has gone unanswered for so long that no work waits for this peer, until it is heard from again.
    pub stalled: bool,
    pub last_stall: Option<Instant>,
    /// How long its answers to pings take. This falls at once, and rises by at most [`PING_TIME_STEP`] with each.
    pub ping_time: Duration,
    /// A read has waited for it until `read.timeout`, since it was last online.
    pub awaited_in_vain: bool,
    pub data_arrived: Option<Instant>,
    pub bytes_arrived: u64,
    pub slow_until: Option<Instant>,
    pub refusing_until: Option<Instant>,
    /// Fragments that it has taken in and failed to store, since the last that it stored.
    pub failed_stores: u32,
    /// It has lost or damaged a fragment, so it gets new ones only when nobody else can take them.
    pub careless: bool,
    /// It answers, but counts as offline because the disk with its fragments is not mounted.
    pub disk_away: bool,
    /// The seconds by which its clock was ahead of this node's, if it answered its last heartbeat.
    pub clock_offset: Option<i64>,
}

impl Contact {
    pub fn is_slow(&self) -> bool {
        self.slow_until.is_some_and(|until| Instant::now() < until)
    }

    /// For how long nothing has come from it, counted from `since` at the earliest.
    pub fn silence(&self, since: Instant) -> Duration {
        self.heard.map_or(since, |heard| heard.max(since)).elapsed()
    }

    pub fn is_refusing(&self) -> bool {
        self.refusing_until.is_some_and(|until| Instant::now() < until)
    }
}

struct Seen {
    watch: Watch<NodeId>,
    contacts: HashMap<NodeId, Contact>,
    /// The time of the last tick, on the clock that counts suspend and never jumps.
    ticked: Duration,
    stall: Duration,
}

pub struct Presence {
    path: PathBuf,
    own: NodeId,
    own_disk_away: AtomicBool,
    seen: Mutex<Seen>,
    weeks: Weeks,
    /// Two saves at once would write the same temporary files.
    saving: Mutex<()>,
    /// Signals that some peer came online or went offline.
    pub changes: watch::Sender<()>,
}

/// Converts the time for which this node was absent to seconds. Over a year is far more likely a jump of its clock, and
/// counts as zero.
fn believable(absence: Duration) -> f64 {
    if absence.as_secs_f64() <= YEAR {
        return absence.as_secs_f64();
    }
    tracing::warn!("this machine's clock has jumped ahead by {}, or it was off for so long", text::span(absence));
    0.0
}

impl Presence {
    pub fn open(path: PathBuf, own: NodeId, settings: &Settings) -> Result<Self> {
        let fresh = || History { watch: Watch::new(settings.priors), saved: env::wall_time() };
        let History { mut watch, saved } = state::load_or_forget(&path)?.unwrap_or_else(fresh);
        watch.set_priors(settings.priors);
        if let Some(Deaths(turnover)) = state::load_or_forget(&path.with_file_name(DEATHS_FILE))? {
            watch.set_turnover(turnover);
        }
        watch.resume(believable(SystemTime::from(env::wall_time()).duration_since(saved.into()).unwrap_or_default()));
        let seen = Mutex::new(Seen {
            watch,
            contacts: HashMap::new(),
            ticked: since_boot(),
            stall: settings.tick() * STALL_TICKS,
        });
        let weeks = Weeks::open(path.with_file_name("weeks"), own)?;
        Ok(Self {
            path,
            own,
            own_disk_away: false.into(),
            seen,
            weeks,
            saving: Mutex::default(),
            changes: watch::Sender::new(()),
        })
    }

    pub fn save(&self) -> Result<()> {
        let _saving = self.saving.lock();
        let watch = self.seen.lock().watch.clone();
        let deaths = state::save(&self.path.with_file_name(DEATHS_FILE), &Deaths(watch.turnover()));
        state::save(&self.path, &History { watch, saved: env::wall_time() }).and(deaths).and(self.weeks.save())
    }

    pub fn reconfigure(&self, settings: &Settings) {
        let mut seen = self.seen.lock();
        seen.watch.set_priors(settings.priors);
        seen.stall = settings.tick() * STALL_TICKS;
    }

    /// Brings the history up to the present. Returns whether this node has just resumed, and so knows of nobody who is
    /// online.
    pub fn tick(&self) -> bool {
        let mut seen = self.seen.lock();
        let woke = self.advance(&mut seen);
        self.weeks.tick(woke, || seen.contacts.iter().map(|(&peer, contact)| (peer, contact.online)).collect());
        woke
    }

    fn advance(&self, seen: &mut MutexGuard<'_, Seen>) -> bool {
        let now = since_boot();
        let elapsed = now.saturating_sub(std::mem::replace(&mut seen.ticked, now));
        if elapsed > seen.stall {
            let absence = believable(elapsed);
            if absence > 0.0 {
                tracing::info!("this node was suspended or stalled for {}", text::span(elapsed));
            }
            seen.watch.resume(absence);
            seen.contacts.values_mut().for_each(|contact| contact.online = false);
            self.changes.send_replace(());
        } else {
            seen.watch.advance(elapsed.as_secs_f64());
        }
        elapsed > seen.stall
    }

    /// Watches exactly these peers from now on, and returns the new ones.
    pub fn set_peers(&self, peers: &[NodeId]) -> Vec<NodeId> {
        self.weeks.keep_only(peers);
        let seen = &mut *self.seen.lock();
        for former in seen.watch.peers().filter(|peer| peers.binary_search(peer).is_err()).collect::<Vec<_>>() {
            seen.watch.forget(former);
            seen.contacts.remove(&former);
        }
        let new: Vec<NodeId> = peers.iter().copied().filter(|peer| !seen.contacts.contains_key(peer)).collect();
        for &peer in &new {
            seen.watch.add(peer);
            seen.contacts.insert(peer, Contact::default());
        }
        new
    }

    pub fn note(&self, peer: NodeId, online: bool) {
        let mut seen = self.seen.lock();
        if seen.contacts.get(&peer).is_some_and(|contact| contact.online != online) {
            self.advance(&mut seen);
            seen.watch.saw(peer, online);
            let contact = seen.contacts.entry(peer).or_default();
            contact.online = online;
            contact.awaited_in_vain &= !online;
            contact.session += u64::from(online);
            self.changes.send_replace(());
        }
    }

    /// Records that an offline peer has shown by mail that it was online `age` seconds ago.
    pub fn heard_of(&self, peer: NodeId, age: f64) {
        self.seen.lock().watch.heard_of(peer, age);
    }

    fn update(&self, peer: NodeId, update: impl FnOnce(&mut Contact)) {
        if let Some(contact) = self.seen.lock().contacts.get_mut(&peer) {
            update(contact);
        }
    }

    pub fn heard(&self, peer: NodeId) {
        self.update(peer, |contact| (contact.heard, contact.stalled) = (Some(Instant::now()), false));
    }

    pub fn data_arrived(&self, peer: NodeId, len: usize) {
        let now = Some(Instant::now());
        self.update(peer, |contact| {
            (contact.heard, contact.data_arrived, contact.stalled) = (now, now, false);
            contact.bytes_arrived += len as u64;
        });
    }

    pub fn note_stalled(&self, peer: NodeId) {
        self.update(peer, |contact| (contact.stalled, contact.last_stall) = (true, Some(Instant::now())));
    }

    pub fn note_ping_time(&self, peer: NodeId, time: Duration) {
        self.update(peer, |contact| contact.ping_time = time.min(contact.ping_time + PING_TIME_STEP));
    }

    pub fn note_awaited_in_vain(&self, peer: NodeId) {
        self.update(peer, |contact| contact.awaited_in_vain = !contact.online);
    }

    pub fn set_free(&self, peer: NodeId, free: u64) {
        self.update(peer, |contact| contact.free = free);
    }

    pub fn note_pulse(&self, peer: NodeId, disk_away: bool, clock_offset: i64) {
        self.update(peer, |contact| (contact.disk_away, contact.clock_offset) = (disk_away, Some(clock_offset)));
    }

    /// It has not answered a heartbeat.
    pub fn note_silent(&self, peer: NodeId) {
        self.update(peer, |contact| (contact.disk_away, contact.clock_offset) = (false, None));
        self.note(peer, false);
    }

    /// While its own disk is away, this node counts itself as offline too, so that it does not act as a steward beside
    /// its successor.
    pub fn set_own_disk_away(&self, away: bool) {
        self.own_disk_away.store(away, Ordering::Release);
        self.changes.send_replace(());
    }

    pub fn note_stored(&self, peer: NodeId, bytes: u64) {
        self.update(peer, |contact| {
            (contact.free, contact.failed_stores) = (contact.free.saturating_sub(bytes), 0);
            contact.held = contact.held.map(|held| held.saturating_add(bytes));
        });
    }

    pub fn note_released(&self, peer: NodeId, bytes: u64) {
        self.update(peer, |contact| contact.held = contact.held.map(|held| held.saturating_sub(bytes)));
    }

    pub fn set_load(&self, peer: NodeId, held: u64, bandwidth: Option<u64>) {
        self.update(peer, |contact| {
            (contact.held, contact.bandwidth) = (Some(held), bandwidth.map(|rate| rate as f64))
        });
    }

    pub fn note_slow(&self, peer: NodeId) {
        self.update(peer, |contact| contact.slow_until = Some(Instant::now() + SLOW_FOR));
    }

    /// Passes over a peer that has refused a fragment. Each refusal that `wasted` a transfer doubles the time, up to
    /// about an hour.
    pub fn note_refusing(&self, peer: NodeId, wasted: bool) {
        self.update(peer, |contact| {
            if !contact.is_refusing() {
                contact.refusing_until = Some(Instant::now() + REFUSING_FOR * (1 << contact.failed_stores.min(8)));
                contact.failed_stores += u32::from(wasted);
            }
        });
    }

    pub fn note_careless(&self, peer: NodeId) {
        self.update(peer, |contact| contact.careless = true);
    }

    /// Its connection has ended, so it may have restarted even if it answers at once.
    pub fn note_disconnected(&self, peer: NodeId) {
        self.update(peer, |contact| (contact.session, contact.refusing_until) = (contact.session + 1, None));
        self.changes.send_replace(());
    }

    pub fn contact(&self, peer: NodeId) -> Contact {
        let unknown =
            Contact { online: peer == self.own && !self.own_disk_away.load(Ordering::Acquire), ..Contact::default() };
        self.seen.lock().contacts.get(&peer).copied().unwrap_or(unknown)
    }

    pub fn is_online(&self, peer: NodeId) -> bool {
        self.contact(peer).online
    }

    pub fn is_presumed_gone(&self, peer: NodeId) -> bool {
        self.standing(peer).gone >= PRESUMED_GONE
    }

    pub fn standing(&self, peer: NodeId) -> Standing {
        let standing = self.seen.lock().watch.standing(peer);
        if peer == self.own { Standing { online: true, downtime: 0.0, gone: 0.0, ..standing } } else { standing }
    }

    /// When a peer, or this node itself, can be expected to be online.
    pub fn week(&self, node: NodeId) -> Arc<Week> {
        self.weeks.week(node, self.standing(node).availability)
    }

    /// Stores a peer's own report of its hours, which is its `week(..).report()`. It is checked against what this node
    /// has seen.
    pub fn take_report(&self, peer: NodeId, report: WeekReport) {
        if self.seen.lock().contacts.contains_key(&peer) {
            self.weeks.take_report(peer, report);
        }
    }

    pub fn history_age(&self) -> Duration {
        self.weeks.age()
    }

    pub fn churn(&self) -> Churn {
        self.seen.lock().watch.churn()
    }

    pub fn group_availability(&self) -> f64 {
        self.seen.lock().watch.group_availability()
    }
}
