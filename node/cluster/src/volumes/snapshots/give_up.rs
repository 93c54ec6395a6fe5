//! Giving up automatic snapshots when the peers are full, and saying what snapshots still hold.
//!
//! One automatic snapshot is never given up, so that overwriting every file cannot push out the way back: the newest
//! that is over a day old, or in a younger volume the last from before much was lost. Only the user can delete that
//! one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use p2pfs_fs::{Snapshot, SnapshotKind, Volume};
use p2pfs_policy::{SnapshotData, day_old_snapshots, last_before_loss};
use parking_lot::{Condvar, Mutex};
use tokio::time::Instant;

use crate::env::since_boot;
use crate::volumes::LocalVolume;
use crate::{env, text};

/// A measurement is used for this many times as long as it took, which bounds the share of a core that they take.
const REUSE: u32 = 20;
/// `status` waits this long for a new measurement, and then uses the last one.
const STATUS_WAIT: Duration = Duration::from_millis(500);
/// Deleting a snapshot within this time of `status` naming it counts as following that advice.
const ADVICE_LASTS: Duration = Duration::from_secs(86_400);

type Series = [(String, Snapshot)];

pub struct GiveUpState {
    /// The wall clock less the time since boot, when the volume was opened. It changes if the clock is set.
    clock_offset: i64,
    state: Mutex<State>,
    measured: Condvar,
}

#[derive(Default)]
struct State {
    measuring: bool,
    last: Option<Measurement>,
    /// The snapshots that `status` last named, and when.
    named: Option<(Vec<String>, Instant)>,
    /// The user has deleted the snapshot that stayed, so those up to this sequence number do not take its place.
    waived: Option<u64>,
}

#[derive(Clone)]
struct Measurement {
    /// The bytes that only snapshots have.
    held: u64,
    /// The snapshots that stay, each with whether it has data that no file has now.
    staying: Vec<(String, bool)>,
    series: Vec<(String, Snapshot)>,
    expires: Instant,
}

impl Measurement {
    fn is_current(&self, series: &Series) -> bool {
        self.series == series && Instant::now() < self.expires
    }

    fn keeps(&self, name: &str) -> bool {
        self.staying.iter().any(|(staying, _)| staying == name)
    }
}

impl Default for GiveUpState {
    fn default() -> Self {
        let clock_offset = env::wall_time().seconds - since_boot().as_secs() as i64;
        Self { clock_offset, state: Mutex::default(), measured: Condvar::new() }
    }
}

impl GiveUpState {
    fn measure(&self, volume: &Volume, series: &Series) -> Result<Measurement> {
        let (started, waived) = (Instant::now(), self.state.lock().waived);
        let eligible = &series[series.partition_point(|(_, snapshot)| Some(snapshot.sequence()) <= waived)..];
        let snapshots: Vec<Snapshot> = eligible.iter().map(|(_, snapshot)| *snapshot).collect();
        let times: Vec<i64> = snapshots.iter().map(|snapshot| snapshot.time.seconds).collect();
        // If the clock has been set since the start, either reading may be the true one, and both must be safe.
        let (wall, steady) = (env::wall_time().seconds, self.clock_offset + since_boot().as_secs() as i64);
        let clocks = [wall, if wall.abs_diff(steady) < 3600 { wall } else { steady }];
        let day_old = clocks.map(|now| day_old_snapshots(&times, now)).concat();
        let mut places: BTreeSet<usize> = day_old.iter().flatten().copied().collect();
        if day_old.contains(&None) {
            let data = volume.measure_snapshots(&snapshots)?.into_iter().map(|bytes| SnapshotData {
                total: bytes.total,
                gone: bytes.gone,
                gone_by_next: bytes.gone_by_next,
            });
            places.extend(last_before_loss(&data.collect::<Vec<_>>()));
        }
        let kept = volume.measure_snapshots(&places.iter().map(|&place| snapshots[place]).collect::<Vec<_>>())?;
        let staying = places.iter().zip(kept).map(|(&place, bytes)| (eligible[place].0.clone(), bytes.gone > 0));
        let measurement = Measurement {
            held: volume.bytes_only_in_snapshots()?,
            staying: staying.collect(),
            series: series.to_vec(),
            expires: Instant::now() + started.elapsed() * REUSE,
        };
        self.state.lock().last = Some(measurement.clone());
        Ok(measurement)
    }

