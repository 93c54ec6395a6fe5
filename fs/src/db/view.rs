//! Reading the database, either at its latest state or at a RocksDB snapshot.
//!
//! A [`Handle`] keeps the database open and gives out views. A read that meets damage records it, so that the database
//! can be healed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::ControlFlow;

use parking_lot::{MappedRecursiveRwLockReadGuard, Mutex};
use rocksdb::{DB, DBPinnableSlice, ReadOptions};

use super::integrity::{Damage, read_error};
use super::layout;
use crate::base::disk_watch::watched;
use crate::base::record::Record;
use crate::base::{Error, Result};

/// The least key that follows every key with this prefix.
pub fn after(prefix: &[u8]) -> Vec<u8> {
    let mut end = prefix.to_vec();
    while let Some(last) = end.pop() {
        if last < u8::MAX {
            end.push(last + 1);
            break;
        }
    }
    end
}

/// The least key that follows `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Keeps the database open while it is read.
pub struct Handle<'a>(
    pub(super) MappedRecursiveRwLockReadGuard<'a, DB>,
    pub(super) &'a Snapshots,
    pub(super) &'a Damage,
);

impl Handle<'_> {
    /// A view of the latest state.
    pub fn live(&self) -> View<'_> {
        View { db: &self.0, snapshot: None, damage: self.2 }
    }

    /// A view that later writes do not change.
    pub fn snapshot(&self) -> View<'_> {
        let mut all = self.1.lock();
        let snapshot = self.0.snapshot();
        *all.entry(snapshot.sequence_number()).or_default() += 1;
        View { db: &self.0, snapshot: Some(Snapshot(snapshot, self.1)), damage: self.2 }
    }

    /// A number that rises with each batch.
    pub(crate) fn sequence(&self) -> u64 {
        self.0.latest_sequence_number()
    }

    /// The sequence numbers of the snapshots that are in use.
    pub(crate) fn snapshots(&self) -> Vec<u64> {
        self.1.lock().keys().copied().collect()
    }

    pub(super) fn property(&self, name: &str) -> Result<u64> {
        self.0.property_int_value(name)?.ok_or_else(|| Error::Disk(format!("the local database does not know {name}")))
    }
}

/// How many snapshots there are of each sequence number.
pub(super) type Snapshots = Mutex<BTreeMap<u64, usize>>;

struct Snapshot<'a>(rocksdb::Snapshot<'a>, &'a Snapshots);

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.1.lock().entry(self.0.sequence_number()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

pub struct View<'a> {
    db: &'a DB,
    snapshot: Option<Snapshot<'a>>,
    damage: &'a Damage,
}

impl<'a> View<'a> {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        if let Some(snapshot) = &self.snapshot {
            options.set_snapshot(&snapshot.0);
        }
        options
    }

    pub fn bytes(&self, key: &[u8]) -> Result<Option<DBPinnableSlice<'a>>> {
        let value = watched(|| self.db.get_pinned_opt(key, &self.options())).map_err(read_error);
        // A damaged copy of a chunk is dropped by itself, and spoils nothing else.
        value.map_err(|error| if key.starts_with(layout::VALUES) { error } else { self.damage.note(error) })
    }

    /// Reads a value without RocksDB's checksum. This is for values that carry their own.
    pub(crate) fn unverified_bytes(&self, key: &[u8]) -> Result<Option<DBPinnableSlice<'a>>> {
        let mut options = self.options();
        options.set_verify_checksums(false);
        // A block that nobody verified must not be found in the cache by a reader who wants it verified.
        options.fill_cache(false);
        watched(|| self.db.get_pinned_opt(key, &options)).map_err(read_error)
    }

    pub fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>> {
        self.bytes(key)?.map(|bytes| T::decode(&bytes).map_err(|error| self.damage.note(error))).transpose()
    }

    /// Visits the rows under `prefix` in order, from the key `from` on, until `visit` breaks.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan_with(self.options(), prefix, from, visit)
    }

    /// Reads about `bytes` of rows, from the key `from` on, so that their checksums are verified. Cached chunks are
    /// passed over. Returns the key to go on from, unless it reached the end.
    pub fn verify(&self, from: &[u8], mut bytes: usize) -> Result<Option<Vec<u8>>> {
        let (past_values, mut next) = (after(layout::VALUES), None);
        for (from, end) in [(from, Some(layout::VALUES)), (from.max(&past_values), None)] {
            if next.is_some() || end.is_some_and(|end| from >= end) {
                continue;
            }
            let mut options = self.options();
            options.fill_cache(false);
            end.inspect(|end| options.set_iterate_upper_bound(*end));
            self.scan_with(options, &[], from, |key, value| {
                bytes = bytes.saturating_sub(key.len() + value.len());
                next = (bytes == 0).then(|| successor(key));
                Ok(go_on(bytes > 0))
            })?;
        }
        Ok(next)
    }

    fn scan_with(
        &self,
        mut options: ReadOptions,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if !prefix.is_empty() {
            options.set_iterate_upper_bound(after(prefix));
        }
        let mut rows = self.db.raw_iterator_opt(options);
        watched(|| rows.seek(from.max(prefix)));
        while let Some((key, value)) = rows.item() {
            if visit(key, value)?.is_break() {
                return Ok(());
            }
            watched(|| rows.next());
        }
        rows.status().map_err(|error| self.damage.note(read_error(error)))
    }

    /// Up to `limit` rows under `prefix`, from the key `from` on.
    pub fn page<T: Record>(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, T)>> {
        let mut rows = Vec::new();
        self.scan(prefix, from, |key, value| {
            rows.push((key.to_vec(), T::decode(value)?));
            Ok(go_on(rows.len() < limit))
        })?;
        Ok(rows)
    }

    /// The last key under `prefix` that is less than `key`.
    pub(crate) fn key_before(&self, prefix: &[u8], key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut options = self.options();
        options.set_iterate_range(prefix..key);
        let mut rows = self.db.raw_iterator_opt(options);
        watched(|| rows.seek_to_last());
        rows.status().map_err(|error| self.damage.note(read_error(error)))?;
        Ok(rows.key().map(Vec::from))
    }
}

/// Continues a scan while `more` holds.
pub fn go_on(more: bool) -> ControlFlow<()> {
    if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

pub(crate) type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + 'a;

/// Somewhere that a volume's rows can be read in order.
pub(crate) trait Rows {
    /// Visits the rows under `prefix`, from the key `from` on, until `visit` breaks.
    fn scan_rows(&self, prefix: &[u8], from: &[u8], visit: &mut Visit<'_>) -> Result<()>;
}

impl Rows for View<'_> {
    fn scan_rows(&self, prefix: &[u8], from: &[u8], visit: &mut Visit<'_>) -> Result<()> {
        self.scan(prefix, from, visit)
    }
}
