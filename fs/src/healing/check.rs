//! `check`: verifying that the tree is consistent, and finding the files that cannot be read.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Ino, PackState, Peers, Result};
use crate::cache::{ChunkCache, Fetcher};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::db::{ChunkRow, Entry, FileKind, Inode, Listing, Store, View, chunk_row, go_on};
use crate::tree::{Holds, Tree, Trees, visit_file, walk};

/// Further problems are only counted. A path in a deep tree can take megabytes.
const MAX_PROBLEMS: usize = 100_000;
const MAX_PATH_BYTES: usize = 16 << 20;
const FETCHED_AT_ONCE: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The path from the volume's root. It is empty for a problem of the database as a whole.
    pub path: Vec<u8>,
    pub cause: String,
}

#[derive(Clone, Debug, Default)]
pub struct CheckReport {
    pub files: u64,
    pub bytes: u64,
    pub problems: Vec<Problem>,
    pub problem_count: u64,
}

/// A report in the making.
#[derive(Default)]
struct Findings {
    report: CheckReport,
    path_bytes: usize,
}

impl Findings {
    fn add(&mut self, path: &[u8], cause: impl ToString) {
        self.report.problem_count += 1;
        if self.report.problems.len() < MAX_PROBLEMS && self.path_bytes < MAX_PATH_BYTES {
            self.path_bytes += path.len();
            self.report.problems.push(Problem { path: path.to_vec(), cause: cause.to_string() });
        }
    }
}

/// Tells whether two multisets are equal without holding either: hashes added from one are taken away by the other.
#[derive(Default)]
struct Balance(RandomState, u64);

impl Balance {
    fn add(&mut self, item: impl Hash, times: i64) {
        self.1 = self.1.wrapping_add((self.0.hash_one(item) | 1).wrapping_mul(times as u64));
    }
}

pub(crate) struct Checker<'a> {
    pub store: &'a Store,
    pub peers: &'a dyn Peers,
    pub cache: &'a ChunkCache,
    pub fetcher: &'a Arc<Fetcher>,
    pub trees: &'a Trees,
    pub holds: &'a Holds,
}

impl Checker<'_> {
    /// Checks the volume as it is now. With `read_data` every chunk is opened, from the cache or else from the peers.
    ///
    /// `progress` is told the bytes done and the bytes in all, and stops the check by returning false.
    pub fn check(&self, read_data: bool, mut progress: impl FnMut(u64, u64) -> bool) -> Result<CheckReport> {
        let total = self.store.counters().data_bytes;
        let db = self.store.handle()?;
        let (tree, mut found) = (self.trees.tree(db.snapshot(), Ino::ROOT)?.0, Findings::default());
        match check_structure(&tree.view) {
            Err(error @ Error::Damaged(_)) => found.add(b"", error),
            outcome => outcome?,
        }
        self.check_tree(&tree, b"", read_data, &mut found, |report| progress(report.bytes, total))?;
        // Snapshots share most of their chunks, so they are walked only to name the files that are affected.
        let (files, bytes) = (found.report.files, found.report.bytes);
        let counted = self.trees.hold_followed_snapshots().and_then(|()| self.holds.spread_holds(true));
        if counted.and_then(|()| self.check_held(&db.snapshot(), read_data)).is_err() {
            for (name, snapshot) in tree.snapshots()? {
                let (tree, path) =
                    (self.trees.tree_at(db.snapshot(), Some(snapshot.root)), format!("/.snapshots/{name}"));
                match self.check_tree(&tree, path.as_bytes(), read_data, &mut found, |_| progress(bytes, total)) {
                    Err(error) if error != Error::stopping() => found.add(path.as_bytes(), error),
                    outcome => outcome?,
                }
            }
        }
        Ok(CheckReport { files, bytes, ..found.report })
    }

    fn check_tree(
        &self,
        tree: &Tree<'_>,
        at: &[u8],
        read_data: bool,
        found: &mut Findings,
        mut go_on: impl FnMut(&CheckReport) -> bool,
    ) -> Result<()> {
        walk(tree, Ino::ROOT, |path, ino, inode| {
            found.report.files += 1;
            let checked = match inode {
                None => Err(Error::damaged("its inode")),
                Some(inode) if inode.kind == FileKind::Regular => {
                    found.report.bytes += inode.data_bytes;
                    let mut batch = Vec::new();
                    visit_file(tree, ino, |chunk| self.check_chunk(&tree.view, chunk.id, read_data, &mut batch))
                        .and_then(|()| self.fetcher.fetch_all(batch))
                }
                Some(_) => Ok(()),
            };
            checked.unwrap_or_else(|error| found.add(&[at, path].concat(), error));
            if go_on(&found.report) { Ok(()) } else { Err(Error::stopping()) }
        })
    }

    /// Checks the chunks that only snapshots need.
    fn check_held(&self, view: &View<'_>, read_data: bool) -> Result<()> {
        let mut batch = Vec::new();
        view.scan(layout::CHUNKS, &[], |key, value| {
            let row = ChunkRow::decode(value)?;
            if row.holds > 0 && row.references == 0 {
                self.check_chunk(view, ChunkId(layout::tail(key)?), read_data, &mut batch)?;
            }
            Ok(go_on(true))
        })?;
        self.fetcher.fetch_all(batch)
    }

    /// What has to be read from peers collects in `batch`, and the caller fetches the last of it.
    fn check_chunk(
        &self,
        view: &View<'_>,
        id: ChunkId,
        read_data: bool,
        batch: &mut Vec<(ChunkId, ChunkRow)>,
    ) -> Result<()> {
        let row = chunk_row(view, id)?;
        if row.cached.is_some() && (!read_data || self.cache.open_cached(view, id, &row)?.is_some()) {
            return Ok(());
        }
        let row = match self.ensure_reachable(&row, read_data) {
            Ok(()) => row,
            // Since the check began, compaction may have moved the chunk, or its last file may have been deleted.
            Err(_) => match self.store.handle()?.live().get::<ChunkRow>(&layout::chunk(id))? {
                Some(now) if now.is_needed() && now.cached.is_none() => {
                    self.ensure_reachable(&now, read_data).map(|()| now)?
                }
                _ => return Ok(()),
            },
        };
        batch.extend(read_data.then_some((id, row)));
        if batch.len() >= FETCHED_AT_ONCE { self.fetcher.fetch_all(std::mem::take(batch)) } else { Ok(()) }
    }

    fn ensure_reachable(&self, row: &ChunkRow, read_data: bool) -> Result<()> {
        let location = self.fetcher.best_location(row).ok_or_else(|| Error::damaged("the only copy of a chunk"))?;
        if !self.peers.can_reach(location.pack, location.range()) {
            return Err(Error::Unreachable(format!("too few holders of pack {} are on", location.pack)));
        }
        if !read_data && self.peers.state(location.pack) == PackState::Lost {
            return Err(Error::Unreachable(format!("too few sound fragments of pack {} are left", location.pack)));
        }
        Ok(())
    }
}

