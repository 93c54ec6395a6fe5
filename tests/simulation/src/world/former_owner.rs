//! The scenarios in which an owner comes back with unsent changes after another machine has restored its volume.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use p2pfs_fs::SnapshotKind;
use rand::RngExt;

use super::World;
use super::scenarios::{OWNER, VOLUME};
use crate::machine::block_on;
use crate::model::Edit;
use crate::network::Address;

/// This is more than any full peer has room for.
const UNSENT_SIZE: usize = 4 << 20;
/// The nodes finish what they have begun well within this time.
const PAUSE: Duration = Duration::from_secs(20);

impl World {
    pub fn fork_among_full_peers(&mut self) -> Result<()> {
        self.fill_group(VOLUME);
        self.write_unsent_file()?;
        let heir = self.replace_owner()?;
        self.start_all(&[OWNER])?;
        self.await_fork(heir);
        self.rest(PAUSE);

        let called_safe = self.ensure_protected(VOLUME).is_ok();
        self.evict(VOLUME);
        self.kill_all(&[heir]);
        self.read(VOLUME).context("the former owner has evicted the only spare copy")?;
        ensure!(!called_safe, "the former owner says that it is safe, though only its successor had room");

        self.start_all(&[heir])?;
        self.set_offers(self.plan.settings.offer);
        self.recover();
        Ok(())
    }

    pub fn rejoin_after_removal(&mut self) -> Result<()> {
        let peers = self.members().split_off(OWNER + 1);
        self.kill_all(&peers);
        self.write_unsent_file()?;
        self.kill_all(&[OWNER]);
        self.start_all(&peers)?;
        let heir = self.replace_owner()?;
        self.remove(heir, self.machines[OWNER].id).context("the owner cannot be removed")?;
        self.start_all(&[OWNER])?;
        self.rest(PAUSE);

        let inviter = if self.rng.random() { heir } else { peers[0] };
        let ticket = self.machines[inviter].call(|node| node.group.invite(Duration::from_secs(3600)))?;
        self.machines[OWNER].call(move |node| block_on(node.group.join(&ticket)))?;
        self.await_fork(heir);
        self.recover();
        Ok(())
    }

    fn write_unsent_file(&mut self) -> Result<()> {
        let edit = Edit::Put { path: "a/1".into(), contents: self.random_bytes(UNSENT_SIZE) };
        self.apply(VOLUME, edit).context("the file cannot be written")
    }

    /// Restores the volume on a machine that joins while the owner is off, and returns that machine.
    fn replace_owner(&mut self) -> Result<Address> {
        if self.machines[OWNER].is_on() {
            self.kill_all(&[OWNER]);
        }
        let heir = self.join_without_faults();
        self.restore((0, heir)).map(|()| heir)
    }

    fn await_fork(&mut self, heir: Address) {
        self.eventually("the new owner has the fork", |world| {
            let snapshots = world.snapshots((0, heir))?;
            ensure!(snapshots.iter().any(|(_, kind)| *kind == SnapshotKind::Fork), "it has {snapshots:?}");
            Ok(())
        });
    }
}
