//! The fragments held for others. Each is a plain file that starts with its contract.
//!
//! The files are the only record. An index of their names is built at startup, so nothing can disagree with them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{fs, io};

use bytes::Bytes;
use p2pfs_fs::direct::Direct;
use p2pfs_fs::disk::Disk;
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_fs::record::Record;
use p2pfs_fs::{Error, PackId, disk, records};
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::contract::{Contract, FragmentName};
use p2pfs_proto::digest::Digests;
use p2pfs_proto::fragment::BLOCK;
use p2pfs_proto::identity::{Hash, NodeKey, Signed, VolumeId};
use p2pfs_proto::wire::{MAX_BLOCKS, Refusal, Reply};
use p2pfs_proto::{digest, fragment};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::calls::{Calls, Kind};
use super::location::Location;
use super::root::is_shortage;
use crate::state;
use crate::state::StateDir;

/// The greatest size of a file's header: a contract and 256 hashes.
pub const MAX_FRONT: usize = 10 << 10;
/// Shorter reads gain from the kernel's cache and its reading ahead.
const DIRECT_BLOCKS: usize = 8;

/// A file is this record's length in four bytes, the record, and the fragment.
#[derive(Serialize, Deserialize)]
struct Held {
    contract: Signed<Contract>,
    hashes: Vec<Hash>,
}

records!(Held => "a fragment file");

/// The space reserved for packs whose purpose is to free space: a pack that is being compacted, and the records of a
/// deletion. A small store reserves at most a quarter of itself, and so compacts only packs that are mostly garbage.
fn reserve(capacity: u64) -> u64 {
    let ample = (PACK_SIZE as u64 * 3 / 2) + capacity / 200;
    ample.min((capacity / 8).max((capacity / 4).min(PACK_SIZE as u64 * 9 / 16)))
}

#[derive(Default)]
struct VolumeIndex {
    /// Each file's index and size. No node holds two fragments of one pack.
    packs: BTreeMap<PackId, (FragmentIndex, u64)>,
    digests: Digests,
}

#[derive(Default)]
pub(super) struct Index {
    pub location: Location,
    pub offer: u64,
    /// What its fragments may take in all, by the last measure of the disk. No call on the disk is made under the lock.
    disk_capacity: u64,
    /// The node is leaving its group, or out of it.
    closed: bool,
    by_volume: HashMap<VolumeId, VolumeIndex>,
    pub used: u64,
    writing: HashSet<(VolumeId, PackId)>,
    reserved: u64,
    /// This rises whenever a file is added to the index.
    changes: u64,
}

impl Index {
    fn insert(&mut self, name: FragmentName, size: u64) {
        let files = self.by_volume.entry(name.volume).or_default();
        if let std::collections::btree_map::Entry::Vacant(place) = files.packs.entry(name.pack) {
            place.insert((name.index, size));
            files.digests.add(name.pack, name.index);
            (self.used, self.changes) = (self.used + size, self.changes + 1);
        }
    }

    fn remove(&mut self, name: FragmentName) {
        if let Some(files) = self.by_volume.get_mut(&name.volume)
            && let Some(&(index, size)) = files.packs.get(&name.pack).filter(|(index, _)| *index == name.index)
        {
            files.packs.remove(&name.pack);
            files.digests.remove(name.pack, index);
            self.used -= size;
        }
    }

    fn free(&self, with_reserve: bool) -> u64 {
        if self.closed || self.location.away.is_some() || self.location.wanted != self.location.root.path() {
            return 0;
        }
        let capacity = self.offer.min(self.disk_capacity);
        let usable = if with_reserve { capacity } else { capacity - reserve(capacity) };
        usable.saturating_sub(self.used).saturating_sub(self.reserved)
    }

    pub fn scan(root: &Path) -> io::Result<Self> {
        let mut index = Self::default();
        scan(root, &mut index).map(|()| index)
    }

    pub fn replace_files(&mut self, found: Self) {
        (self.by_volume, self.used, self.changes) = (found.by_volume, found.used, self.changes + 1);
    }

