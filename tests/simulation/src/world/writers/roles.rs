//! Changes to who writes and owns a shared volume, and the faults that take a machine's copy away.

use anyhow::{Context, Result};
use p2pfs_cluster::report::status::Role;
use p2pfs_cluster::volumes::restore::Purpose;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::VOLUME;
use crate::machine::User;
use crate::model::Replica;
use crate::network::Address;
use crate::world::{Step, World};
use crate::{disks, history};

pub const STEPS: &[(u32, Step)] = &[
    (1, |world| (world.copies().len() < MOST_COPIES).then(|| _ = world.add_writer())),
    (1, World::unshare),
    (1, World::move_volume),
    (1, World::die),
    (1, World::wipe_fragments),
    (1, World::back_writer_up),
    (1, World::put_writer_back),
];

const MOST_COPIES: usize = 5;

impl World {
    pub(super) fn owners(&self) -> Vec<Address> {
        self.copies().into_iter().filter(|&at| self.role_of(at) == Some(Role::Owner)).collect()
    }

    pub(super) fn note_copy(&mut self, at: Address) {
        let replica = Replica { candidates: Vec::new(), snapshots: Default::default() };
        self.volumes[VOLUME].model.replicas.insert(at, replica);
    }

    pub(super) fn add_writer(&mut self) -> Result<()> {
        let (owner, copies) = (*self.owners().first().context("no owner answers")?, self.copies());
        let at = self
            .pick_member(|it| it.is_responsive() && !copies.contains(&it.address))
            .context("every machine has it")?;
        self.share_and_accept(owner, at)
    }

    pub(super) fn share_and_accept(&mut self, owner: Address, at: Address) -> Result<()> {
        let peer = self.machines[at].id.to_string();
        let shared = self.on_volume((VOLUME, owner), move |local| local.share(&peer, false, &User::new()));
        history::outcome(format_args!("m{owner} shares with m{at}"), shared).context("it is not shared")?;
        self.accept(at)
    }

    pub(super) fn accept(&mut self, at: Address) -> Result<()> {
        let name = self.volumes[VOLUME].name.clone();
        let accepted = self.machines[at].call(move |node| node.volumes.accept_volume(&name, None, &User::new()));
        history::outcome(format_args!("m{at} accepts"), accepted).context("it is not accepted")?;
        self.note_copy(at);
        Ok(())
    }

    fn pick_owner_and_writer(&mut self) -> Option<(Address, Address)> {
        let owner = *self.owners().choose(&mut self.rng)?;
        Some((owner, self.copies().into_iter().filter(|&at| at != owner).choose(&mut self.rng)?))
    }

    fn unshare(&mut self) -> Option<()> {
        let (owner, at) = self.pick_owner_and_writer()?;
        let peer = self.machines[at].id.to_string();
        self.writers.model.has_outdated_copy = true;
        let unshared = self.on_volume((VOLUME, owner), move |local| local.unshare(&peer, &User::new()));
        history::outcome(format_args!("m{owner} unshares m{at}"), unshared);
        Some(())
    }

    fn move_volume(&mut self) -> Option<()> {
        let (owner, at) = self.pick_owner_and_writer().filter(|&(_, at)| self.role_of(at) == Some(Role::Writer))?;
        let peer = self.machines[at].id.to_string();
        let moved = self.on_volume((VOLUME, owner), move |local| local.move_to(&peer, &User::new()));
        history::outcome(format_args!("m{owner} moves the volume to m{at}"), moved)?;
        self.accept(at).ok()
    }

    pub(super) fn restore_shared(&mut self, at: Address) -> Result<()> {
        let restored = self.fetch((VOLUME, at), Purpose::Restore { accept_older: false });
        history::outcome(format_args!("m{at} restores"), restored).context("it is not restored")?;
        history::count_restore();
        self.note_copy(at);
        Ok(())
    }

    fn back_writer_up(&mut self) -> Option<()> {
        let (_, at) = self.pick_replica().filter(|&(_, at)| self.role_of(at) == Some(Role::Writer))?;
        let dir = self.root.join(format!("backup{}", self.writers.backups.len()));
        history::note(format_args!("the disk of m{at} is backed up"));
        disks::copy(&self.machines[at].dir, &dir);
        self.writers.backups.push((at, dir));
        Some(())
    }

    fn put_writer_back(&mut self) -> Option<()> {
        let (at, dir) = self.writers.backups.choose(&mut self.rng).filter(|(at, _)| !self.machines[*at].gone)?.clone();
        self.spend_loss(at)?;
        history::fault(format_args!("the disk of m{at} goes back to {}", dir.display()));
        self.machines[at].kill(false);
        disks::remove(&self.machines[at].dir);
        disks::copy(&dir, &self.machines[at].dir);
        self.note_copy(at);
        self.writers.model.write_off(at);
        (self.writers.model.has_outdated_copy, self.writers.model.may_revive) = (true, true);
        history::outcome(format_args!("m{at} starts"), self.machines[at].start(None));
        Some(())
    }
}