    /// The latest measurement that can be had quickly. At most one thread makes a new one.
    fn recent(self: &Arc<Self>, volume: &Arc<Volume>, series: &Series) -> Result<Option<Measurement>> {
        let mut state = self.state.lock();
        if !state.measuring && !state.last.as_ref().is_some_and(|last| last.is_current(series)) {
            let (give_up, volume, series) = (self.clone(), volume.clone(), series.to_vec());
            std::thread::Builder::new().name("snapshot space".into()).spawn(move || {
                if let Err(error) = give_up.measure(&volume, &series) {
                    tracing::debug!("cannot measure the snapshots: {error:#}");
                }
                give_up.state.lock().measuring = false;
                give_up.measured.notify_all();
            })?;
            state.measuring = true;
            self.measured.wait_while_for(&mut state, |state| state.measuring, STATUS_WAIT);
        }
        Ok(state.last.clone())
    }
}

/// A word as a shell must be given it.
fn quoted(word: &str) -> String {
    match word.chars().all(|letter| letter.is_alphanumeric() || "-_.+".contains(letter)) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

impl LocalVolume {
    /// Deletes the oldest automatic snapshot that may go, and says whether there was one. It blocks.
    /// With `after`, it spares those that a head of that generation has.
    pub(crate) fn thin_snapshots(&self, after: Option<u64>) -> Result<bool> {
        if !self.is_owner() {
            return Ok(false);
        }
        let series = self.automatic_snapshots()?;
        // Deleting a snapshot of the present would free nothing, and the schedule would take it again.
        let may_go = |(name, snapshot): &&(String, Snapshot)| {
            Some(snapshot.sequence()) > after
                && self.volume.has_changed_since(snapshot)
                && self.mounted_at(Some(name)).is_none()
        };
        let candidates: Vec<&String> = series.iter().filter(may_go).map(|(name, _)| name).collect();
        let victim = |measurement: &Measurement| candidates.iter().copied().find(|name| !measurement.keeps(name));
        // An earlier measurement may say that nothing can go, but only a new one may decide what does.
        let last = self.give_up.state.lock().last.clone();
        if candidates.is_empty() || last.is_some_and(|last| last.is_current(&series) && victim(&last).is_none()) {
            return Ok(false);
        }
        let Some(name) = victim(&self.give_up.measure(&self.volume, &series)?) else { return Ok(false) };
        self.remove_snapshot(name)?;
        tracing::info!("{}: deleted the automatic snapshot {name} to make room", self.name);
        Ok(true)
    }

    /// What `status` says about snapshots while the peers are full. It is `None` if deleting them would free nothing.
    pub fn describe_snapshot_space(&self) -> Result<Option<String>> {
        let all = self.volume.snapshots()?;
        if all.is_empty() || !self.is_owner() {
            return Ok(None);
        }
        let measurement = self.give_up.recent(&self.volume, &self.automatic_snapshots()?)?;
        let Some(Measurement { held: held @ 1.., staying, .. }) = measurement else { return Ok(None) };
        let volume = quoted(&self.name);
        let mut words = format!("snapshots hold {} that no file has now", text::size(held));
        let exists = |name: &String| all.iter().any(|(known, _)| known == name);
        let named: Vec<String> =
            staying.into_iter().filter_map(|(name, holds)| (holds && exists(&name)).then_some(name)).collect();
        for name in &named {
            words += &format!(
                "; {name} is kept for undoing changes until you run `p2pfs snapshot delete {volume} {}`",
                quoted(name)
            );
        }
        if all.iter().any(|(_, snapshot)| snapshot.kind != SnapshotKind::Automatic) {
            words +=
                &format!("; only automatic ones are deleted for you, and `p2pfs snapshot list {volume}` shows all");
        }
        if !named.is_empty() {
            self.give_up.state.lock().named = Some((named, Instant::now()));
        }
        Ok(Some(words))
    }

    /// Once the user has deleted the snapshot that `status` named, the others may all be thinned. Otherwise the next
    /// would take its place and hold the same space.
    pub(crate) fn note_deleted_by_user(&self, name: &str) -> Result<()> {
        let newest = self.automatic_snapshots()?.into_iter().rfind(|(_, it)| self.volume.has_changed_since(it));
        let mut state = self.give_up.state.lock();
        let advised = |(names, at): &mut (Vec<String>, Instant)| {
            at.elapsed() < ADVICE_LASTS && names.iter().any(|named| named == name)
        };
        if state.named.take_if(advised).is_some() {
            state.waived = state.waived.max(newest.map(|(_, snapshot)| snapshot.sequence()));
        }
        Ok(())
    }
}