    pub fn names(&self) -> Vec<FragmentName> {
        let by_volume =
            self.by_volume.iter().flat_map(|(&volume, files)| files.packs.iter().map(move |held| (volume, held)));
        by_volume.map(|(volume, (&pack, &(index, _)))| FragmentName { volume, pack, index }).collect()
    }

    pub fn has(&self, name: FragmentName) -> bool {
        let held = self.by_volume.get(&name.volume).and_then(|files| files.packs.get(&name.pack));
        held.is_some_and(|(index, _)| *index == name.index)
    }

    pub fn is_quiet(&self) -> bool {
        self.writing.is_empty()
    }
}

pub(super) fn file_name(name: FragmentName) -> String {
    format!("{}/{:02x}/{}.{}", name.volume, name.pack.0[0], name.pack, name.index.0)
}

pub struct Store {
    pub(super) index: Mutex<Index>,
    pub(super) dir: StateDir,
    pub(super) key: NodeKey,
    /// Held while the directory is looked for or changed.
    pub(super) settling: Mutex<()>,
    pub(super) calls: Calls,
}

impl Store {
    /// Finds out how much room the disk has.
    pub(super) fn measure(&self) {
        let (_call, path) = (self.calls.begin(Kind::Look), self.path());
        let room = path.ancestors().find_map(|dir| Disk::holding(dir).ok()).map_or(0, Disk::room);
        let mut index = self.index.lock();
        if index.location.root.path() == path {
            index.disk_capacity = index.used.saturating_add(room);
        }
    }

    pub fn used(&self) -> u64 {
        self.index.lock().used
    }

    /// The bytes that the store can still accept, within the offer and without using its own reserve or the disk's.
    pub fn free(&self) -> u64 {
        self.index.lock().free(false)
    }

    /// Like `free`, for a fragment of this pack, which may be allowed to use the reserve.
    pub fn free_for(&self, pack: PackId) -> u64 {
        self.index.lock().free(pack.may_use_reserve())
    }

    pub fn set_closed(&self, closed: bool) {
        self.index.lock().closed = closed;
    }

    /// The volumes of which it holds any fragment.
    pub fn volumes(&self) -> Vec<VolumeId> {
        self.index.lock().by_volume.iter().filter(|(_, files)| !files.packs.is_empty()).map(|(&id, _)| id).collect()
    }

    /// How many fragments it holds of a volume, and the size of their files.
    pub fn usage(&self, volume: VolumeId) -> (u64, u64) {
        let index = self.index.lock();
        let files = index.by_volume.get(&volume).into_iter().flat_map(|files| files.packs.values());
        files.fold((0, 0), |(count, bytes), (_, size)| (count + 1, bytes + size))
    }

    pub fn digests(&self, volume: VolumeId) -> Digests {
        self.index.lock().by_volume.get(&volume).map(|files| files.digests.clone()).unwrap_or_default()
    }

    pub fn list(&self, volume: VolumeId, bucket: u8) -> Vec<(PackId, FragmentIndex)> {
        let index = self.index.lock();
        let packs =
            index.by_volume.get(&volume).into_iter().flat_map(|files| files.packs.range(digest::bucket(bucket)));
        packs.map(|(&pack, &(index, _))| (pack, index)).collect()
    }

    fn names(&self, volume: VolumeId) -> impl Iterator<Item = FragmentName> {
        let listed = (0..=u8::MAX).flat_map(move |bucket| self.list(volume, bucket));
        listed.map(move |(pack, index)| FragmentName { volume, pack, index })
    }

    /// The contract for the fragment that it holds of this pack.
    pub fn contract(&self, volume: VolumeId, pack: PackId) -> Result<Signed<Contract>, Refusal> {
        self.ensure_present()?;
        let _call = self.name(volume, pack).map(|_| self.calls.begin(Kind::Transfer));
        let (held, holder) =
            (self.open_file(self.name(volume, pack).ok_or(Refusal::Missing)?)?.1.contract, self.key.id());
        // A clone that has taken a new identity answers for the fragments that were copied with it.
        Ok(if held.holder == holder {
            held
        } else {
            self.key.sign(Contract { fragment: held.fragment.clone(), holder })
        })
    }

