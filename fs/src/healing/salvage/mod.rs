//! Copying what only a damaged database has into its replacement.
//!
//! The replacement starts as the newest head. Files are compared by inode number and copied whole, and then the names
//! of the directories that changed. Any read of the old database may fail, and only costs what it would have given.
//!
//! If the old database has gaps or is behind the head, a difference may be an old row and not a new change. Then a file
//! is taken only if its change time is later, and no name is removed.

mod files;
mod names;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Ino, Keys, PackId, PackKind, PackState, Peers, Result, Time};
use crate::cache::Segments;
use crate::db::Version;
use crate::db::layout::{self, Part};
use crate::db::{
    Blob, ChunkRow, Counters, Db, Inode, Known, Mark, Origin, PackRow, Remains, Snapshot, Store, View, go_on, successor,
};
use crate::history::{Foreign, Lineage, add_snapshot, learn};
use crate::packs::Packer;
use crate::posix::Files;
use crate::tree::{HEIGHT, Holds, Trees};

/// What became of the changes that the peers did not have.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Salvaged {
    /// The files and directories whose unsent changes were saved.
    pub files: u64,
    /// It is certain that nothing was lost.
    pub complete: bool,
    /// The directory in the root that has what lost its name or part of its contents, if anything did.
    pub recovered: Option<String>,
}

/// The parts of the replacement volume that salvaging writes to.
#[derive(Clone, Copy)]
pub(crate) struct SalvageTarget<'a> {
    pub store: &'a Store,
    pub keys: &'a Keys,
    pub peers: &'a dyn Peers,
    pub trees: &'a Trees,
    pub holds: &'a Holds,
    pub files: &'a Files,
    pub packer: &'a Packer,
    pub lineage: &'a Lineage,
}

pub(super) struct Salvage<'a> {
    pub new: SalvageTarget<'a>,
    pub old: View<'a>,
    segments: Segments,
    /// Every row of the old database that can be read is its latest, and it descends from the head.
    pub exact: bool,
    /// When the head was committed.
    pub since: Time,
    pub complete: bool,
    /// The inodes that were copied, as the old database has them.
    pub copied: BTreeMap<Ino, Inode>,
    /// Changed files that could be read only in part.
    pub partial: BTreeMap<Ino, Inode>,
    /// The inodes that are new or have had a name removed, and so may have none. A directory leaves the set when it
    /// gets one.
    pub maybe_orphans: BTreeSet<Ino>,
}

/// Copies into `new` what only the database at `damaged` has. `base` is the head that `new` was built from.
pub(crate) fn salvage_into(
    new: SalvageTarget<'_>,
    base: Option<Foreign>,
    damaged: &Path,
    scratch: &Path,
) -> Result<Salvaged> {
    let Some(Remains { db, has_last_writes, has_gaps }) = Db::open_remains(damaged, scratch)? else {
        return Ok(Salvaged { complete: new.trees.is_follower(), ..Salvaged::default() });
    };
    let db = db.handle()?;
    let (old, segments) = (db.live(), Segments::new(damaged)?);
    let counters = old.get::<Counters>(layout::COUNTERS).ok().flatten();
    let is_ahead = counters.is_some_and(|counters| base.is_none_or(|base| descends(&old, counters, base.origin)));
    let is_sent = |counters: Counters| {
        !counters.changed && base.is_some_and(|base| counters.last_changed <= base.origin.generation)
    };
    let (exact, all_sent) = (is_ahead && !has_gaps, is_ahead && counters.is_some_and(is_sent));
    let mut salvage = Salvage {
        new,
        old,
        segments,
        exact,
        since: base.map(|base| base.time).unwrap_or_default(),
        complete: has_last_writes && (exact || all_sent),
        copied: BTreeMap::new(),
        partial: BTreeMap::new(),
        maybe_orphans: BTreeSet::new(),
    };
    let mut recovered = None;
    if !(new.trees.is_follower() || (exact && all_sent)) {
        let mut txn = new.store.txn()?;
        txn.counters.last_ino = txn.counters.last_ino.max(counters.map_or(0, |counters| counters.last_ino));
        txn.commit()?;
        salvage.copy_changed_inodes()?;
        recovered = salvage.repair_names()?;
        salvage.copy_catalogue()?;
    }
    let files = (salvage.copied.len() + salvage.partial.len()) as u64;
    let complete = new.trees.is_follower() || (salvage.complete && (exact || files == 0));
    if let Some(counters) = counters.filter(|_| complete && !new.trees.is_follower()) {
        salvage.account_for_packs(counters.origin())?;
    }
    salvage.copy_pins_and_cache()?;
    Ok(Salvaged { files, complete, recovered })
}

