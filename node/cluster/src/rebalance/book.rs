//! The agreed moves, as both the owner and the receiving peer store them on disk.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use p2pfs_fs::record::Record;
use p2pfs_fs::{PackId, records};
use p2pfs_policy::Moves;
use p2pfs_proto::identity::{NodeId, VolumeId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::state;

/// The fragments that this node has agreed to take over for one volume.
#[derive(Clone, Serialize, Deserialize)]
pub struct Promise {
    pub packs: Vec<(PackId, u64)>,
    /// The Unix time at which it lapses.
    pub until: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Book {
    pub owned: BTreeMap<VolumeId, Moves<NodeId, PackId>>,
    pub promises: BTreeMap<(NodeId, VolumeId), Promise>,
}

records!(Book => "the open contracts");

pub struct Books {
    path: PathBuf,
    book: Mutex<Book>,
    /// What the file holds, so that it is written only when that changes.
    saved: Mutex<Vec<u8>>,
}

impl Books {
    pub fn open(path: PathBuf) -> Result<Self> {
        let book: Book = state::load_or_forget(&path)?.unwrap_or_default();
        Ok(Self { path, saved: book.encode().into(), book: book.into() })
    }

    pub fn read<T>(&self, read: impl FnOnce(&Book) -> T) -> T {
        read(&self.book.lock())
    }

    /// Returns once the edit is on disk. If it cannot be written, that is logged and the edit is undone.
    pub fn edit<T>(&self, edit: impl FnOnce(&mut Book) -> T) -> Option<T> {
        let mut saved = self.saved.lock();
        let mut book = self.book.lock().clone();
        let (outcome, encoded) = (edit(&mut book), book.encode());
        if encoded != *saved {
            state::save(&self.path, &book).inspect_err(|error| tracing::warn!("{error:#}")).ok()?;
        }
        (*saved, *self.book.lock()) = (encoded, book);
        Some(outcome)
    }
}
