//! The one database of all of a node's ledgers. The holders have the same contracts, so a damaged one is set aside, and
//! surveys fill a new one.

use std::path::{Path, PathBuf};

use anyhow::Context;
use p2pfs_fs::db::{Db, go_on};
use p2pfs_fs::{Error, Result};

fn set_aside(path: &Path, damage: &Error) -> Result<()> {
    let aside = path.with_extension("damaged");
    tracing::warn!("{damage}; the contracts are fetched again from their holders, and {aside:?} can be deleted");
    let _ = std::fs::remove_dir_all(&aside);
    Ok(std::fs::rename(path, aside)?)
}

pub struct Ledgers {
    pub(super) db: Db,
    path: PathBuf,
}

impl Ledgers {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let read_through = |db: Db| {
            db.handle()?.live().scan(&[], &[], |_, _| Ok(go_on(true)))?;
            Ok(db)
        };
        let opened = match Db::open(path, true).and_then(read_through) {
            Err(damage @ Error::Damaged(_)) => set_aside(path, &damage).and_then(|()| Db::open(path, true)),
            opened => opened,
        };
        Ok(Self { db: opened.with_context(|| format!("cannot open {path:?}"))?, path: path.into() })
    }

    pub fn sync(&self) -> Result<()> {
        self.db.sync()
    }

    pub fn needs_mending(&self) -> bool {
        self.db.has_failed() || self.db.damage().is_some()
    }

    /// Opens the database again after a failed write, or starts a new one after damage. Says whether it is now empty.
    pub fn mend(&self) -> bool {
        let Some(damage) = self.db.damage() else {
            self.db.revive_if_whole();
            return false;
        };
        let path = &self.path;
        let replaced = self.db.replace(|| set_aside(path, &damage).and_then(|()| Db::open(path, true).map(drop)));
        replaced.is_some_and(|outcome| {
            outcome.inspect_err(|error| tracing::warn!("cannot replace {path:?}: {error}")).is_ok()
        })
    }
}
