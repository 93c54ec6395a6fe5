//! Giving one stamp to all that has changed since the last.
//!
//! It compares rows with versions, so a change that has its stamp already is passed over. A run that a crash has cut
//! short is therefore simply repeated, and the rows that a merge wrote get no stamp.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, UNIX_EPOCH};

use p2pfs_merge::{Attributes, Contents, File, Kind, Link, LinkId, Stamp};
use parking_lot::Mutex;

use super::conflicts::index_conflict;
use super::digests;
use super::rows::read_seen;
use super::units::Units;
use crate::base::record::Record;
use crate::base::{Error, Ino, Result, Time};
use crate::db::layout::{self, Key, Part};
use crate::db::{Entry, Inode, Mark, Origin, Stamped, Store, Txn, Version, View, go_on};

const VERSIONS_PER_STEP: usize = 1024;
const MAX_NAME_IN_LABEL: usize = 32;

#[derive(Default)]
pub(crate) struct Stamper {
    /// What conflict copies call this machine.
    name: Mutex<String>,
}

impl Stamper {
    pub fn set_name(&self, name: &str) {
        let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "-_".contains(*letter);
        *self.name.lock() = name.chars().filter(is_plain).take(MAX_NAME_IN_LABEL).collect();
    }

    fn label(&self) -> String {
        let now = UNIX_EPOCH + Duration::from_secs(Time::now().seconds.clamp(0, 250_000_000_000).unsigned_abs());
        let time = humantime::format_rfc3339_seconds(now).to_string().replace(['-', ':'], "");
        format!("{}-{time}", self.name.lock())
    }

    /// Stamps the changes in `rows`, which are those of `origin`'s generation and before. The caller has started the
    /// next generation, and holds the packing lock.
    pub fn stamp(&self, store: &Store, rows: &View<'_>, origin: Origin) -> Result<()> {
        let db = store.handle()?;
        let (live, generation) = (db.live(), origin.generation);
        let stamped = live.get::<Stamped>(layout::STAMPED)?.unwrap_or_default();
        let mut edited = HashSet::new();
        rows.scan(layout::EDITS, &layout::edit(stamped.generation + 1, Ino(0)), |key, _| {
            edited.insert(Ino(layout::number(key)?));
            Ok(go_on(true))
        })?;
        let (stamp, label) = (read_seen(&live)?.next(origin.writer), self.label());
        let units = Units::new(rows);
        let mut run = Run { store, rows, live, generation, stamp, label, units, edited, unsaved: BTreeMap::new() };
        // New names come first, so that a renamed link is moved before it would be dropped as missing.
        visit_changes(rows, stamped, |key| match layout::parse_row(key)? {
            (dir, Part::Entry, name) => match rows.get::<Entry>(key)? {
                Some(entry) => run.update(entry.ino, Some((dir, name))),
                None => Ok(()),
            },
            _ => Ok(()),
        })?;
        let mut last = None;
        visit_changes(rows, stamped, |key| match layout::parse_row(key)? {
            (_, Part::Snapshot, name) => run.update_snapshot(name),
            (ino, ..) if ino != Ino::CATALOGUE && last.replace(ino) != Some(ino) => run.update(ino, None),
            _ => Ok(()),
        })?;
        run.save()?;
        let mut txn = store.txn()?;
        txn.put(layout::STAMPED, &Stamped { generation, awaits_all: false });
        txn.delete_range(&layout::edit(0, Ino(0)), &layout::edit(generation + 1, Ino(0)));
        txn.commit()
    }
}

/// Visits the key of each row that may need a stamp.
fn visit_changes(rows: &View<'_>, stamped: Stamped, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    if stamped.awaits_all {
        return rows.scan(layout::ROWS, &[], |key, _| visit(key).map(|()| go_on(true)));
    }
    let first = layout::changes_in(0, stamped.generation + 1);
    rows.scan(&layout::changes(0), &first, |marker, _| {
        let key = [layout::ROWS, marker.get(first.len()..).unwrap_or_default()].concat();
        // An interrupted commit also leaves markers that lie between rows.
        layout::parse_row(&key).map_or(Ok(()), |_| visit(&key)).map(|()| go_on(true))
    })
}

struct Run<'a> {
    store: &'a Store,
    rows: &'a View<'a>,
    live: View<'a>,
    generation: u64,
    stamp: Stamp,
    label: String,
    units: Units<'a>,
    /// The files whose contents have been written, and not yet compared.
    edited: HashSet<Ino>,
    /// Each version as it is stored, and as it will be.
    unsaved: BTreeMap<Ino, [Option<Version>; 2]>,
}

