//! How much file data snapshots keep alive.

use std::collections::HashMap;

use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Result, Signals};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::db::{ChunkRow, Snapshot, Store, View, go_on};
use crate::tree::{HEIGHT, Trees};

/// The file data of one snapshot in a series, as the files' sizes count it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotBytes {
    pub total: u64,
    /// The part that no file has now.
    pub gone: u64,
    /// The part of `gone` that the next snapshot in the series already lacks.
    pub gone_by_next: u64,
}

/// Measures snapshots by the counts as they are stored, so the caller brings those up to date first.
pub(crate) struct SnapshotSpace<'a> {
    pub store: &'a Store,
    pub signals: &'a Signals,
    pub trees: &'a Trees,
}

/// The size of a chunk of file data that no file has now, as it is stored; otherwise 0.
fn stored_len_if_unused(row: &ChunkRow) -> u64 {
    let len = row.location.map(|at| at.len).or(row.cached.map(|cached| cached.len));
    len.filter(|_| row.kind == ChunkKind::Data && row.references == 0).map_or(0, u64::from)
}

/// The length of the data in a row, and the part of that which no file has now.
fn measure_row(view: &View<'_>, key: &[u8], value: &[u8]) -> Result<(u64, u64)> {
    if layout::parse_row(key)?.1 != Part::Extent {
        return Ok((0, 0));
    }
    let extent = Extent::decode(key, value)?;
    let Some(id) = extent.chunk() else { return Ok((0, 0)) };
    let used = view.get::<ChunkRow>(&layout::chunk(id))?.is_some_and(|row| row.references > 0);
    Ok((extent.len(), if used { 0 } else { extent.len() }))
}

impl SnapshotSpace<'_> {
    /// For each snapshot, the stored bytes of file data that deleting it alone would free.
    ///
    /// A size is `None` on a follower, which counts no references, and if part of the snapshot's tree is not cached.
    pub fn unique_bytes<'a>(&self, snapshots: impl Iterator<Item = &'a Snapshot>) -> Result<Vec<Option<u64>>> {
        let db = self.store.handle()?;
        let view = db.snapshot();
        snapshots.map(|snapshot| self.freed_without(&view, snapshot.root)).collect()
    }

    /// Simulates releasing one hold on `root`, and adds up the chunks that would lose their last.
    fn freed_without(&self, view: &View<'_>, root: ChunkId) -> Result<Option<u64>> {
        let (mut freed, mut released, mut taken_back) = (0, vec![root], HashMap::<ChunkId, u64>::new());
        while let Some(id) = released.pop() {
            let Some(row) = view.get::<ChunkRow>(&layout::chunk(id))? else { continue };
            if row.kind == ChunkKind::Data && row.references > 0 {
                continue;
            }
            if row.holds > 1 {
                let count = taken_back.entry(id).or_default();
                *count += 1;
                if *count != row.holds {
                    continue;
                }
            }
            freed += stored_len_if_unused(&row);
            if row.kind == ChunkKind::Node {
                let Some(node) = self.trees.load_node(id, false)?.filter(|_| row.spread) else { return Ok(None) };
                released.extend(node.children()?.into_iter().map(|(child, _)| child));
            }
        }
        Ok(Some(freed))
    }

    /// The stored bytes of file data that some snapshot has and no file has now. It reads the whole chunk index.
    pub fn bytes_only_in_snapshots(&self) -> Result<u64> {
        let mut bytes = 0;
        self.store.handle()?.live().scan(layout::CHUNKS, &[], |_, value| {
            let row = ChunkRow::decode(value)?;
            bytes += if row.holds > 0 { stored_len_if_unused(&row) } else { 0 };
            Ok(go_on(true))
        })?;
        Ok(bytes)
    }

    /// Measures a series of snapshots, and reads each node that they share once.
    pub fn measure_snapshots(&self, series: &[Snapshot]) -> Result<Vec<SnapshotBytes>> {
        let db = self.store.handle()?;
        let (view, mut known, mut measured) = (db.snapshot(), HashMap::new(), Vec::new());
        for (index, snapshot) in series.iter().enumerate() {
            let (total, gone) = self.measure_node(&view, snapshot.root, HEIGHT - 1, &mut known)?;
            let mut gone_by_next = 0;
            if let Some(next) = series.get(index + 1).filter(|_| gone > 0) {
                self.trees.visit_differing_rows(snapshot.root, next.root, |key, old| {
                    gone_by_next += old.map_or(Ok((0, 0)), |value| measure_row(&view, key, value))?.1;
                    Ok(())
                })?;
            }
            measured.push(SnapshotBytes { total, gone, gone_by_next });
        }
        Ok(measured)
    }

    fn measure_node(
        &self,
        view: &View<'_>,
        id: ChunkId,
        level: u8,
        known: &mut HashMap<ChunkId, (u64, u64)>,
    ) -> Result<(u64, u64)> {
        if let Some(&sums) = known.get(&id) {
            return Ok(sums);
        }
        if self.signals.is_stopping() {
            return Err(Error::stopping());
        }
        let mut sums = (0u64, 0u64);
        for (key, value) in &self.trees.node(id, level)?.rows {
            let (total, gone) = match level {
                0 => measure_row(view, &[layout::ROWS, key].concat(), value)?,
                _ => self.measure_node(view, ChunkId::decode(value)?, level - 1, known)?,
            };
            sums = (sums.0.saturating_add(total), sums.1.saturating_add(gone));
        }
        known.insert(id, sums);
        Ok(sums)
    }
}
