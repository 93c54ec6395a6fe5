//! The weekly availability tables of this node and its peers.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use p2pfs_fs::records;
use p2pfs_policy::{Attendance, SLOT_SECONDS, Week, WeekReport};
use p2pfs_proto::identity::NodeId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::env::unix_now;
use crate::state;

const HOURS_FILE: &str = "hours";
/// A node that has just started or woken takes this long to learn who is online.
const WAKING: Duration = Duration::from_secs(20);
/// A table is fitted again after an hour, or when the availability that it assumed has moved this far.
const REFIT_SECONDS: u64 = 3600;
const REFIT_DRIFT: f64 = 0.005;
/// Each peer's table takes 4 KiB. The save is delayed by one slot for each this many peers, so that a large group does
/// not wear out the disk. Slots that a stop loses count as not observed.
const PEERS_PER_SLOT_UNSAVED: usize = 100;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Hours {
    attendance: Attendance,
    /// When this node last noted that it was online.
    running: Option<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Register {
    peers: BTreeMap<NodeId, (Attendance, Option<WeekReport>)>,
}

records!(Hours => "this node's hours", Register => "the weekly tables");

struct Fitted {
    week: Arc<Week>,
    time: u64,
    assumed: f64,
}

struct Tables {
    own: Hours,
    register: Register,
    fitted: HashMap<NodeId, Fitted>,
    woke: Instant,
    /// The slots in which the peers were last noted, and this node's hours and the register last saved.
    noted: Option<u64>,
    own_saved: Option<u64>,
    saved: Option<u64>,
}

pub struct Weeks {
    path: PathBuf,
    own: NodeId,
    tables: Mutex<Tables>,
}

impl Weeks {
    pub fn open(path: PathBuf, own: NodeId) -> Result<Self> {
        let tables = Tables {
            own: state::load_or_forget(&path.with_file_name(HOURS_FILE))?.unwrap_or_default(),
            register: state::load_or_forget(&path)?.unwrap_or_default(),
            fitted: HashMap::new(),
            woke: Instant::now(),
            noted: None,
            own_saved: None,
            saved: None,
        };
        Ok(Self { path, own, tables: tables.into() })
    }

    /// Saves the tables that are due, at most once in each slot.
    pub fn save(&self) -> Result<()> {
        let mut tables = self.tables.lock();
        let Some(slot) = tables.own.running.map(|time| time / SLOT_SECONDS) else { return Ok(()) };
        if tables.own_saved.replace(slot) == Some(slot) {
            return Ok(());
        }
        let skipped = (tables.register.peers.len() / PEERS_PER_SLOT_UNSAVED) as u64;
        let due = tables.saved.is_none_or(|saved| saved.abs_diff(slot) > skipped);
        tables.saved = if due { Some(slot) } else { tables.saved };
        let (own, register) = (tables.own.clone(), due.then(|| tables.register.clone()));
        drop(tables);
        state::save(&self.path.with_file_name(HOURS_FILE), &own)?;
        register.map_or(Ok(()), |register| state::save(&self.path, &register))
    }

    /// Notes, once in each slot, that this node is online and which `peers` are.
    pub fn tick(&self, woke: bool, peers: impl FnOnce() -> Vec<(NodeId, bool)>) {
        let (tables, now) = (&mut *self.tables.lock(), unix_now());
        let (own, register) = (&mut tables.own, &mut tables.register);
        own.attendance.note_absence(own.running.replace(now).unwrap_or(now), now);
        own.attendance.note(now, true);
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
        Duration::from_secs(self.tables.lock().own.attendance.watched())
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
            _ if node == self.own => tables.own.attendance.week(now, assumed, None),
            Some((attendance, report)) => attendance.week(now, assumed, report.as_ref()),
            None => Week::flat(assumed),
        });
        tables.fitted.insert(node, Fitted { week: week.clone(), time: now, assumed });
        week
    }
}