impl Run<'_> {
    fn version(&self, ino: Ino) -> Result<Option<Version>> {
        match self.unsaved.get(&ino) {
            Some([_, version]) => Ok(version.clone()),
            None => self.live.get(&layout::version(ino)),
        }
    }

    fn replace(&mut self, ino: Ino, before: Option<Version>, after: Option<Version>) {
        self.unsaved.entry(ino).or_insert([before, None])[1] = after;
    }

    /// Brings a file's version up to date. With a `name` it records that link, and otherwise it drops the missing ones.
    fn update(&mut self, ino: Ino, name: Option<(Ino, &[u8])>) -> Result<()> {
        let before = self.version(ino)?;
        let after = match self.rows.get::<Inode>(&layout::inode(ino))?.filter(|inode| inode.links > 0) {
            Some(inode) => Some(self.compare(ino, &inode, before.clone(), name)?),
            // The record of a conflict copy stays, so that no other writer makes the copy again.
            None => before.clone().filter(|version| version.file.copy.is_some()).map(|mut version| {
                version.file.copy.iter_mut().for_each(|copy| copy.deleted = true);
                version
            }),
        };
        if before == after {
            return Ok(());
        }
        let mut heads = Vec::new();
        let files = [&before, &after].map(|version| version.as_ref().map(|it| &it.file).filter(|it| it.is_live()));
        let is_moved = files[0].zip(files[1]).is_some_and(|(before, after)| before.links != after.links);
        for file in files.into_iter().flatten().filter(|_| files[0] != files[1]) {
            for link in file.links.values() {
                heads.extend(self.units.heads_over(file.kind, link)?);
                heads.extend((is_moved && self.units.makes_a_head(file.kind, link)?).then_some(ino));
            }
        }
        self.replace(ino, before, after);
        // A member and its heads are saved together, or a repeated run would not know that the heads have changed.
        heads.into_iter().try_for_each(|head| self.stamp_head(head))?;
        if self.unsaved.len() >= VERSIONS_PER_STEP { self.save() } else { Ok(()) }
    }

    fn stamp_head(&mut self, head: Ino) -> Result<()> {
        let before = self.version(head)?;
        // One without a version is new, and gets this stamp in its turn.
        if let Some(mut after) = before.clone().filter(|it| it.file.is_live() && it.file.contents.stamp != self.stamp) {
            after.file.contents = Contents { stamp: self.stamp, label: self.label.clone(), ..after.file.contents };
            self.replace(head, before, Some(after));
        }
        Ok(())
    }

    fn compare(
        &mut self,
        ino: Ino,
        inode: &Inode,
        before: Option<Version>,
        name: Option<(Ino, &[u8])>,
    ) -> Result<Version> {
        let (stamp, is_edited) = (self.stamp, self.edited.remove(&ino));
        let contents = || {
            Ok::<_, Error>(Contents {
                stamp,
                digest: digests::of_contents(self.rows, ino, inode, stamp)?,
                label: self.label.clone(),
            })
        };
        let attributes = Attributes { stamp, digest: digests::of_attributes(self.rows, ino, inode)? };
        let mut version = match before {
            Some(mut version) if version.file.is_live() => {
                if let Some(new) =
                    is_edited.then(contents).transpose()?.filter(|new| new.digest != version.file.contents.digest)
                {
                    version.file.contents = new;
                }
                version
            }
            deleted => {
                let kind = if inode.is_directory() { Kind::Directory } else { Kind::Other };
                let copy =
                    deleted.and_then(|it| it.file.copy).map(|it| p2pfs_merge::ConflictCopy { deleted: false, ..it });
                let file = File { kind, contents: contents()?, attributes, links: BTreeMap::new(), copy };
                Version { file, modified: (stamp, inode.modified) }
            }
        };
        if version.file.attributes.digest != attributes.digest {
            version.file.attributes = attributes;
        }
        if version.modified.1 != inode.modified {
            version.modified = (stamp, inode.modified);
        }
        self.update_links(ino, &mut version.file.links, name)?;
        Ok(version)
    }

    fn update_links(&self, ino: Ino, links: &mut BTreeMap<LinkId, Link>, name: Option<(Ino, &[u8])>) -> Result<()> {
        if name.is_some_and(|(dir, name)| links.values().any(|link| link.dir == dir.into() && link.name == name)) {
            return Ok(());
        }
        let mut missing = Vec::new();
        for (&id, link) in links.iter().filter(|(_, link)| link.stamp != self.stamp) {
            let entry = self.rows.get::<Entry>(&layout::row(link.dir.into(), Part::Entry, &link.name))?;
            missing.extend(entry.is_none_or(|entry| entry.ino != ino).then_some(id));
        }
        match name {
            Some((dir, name)) => {
                let new = || if links.is_empty() { LinkId::default() } else { LinkId(rand::random()) };
                let id = missing.first().copied().unwrap_or_else(new);
                links.insert(id, Link { stamp: self.stamp, repairs: 0, dir: dir.into(), name: name.into() });
            }
            None => links.retain(|id, _| !missing.contains(id)),
        }
        Ok(())
    }

    fn update_snapshot(&self, name: &[u8]) -> Result<()> {
        let key = layout::snapshot_stamp(name);
        let exists = self.rows.bytes(&layout::row(Ino::CATALOGUE, Part::Snapshot, name))?.is_some();
        if exists == self.live.bytes(&key)?.is_some() {
            return Ok(());
        }
        let mut txn = self.begin()?;
        self.write(&mut txn, key, exists.then_some(&self.stamp));
        txn.commit()
    }

    fn save(&mut self) -> Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let unsaved = std::mem::take(&mut self.unsaved);
        let mut txn = self.begin()?;
        for (ino, [before, after]) in unsaved {
            index_conflict(&mut txn, ino, before.as_ref(), after.as_ref());
            self.write(&mut txn, layout::version(ino), after.as_ref());
        }
        txn.commit()
    }

    /// Starts a transaction that issues the stamp.
    fn begin(&self) -> Result<Txn<'_>> {
        let mut txn = self.store.txn()?;
        self.write(&mut txn, layout::seen(self.stamp.writer), Some(&self.stamp));
        Ok(txn)
    }

    /// Writes a row as a change of the generation that is being stamped.
    fn write(&self, txn: &mut Txn<'_>, key: Key, value: Option<&impl Record>) {
        match value {
            Some(value) => txn.put(&key, value),
            None => txn.delete(&key),
        }
        txn.put(&layout::change(0, self.generation, &key[layout::ROWS.len()..]), &Mark);
    }
}
