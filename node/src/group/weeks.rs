//! The weekly availability tables of this node and its peers.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use p2pfs_fs::{Time, records};
use p2pfs_policy::{Attendance, SLOT_SECONDS, Week, WeekReport};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::identity::NodeId;
use crate::state;

/// A node that has just started or woken takes this long to learn who is on.
const WAKING: Duration = Duration::from_secs(20);
/// A table is fitted again after an hour, or when the availability that it assumed has moved this far.
const REFIT_SECONDS: u64 = 3600;
const REFIT_DRIFT: f64 = 0.005;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Register {
    own: Attendance,
    /// When this node last noted that it was on.
    running: Option<u64>,
    peers: BTreeMap<NodeId, (Attendance, Option<WeekReport>)>,
}

records!(Register => "the weekly tables");

struct Fitted {
    week: Arc<Week>,
    time: u64,
    assumed: f64,
}

struct Tables {
    register: Register,
    fitted: HashMap<NodeId, Fitted>,
    woke: Instant,
    /// The slots in which the peers were last noted, and the register last saved.
    noted: Option<u64>,
    saved: Option<u64>,
}

pub struct Weeks {
    path: PathBuf,
    own: NodeId,
    tables: Mutex<Tables>,
}

pub fn unix_now() -> u64 {
    Time::now().seconds.try_into().unwrap_or(0)
}

impl Weeks {
    pub fn open(path: PathBuf, own: NodeId) -> Result<Self> {
        let register = state::load_or_forget(&path)?.unwrap_or_default();
        let tables = Tables { register, fitted: HashMap::new(), woke: Instant::now(), noted: None, saved: None };
        Ok(Self { path, own, tables: tables.into() })
    }

    /// Writes the register, if a slot has passed since it was last written.
    pub fn save(&self) -> Result<()> {
        let mut tables = self.tables.lock();
        let slot = tables.register.running.map(|time| time / SLOT_SECONDS);
        if std::mem::replace(&mut tables.saved, slot) == slot {
            return Ok(());
        }
        let register = tables.register.clone();
        drop(tables);
        state::save(&self.path, &register)
    }

    /// Notes, once in each slot, that this node is on and which `peers` are.
    pub fn tick(&self, woke: bool, peers: impl FnOnce() -> Vec<(NodeId, bool)>) {
        let (tables, now) = (&mut *self.tables.lock(), unix_now());
        let register = &mut tables.register;
        register.own.note_absence(register.running.replace(now).unwrap_or(now), now);
        register.own.note(now, true);
        if woke {
            tables.woke = Instant::now();
        }
        let slot = Some(now / SLOT_SECONDS);
        if tables.woke.elapsed() > WAKING && std::mem::replace(&mut tables.noted, slot) != slot {
            let peers = peers();
            // A node that hears nobody may be the one that is cut off.
            if peers.iter().any(|&(_, online)| online) {
                peers.into_iter().for_each(|(peer, on)| register.peers.entry(peer).or_default().0.note(now, on));
            }
        }
    }

    /// Forgets all but these peers, which are sorted.
    pub fn keep_only(&self, peers: &[NodeId]) {
        let tables = &mut *self.tables.lock();
        tables.register.peers.retain(|peer, _| peers.binary_search(peer).is_ok());
        tables.fitted.retain(|peer, _| peers.binary_search(peer).is_ok());
    }

    /// For how long this node has kept a record, up to six weeks.
    pub fn age(&self) -> Duration {
        Duration::from_secs(self.tables.lock().register.own.watched())
    }

    pub fn take_report(&self, peer: NodeId, report: WeekReport) {
        let tables = &mut *self.tables.lock();
        if tables.register.peers.entry(peer).or_default().1.replace(report) != Some(report) {
            tables.fitted.remove(&peer);
        }
    }

    pub fn week(&self, node: NodeId, assumed: f64) -> Arc<Week> {
        let (tables, now) = (&mut *self.tables.lock(), unix_now());
        let fresh = |fitted: &&Fitted| {
            fitted.time.abs_diff(now) < REFIT_SECONDS && (fitted.assumed - assumed).abs() < REFIT_DRIFT
        };
        if let Some(fitted) = tables.fitted.get(&node).filter(fresh) {
            return fitted.week.clone();
        }
        let week = Arc::new(match tables.register.peers.get(&node) {
            _ if node == self.own => tables.register.own.week(now, assumed, None),
            Some((attendance, report)) => attendance.week(now, assumed, report.as_ref()),
            None => Week::flat(assumed),
        });
        tables.fitted.insert(node, Fitted { week: week.clone(), time: now, assumed });
        week
    }
}
