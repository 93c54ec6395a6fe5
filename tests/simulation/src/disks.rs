//! What is really on the machines' disks, whatever the nodes believe.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use p2pfs_fs::record::Record;
use p2pfs_fs::{PackId, records};
use p2pfs_proto::contract::{Contract, PackHeader};
use p2pfs_proto::identity::{Hash, Signed};
use serde::{Deserialize, Serialize};

use crate::os;

/// The record at the front of a fragment's file, after its length in four bytes.
#[derive(Serialize, Deserialize)]
struct Front {
    contract: Signed<Contract>,
    hashes: Vec<Hash>,
}

records!(Front => "a fragment file");

pub struct Fragment {
    path: PathBuf,
    pub header: PackHeader,
    pub index: u8,
}

impl Fragment {
    pub fn delete(&self) {
        os::unscheduled(|| fs::remove_file(&self.path)).expect("a fragment can be deleted");
    }
}

/// The fragments that are stored under a state directory.
pub fn fragments(state: &Path) -> Vec<Fragment> {
    let read = |path: PathBuf| {
        let (file, mut len) = (File::open(&path).ok()?, [0; 4]);
        file.read_exact_at(&mut len, 0).ok()?;
        let mut front = vec![0; u32::from_le_bytes(len) as usize];
        file.read_exact_at(&mut front, 4).ok()?;
        let fragment = Front::decode(&front).ok()?.contract.fragment.clone();
        Some(Fragment { path, header: (*fragment.header).clone(), index: fragment.index.0 })
    };
    let files = entries(&state.join("fragments")).into_iter().flat_map(|volume| entries(&volume));
    let files = files.flat_map(|bucket| entries(&bucket)).filter(|file| !file.to_string_lossy().ends_with("partial"));
    files.map(|file| read(file).expect("a fragment's file is whole once it has its name")).collect()
}

/// How many distinct fragments there are of each pack.
pub fn count_distinct(fragments: &[Fragment]) -> BTreeMap<PackId, usize> {
    let distinct: BTreeSet<_> = fragments.iter().map(|fragment| (fragment.header.pack, fragment.index)).collect();
    let mut counts = BTreeMap::new();
    distinct.into_iter().for_each(|(pack, _)| *counts.entry(pack).or_default() += 1);
    counts
}

/// Copies a state directory as it is at this instant, like a snapshot of a virtual machine's disk.
pub fn copy(from: &Path, to: &Path) {
    fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
        if !from.is_dir() {
            return fs::copy(from, to).map(drop);
        }
        fs::create_dir(to)?;
        entries(from).iter().try_for_each(|entry| copy_tree(entry, &to.join(entry.file_name().unwrap_or_default())))
    }
    os::wait_for_rocksdb();
    os::unscheduled(|| copy_tree(from, to)).expect("there is room for a copy of a disk");
}

pub fn remove(dir: &Path) {
    os::wait_for_rocksdb();
    os::unscheduled(|| fs::remove_dir_all(dir)).expect("a disk can be removed");
}

fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    entries.sort();
    entries
}