/// Checks that every count in the database agrees with what it counts.
fn check_structure(view: &View<'_>) -> Result<()> {
    let [mut links, mut sizes, mut listings, mut references] = std::array::from_fn(|_| Balance::default());
    let mut current: Option<(Ino, Inode, u64)> = None;
    view.scan(layout::ROWS, &layout::inode(Ino::ROOT), |key, value| {
        let (ino, part, name) = layout::parse_row(key)?;
        if part == Part::Inode {
            let inode = Inode::decode(value)?;
            // A directory's own `.` has no row, and nothing names the root.
            let implied = u32::from(inode.is_directory() && inode.links > 0) + u32::from(ino == Ino::ROOT);
            links.add(ino, i64::from(inode.links) - i64::from(implied));
            for (what, count) in
                [inode.data_bytes, inode.reserved_bytes, inode.entries, inode.xattr_list.into()].into_iter().enumerate()
            {
                sizes.add((ino, what), count as i64);
            }
            current = Some((ino, inode, 0));
        }
        let damaged = |what| Error::damaged(format!("{what} of inode {}", ino.0));
        let (_, inode, end) = current.as_mut().filter(|(own, ..)| *own == ino).ok_or_else(|| damaged("the row"))?;
        match part {
            Part::Entry => {
                let entry = Entry::decode(value)?;
                links.add(entry.ino, -1);
                links.add(ino, -i64::from(entry.kind == FileKind::Directory));
                sizes.add((ino, 2usize), -1);
                listings.add((layout::listing(ino, entry.cookie), entry.ino, name), 1);
            }
            Part::Extent => {
                let extent = Extent::decode(key, value)?;
                if extent.start < *end || (extent.end > inode.size && extent.chunk().is_some() && !inode.truncating) {
                    return Err(damaged("an extent"));
                }
                *end = extent.end;
                sizes.add((ino, usize::from(extent.chunk().is_none())), -(extent.len() as i64));
                extent.chunk().inspect(|id| references.add(id, 1));
            }
            Part::Xattr => sizes.add((ino, 3usize), -(name.len() as i64 + 1)),
            _ => {}
        }
        Ok(go_on(true))
    })?;
    view.scan(layout::LISTINGS, &[], |key, value| {
        let listing = Listing::decode(value)?;
        listings.add((key, listing.ino, listing.name.as_slice()), -1);
        Ok(go_on(true))
    })?;
    view.scan(layout::CHUNKS, &[], |key, value| {
        let row = ChunkRow::decode(value)?;
        if row.kind == ChunkKind::Data {
            references.add(ChunkId(layout::tail(key)?), -(row.references as i64));
        }
        Ok(go_on(true))
    })?;
    let balances = [(links, "links"), (sizes, "sizes"), (listings, "directory entries"), (references, "chunks in use")];
    match balances.into_iter().find(|(balance, _)| balance.1 != 0) {
        Some((_, what)) => Err(Error::damaged(format!("the count of {what}"))),
        None => Ok(()),
    }
}