    /// Like `contract`, for a peer that offers a fragment of the pack. A file with a damaged header is deleted to make
    /// way.
    pub fn contract_or_vacancy(&self, volume: VolumeId, pack: PackId) -> Result<Option<Signed<Contract>>, Refusal> {
        match (self.contract(volume, pack), self.name(volume, pack)) {
            (Err(Refusal::Missing), _) => Ok(None),
            (Err(Refusal::Damaged), Some(name)) => self.remove(name).map(|()| None),
            (held, _) => held.map(Some),
        }
    }

    pub fn holds(&self, volume: VolumeId, pack: PackId) -> bool {
        self.name(volume, pack).is_some()
    }

    pub fn name(&self, volume: VolumeId, pack: PackId) -> Option<FragmentName> {
        let &(index, _) = self.index.lock().by_volume.get(&volume)?.packs.get(&pack)?;
        Some(FragmentName { volume, pack, index })
    }

    /// Returns once the fragment is on disk.
    pub fn put(&self, contract: &Signed<Contract>, hashes: Vec<Hash>, bytes: &[u8]) -> Result<(), Refusal> {
        let name = contract.fragment.name();
        let front = Held { contract: contract.clone(), hashes }.encode();
        let size = (4 + front.len() + bytes.len()) as u64;
        self.ensure_present()?;
        self.measure();
        let _call = self.calls.begin(Kind::Transfer);
        let root = {
            let mut index = self.index.lock();
            if index.free(name.pack.may_use_reserve()) < size {
                return Err(Refusal::Full);
            }
            let held = index.by_volume.get(&name.volume).is_some_and(|files| files.packs.contains_key(&name.pack));
            if held || !index.writing.insert((name.volume, name.pack)) {
                return Err(Refusal::Busy);
            }
            index.reserved += size;
            drop(index);
            self.enter()
        };
        let written = root.and_then(|root| {
            let path = root.path.join(file_name(name));
            path.parent()
                .map_or(Ok(()), disk::create_durably)
                .and_then(|()| disk::write_uncached(&path, &[&(front.len() as u32).to_le_bytes(), &front, bytes]))
                .inspect_err(|error| self.note_failed_write(error))
                .map_err(|error| self.refusal(name, error.into()))
        });
        let mut index = self.index.lock();
        index.writing.remove(&(name.volume, name.pack));
        index.reserved -= size;
        written?;
        index.insert(name, size);
        Ok(())
    }

    /// Returns the file, its header, and the offset at which the fragment starts.
    fn open_file(&self, name: FragmentName) -> Result<(File, Held, u64), Refusal> {
        let root = self.enter()?;
        let file = File::open(root.path.join(file_name(name))).map_err(|error| {
            if is_shortage(&error) {
                return Refusal::Busy;
            }
            if error.kind() != io::ErrorKind::NotFound {
                return self.refusal(name, error.into());
            }
            match self.forget_if_missing(name) {
                // The store has moved since it was entered.
                Ok(()) if self.index.lock().has(name) => Refusal::Busy,
                forgotten => forgotten.err().unwrap_or(Refusal::Missing),
            }
        })?;
        let front = self.read_at(&file, 0, 4).and_then(|len| {
            let len = u32::from_le_bytes(std::array::from_fn(|i| len[i])) as usize;
            Ok((Held::decode(&self.read_at(&file, 4, len.min(MAX_FRONT))?)?, 4 + len as u64))
        });
        let (held, start) = front.map_err(|error| self.refusal(name, error))?;
        let fragment = &held.contract.fragment;
        if fragment.name() != name || fragment.root != fragment::root(&held.hashes) || fragment.header.code.data == 0 {
            return Err(self.refusal(name, Error::Damaged(Held::NAME.into())));
        }
        Ok((file, held, start))
    }

