//! The one database of all of a node's ledgers. The holders have the same contracts, so a damaged one is set aside, and
//! surveys fill a new one.

use std::path::Path;

use anyhow::Context;
use p2pfs_fs::db::{Db, go_on};
use p2pfs_fs::{Error, Result};

use crate::node::Node;

pub fn open(path: &Path) -> anyhow::Result<Db> {
    let read_through = |db: Db| {
        db.handle()?.live().scan(&[], &[], |_, _| Ok(go_on(true)))?;
        Ok(db)
    };
    let opened = match Db::open(path, true).and_then(read_through) {
        Err(damage @ Error::Damaged(_)) => set_aside(path, &damage).and_then(|()| Db::open(path, true)),
        opened => opened,
    };
    opened.with_context(|| format!("cannot open {path:?}"))
}

fn set_aside(path: &Path, damage: &Error) -> Result<()> {
    let aside = path.with_extension("damaged");
    tracing::warn!("{damage}; the contracts are fetched again from their holders, and {aside:?} can be deleted");
    let _ = std::fs::remove_dir_all(&aside);
    Ok(std::fs::rename(path, aside)?)
}

impl Node {
    /// Opens the database again after a failed write, or starts a new one after damage.
    pub fn mend_ledgers(&self) {
        let Some(damage) = self.ledgers.damage() else {
            self.ledgers.revive();
            return;
        };
        let path = self.dir.ledgers();
        match self.ledgers.replace(|| set_aside(&path, &damage).and_then(|()| Db::open(&path, true).map(drop))) {
            Some(Ok(())) => {
                let keepers: Vec<_> = self.keepers.lock().values().cloned().collect();
                for keeper in keepers {
                    keeper.ledger.clear_index();
                    keeper.resurvey();
                }
            }
            Some(Err(error)) => tracing::warn!("cannot replace {path:?}: {error}"),
            None => {}
        }
    }
}