fn descends(old: &View<'_>, counters: Counters, head: Origin) -> bool {
    let known = || old.get::<Known>(&layout::writer(head.writer));
    match counters.writer == head.writer {
        true => head.generation < counters.generation,
        false => known().is_ok_and(|known| known.is_some_and(|known| head.generation <= known.commits)),
    }
}

impl Salvage<'_> {
    /// Visits the rows under `prefix` that can be read, and returns whether that was all. An error of `visit` ends it.
    pub fn scan_old(&self, prefix: &[u8], mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<bool> {
        let mut visited = Ok(());
        let scanned = self.old.scan(prefix, &[], |key, value| {
            visited = visit(key, value);
            Ok(go_on(visited.is_ok()))
        });
        visited.map(|()| scanned.is_ok())
    }

    /// The old database's copy of a chunk, if it is sound.
    fn old_chunk(&self, id: ChunkId, row: &ChunkRow) -> Option<Vec<u8>> {
        let cached = row.cached?;
        let sealed = match cached.address {
            Some(address) => self.segments.read(address, cached.len).ok()?,
            None => self.old.unverified_bytes(&layout::value(cached.slot)).ok()??.to_vec(),
        };
        self.new.keys.open(&id.0, &sealed).is_ok().then_some(sealed)
    }

    /// Makes sure that the replacement has a chunk or knows a pack that does, and returns whether it could.
    pub fn copy_chunk(&self, id: ChunkId, kind: ChunkKind) -> Result<bool> {
        let old = self.old.get::<ChunkRow>(&layout::chunk(id)).ok().flatten();
        if let Some(location) = old.as_ref().and_then(|row| row.location).filter(|_| kind == ChunkKind::Data) {
            self.index_placed_pack(location.pack)?;
        }
        let mut txn = self.new.store.txn()?;
        let row = txn.chunk(id)?.clone().unwrap_or_else(|| ChunkRow::new(kind));
        let state = row.location.map_or(PackState::Lost, |at| self.new.peers.state(at.pack));
        if row.cached.is_some() || row.is_needed() || state >= PackState::Placed {
            return Ok(true);
        }
        let Some(sealed) = old.and_then(|row| self.old_chunk(id, &row)) else {
            return Ok(state >= PackState::Readable);
        };
        txn.cache(id, kind, sealed[..].into())?.unpack();
        txn.commit().map(|()| true)
    }

    /// A data pack may have reached the peers, and left the cache, before any head named it.
    fn index_placed_pack(&self, pack: PackId) -> Result<()> {
        if self.new.packer.knows_pack(pack)? || self.new.peers.state(pack) < PackState::Readable {
            return Ok(());
        }
        let Ok(Some(PackRow { contents, .. })) = self.old.get(&layout::pack(pack)) else { return Ok(()) };
        let mut txn = self.new.store.txn()?;
        if contents.chunks.first().is_some_and(|chunk| chunk.kind.pack_kind() == PackKind::Data) {
            self.new.packer.keep_contents(&mut txn, &contents)?;
        }
        self.new.packer.index(&mut txn, contents)?;
        txn.commit()
    }

    fn copy_tree(&self, id: ChunkId, level: u8) -> Result<bool> {
        let row = self.new.store.handle()?.live().get::<ChunkRow>(&layout::chunk(id))?;
        if row.is_some_and(|row| row.is_needed()) {
            return Ok(true);
        }
        let node = if self.copy_chunk(id, ChunkKind::Node)? { self.new.trees.load_node(id, false)? } else { None };
        let Some(node) = node.filter(|node| node.level == level) else { return Ok(false) };
        node.children()?.into_iter().try_fold(true, |whole, (child, kind)| {
            Ok(whole && if level > 0 { self.copy_tree(child, level - 1)? } else { self.copy_chunk(child, kind)? })
        })
    }

    /// Copies the snapshots and the settings that the head lacks.
    fn copy_catalogue(&mut self) -> Result<()> {
        let (new, mut whole) = (self.new, true);
        let readable = self.scan_old(&layout::inode(Ino::CATALOGUE)[..layout::ROWS.len() + 8], |key, value| {
            let ours = new.store.handle()?.live().bytes(key)?.map(|bytes| bytes.to_vec());
            match (layout::parse_row(key)?, Snapshot::decode(value)) {
                ((_, Part::Snapshot, name), Ok(snapshot))
                    if ours.is_none() && !new.lineage.explains(snapshot.made)? =>
                {
                    if self.copy_tree(snapshot.root, HEIGHT - 1)? {
                        let mut txn = new.store.txn()?;
                        add_snapshot(
                            &mut txn,
                            &String::from_utf8_lossy(name),
                            snapshot.root,
                            snapshot.time,
                            snapshot.kind,
                        )?;
                        txn.commit()?;
                    } else {
                        whole = false;
                    }
                }
                // A conflict copy must stay the same file for every writer. The next commit stamps it afresh.
                ((_, Part::Version, _), _)
                    if ours.is_none() && self.copied.contains_key(&Ino(layout::number(key)?)) =>
                {
                    let mut version = Version::decode(value)?;
                    if let Some(copy) = &mut version.file.copy {
                        copy.deleted = true;
                        let mut txn = new.store.txn()?;
                        txn.put_row(key, &version);
                        txn.commit()?;
                    }
                }
                ((_, Part::Xattr, _), _) if ours.as_deref() != Some(value) && (self.exact || ours.is_none()) => {
                    let mut txn = new.store.txn()?;
                    txn.put_row(key, &Blob::decode(value)?);
                    txn.commit()?;
                }
                _ => {}
            }
            Ok(())
        })?;
        self.complete &= readable && whole;
        Ok(())
    }

    /// Lets collection take the packs that the old database made after the head, and that nothing here needs.
    fn account_for_packs(&self, last: Origin) -> Result<()> {
        let mut txn = self.new.store.txn()?;
        self.scan_old(&layout::row(Ino::CATALOGUE, Part::Writer, &[]), |key, value| {
            learn(&mut txn, layout::number(key)?, Known { commits: 0, ..Known::decode(value)? })
        })?;
        learn(&mut txn, last.writer, Known { commits: 0, packs: last.generation })?;
        txn.commit()
    }

    /// Of the cache, only what could not have been evicted is copied. The rest is fetched when it is read.
    fn copy_pins_and_cache(&self) -> Result<()> {
        let new = self.new;
        new.holds.spread_holds(false)?;
        self.scan_old(layout::PINS, |key, _| {
            let mut txn = new.store.txn()?;
            txn.put(key, &Mark);
            txn.commit()
        })?;
        let (mut evictable, mut from) = (std::collections::HashMap::new(), Vec::new());
        loop {
            let page = new.store.handle()?.live().page::<ChunkRow>(layout::CHUNKS, &from, 1024)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            from = successor(last);
            for (key, row) in page.iter().filter(|(_, row)| row.cached.is_none() && row.is_needed()) {
                if row
                    .location
                    .is_some_and(|at| *evictable.entry(at.pack).or_insert_with(|| new.peers.may_evict(at.pack)))
                {
                    continue;
                }
                let id = ChunkId(layout::tail(key)?);
                if let Some(sealed) = self.old.get(key).ok().flatten().and_then(|old| self.old_chunk(id, &old)) {
                    let mut txn = new.store.txn()?;
                    txn.cache(id, row.kind, sealed[..].into())?;
                    txn.commit()?;
                }
            }
        }
    }
}