    /// With `verify` it first checks the whole fragment, which finds decay that a sample would miss.
    pub fn read(&self, name: FragmentName, blocks: Range<u32>, verify: bool) -> Result<(Reply, Bytes), Refusal> {
        self.ensure_present()?;
        let _call = self.calls.begin(Kind::Transfer);
        let (file, held, start) = self.open_file(name)?;
        if blocks.is_empty() || blocks.len() > MAX_BLOCKS as usize || blocks.end as usize > held.hashes.len() {
            return Err(Refusal::Invalid);
        }
        let len = held.contract.fragment.header.fragment_len();
        let span = |first: usize, count: usize| {
            (start + (first * BLOCK) as u64, (count * BLOCK).min(len.saturating_sub(first * BLOCK)))
        };
        let check = |block| {
            let (offset, len) = span(block, 1);
            match fragment::blocks_match(&held.hashes, block, &self.read_at(&file, offset, len)?) {
                true => Ok(()),
                false => Err(Error::Damaged(format!("block {block}"))),
            }
        };
        let (offset, len) = span(blocks.start as usize, blocks.len());
        let bytes = (0..if verify { held.hashes.len() } else { 0 })
            .try_for_each(check)
            .and_then(|()| match blocks.len() {
                DIRECT_BLOCKS.. => Direct::new(file).read_at(offset, len).map_err(|error| self.read_failure(error)),
                _ => self.read_at(&file, offset, len).map(Bytes::from),
            })
            .map_err(|error| self.refusal(name, error))?;
        Ok((Reply::Blocks(held.hashes), bytes))
    }

    pub fn remove(&self, name: FragmentName) -> Result<(), Refusal> {
        let root = self.enter()?;
        let _call = self.calls.begin(Kind::Transfer);
        match fs::remove_file(root.path.join(file_name(name))) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.refusal(name, error.into())),
            _ => {
                self.index.lock().remove(name);
                Ok(())
            }
        }
    }

    pub fn remove_volume(&self, volume: VolumeId) -> Result<(), Refusal> {
        self.names(volume).try_for_each(|name| self.remove(name))
    }

    /// Lists a fragment that has no file. Only benchmarks use this.
    pub fn make_up(&self, name: FragmentName) {
        self.index.lock().insert(name, 0);
    }

    /// Takes files that have vanished out of the index.
    pub fn recount(&self, volume: VolumeId) -> Result<(), Refusal> {
        self.names(volume).try_for_each(|name| self.forget_if_missing(name))
    }

    fn forget_if_missing(&self, name: FragmentName) -> Result<(), Refusal> {
        let root = self.enter()?;
        let (_call, changes) = (self.calls.begin(Kind::Transfer), self.index.lock().changes);
        if root.path.join(file_name(name)).try_exists().is_ok_and(|exists| !exists) {
            let mut index = self.index.lock();
            // The file may have been stored again since it was found missing.
            if index.changes != changes {
                drop(index);
                return self.forget_if_missing(name);
            }
            index.remove(name);
        }
        Ok(())
    }

    fn read_at(&self, file: &File, offset: u64, len: usize) -> p2pfs_fs::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        file.read_exact_at(&mut bytes, offset).map(|()| bytes).map_err(|error| self.read_failure(error))
    }

    fn refusal(&self, name: FragmentName, error: Error) -> Refusal {
        if let Err(refusal) = self.ensure_alive() {
            return refusal;
        }
        tracing::warn!("fragment {:?}: {error}", self.path().join(file_name(name)));
        match error {
            Error::NoSpace => Refusal::Full,
            Error::Damaged(_) => Refusal::Damaged,
            // The owner would have it deleted if it were called damaged.
            Error::Newer { .. } => Refusal::Busy,
            _ => Refusal::Disk,
        }
    }
}

fn scan(root: &Path, index: &mut Index) -> io::Result<()> {
    for (volume, dir) in state::entries::<VolumeId>(root)? {
        for (_, bucket) in state::entries::<String>(&dir)?.into_iter().filter(|(_, path)| path.is_dir()) {
            for (file, path) in state::entries::<String>(&bucket)? {
                let parsed =
                    file.split_once('.').and_then(|(pack, index)| Some((pack.parse().ok()?, index.parse().ok()?)));
                match parsed {
                    Some((pack, number)) => {
                        index.insert(
                            FragmentName { volume, pack, index: FragmentIndex(number) },
                            path.metadata()?.len(),
                        );
                    }
                    // It was never acknowledged.
                    None if file.ends_with(disk::PARTIAL) => drop(fs::remove_file(&path)),
                    None => {}
                }
            }
        }
    }
    Ok(())
}
