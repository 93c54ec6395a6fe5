//! What must hold of a shared volume once the faults have ended, and how a run with writers ends.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_cluster::report::sharing::MemberRole;
use p2pfs_cluster::report::status::Role;
use p2pfs_fs::{PackKind, SnapshotKind};

use super::VOLUME;
use crate::machine::User;
use crate::model::WriteId;
use crate::network::Address;
use crate::world::World;
use crate::{files, history};

impl World {
    /// Returns the owner, once every copy is a writer, all have one tree, and that has every write that is owed.
    pub(super) fn settle_writers(&mut self) -> Address {
        self.end_faults(None);
        self.eventually("the members agree on who they are", Self::agree_on_members);
        while self.members().len() < self.budget.fewest_members {
            self.join_without_faults();
        }
        let (owner, tree, in_forks) = self.eventually("the writers agree", |world| {
            let owner = world.settle_roles()?;
            world.delete_what_was_given_up(owner)?;
            let (tree, in_forks) = world.merge_everywhere(owner)?;
            Ok((owner, tree, in_forks))
        });
        self.writers.model.agree(&tree, &in_forks).unwrap_or_else(|cause| history::violation(cause));
        for at in self.copies() {
            self.eventually(&format!("m{at} is protected and readable"), |world| {
                world.evict((VOLUME, at));
                let unreadable = world.read_writer(at, None)?;
                ensure!(unreadable.is_empty(), "{unreadable:?} cannot be read");
                world.ensure_protected((VOLUME, at))
            });
        }
        self.budget.refill();
        history::note("the writers have settled");
        owner
    }

    /// Finds or makes the one owner, gives up on the writers that are lost, and lets former writers go on.
    fn settle_roles(&mut self) -> Result<Address> {
        // A command that crashed may have left a copy all the same.
        for at in self.members().into_iter().filter(|at| !self.copies().contains(at)).collect::<Vec<_>>() {
            if self.role_of(at).is_some() {
                self.note_copy(at);
            }
        }
        for at in self.copies() {
            let _ = self.sync_writer(at, false);
            self.status((VOLUME, at))?;
        }
        let owner = match self.owners()[..] {
            [owner] => owner,
            [] => {
                let heir = self.join_without_faults();
                self.eventually("a new machine restores the volume", |world| world.restore_shared(heir));
                heir
            }
            ref several => bail!("machines {several:?} all own it"),
        };
        for member in self.on_volume((VOLUME, owner), |local| local.members())? {
            let has_copy = self.copies().iter().any(|&at| self.machines[at].id.to_string() == member.id);
            if !has_copy && member.role != MemberRole::Leaving {
                let unshared = self.on_volume((VOLUME, owner), move |local| local.unshare(&member.id, &User::new()));
                history::outcome(format_args!("m{owner} gives up on {}", member.name), unshared).context("it stays")?;
            }
        }
        let listed = self.on_volume((VOLUME, owner), |local| Ok(local.lease().writers()))?;
        for at in self.copies().into_iter().filter(|&at| at != owner) {
            if self.role_of(at) != Some(Role::Writer) || !listed.contains(&self.machines[at].id) {
                self.share_and_accept(owner, at)?;
            }
        }
        Ok(owner)
    }

    /// A copy that nobody has kept data for may bring back files and snapshots that were collected.
    fn delete_what_was_given_up(&mut self, owner: Address) -> Result<()> {
        if !self.writers.model.has_outdated_copy {
            return Ok(());
        }
        for at in self.copies() {
            let _ = self.sync_writer(at, true);
            for file in self.read_writer(at, None)? {
                let is_promised = self.writers.model.all.get(&file.2).is_some_and(|it| it.is_synced && !it.is_replaced);
                ensure!(!is_promised, "m{at} cannot read {file:?}");
                self.remove_shared(at, file)?;
            }
        }
        let unreadable = self.on_volume((VOLUME, owner), |local| local.check(false, &User::new()))?.unreadable;
        for (name, _) in self.snapshots((VOLUME, owner))? {
            if unreadable
                .iter()
                .any(|file| file.path.strip_prefix("/.snapshots/").and_then(|it| it.split('/').next()) == Some(&name))
            {
                self.remove_snapshot((VOLUME, owner), name)?;
            }
        }
        Ok(())
    }

    /// Returns the versions in the tree that all have, and those in forks.
    fn merge_everywhere(&mut self, owner: Address) -> Result<(Vec<WriteId>, Vec<WriteId>)> {
        let copies = self.copies();
        copies.iter().chain(&copies).try_for_each(|&at| self.sync_writer(at, true))?;
        let members = self.on_volume((VOLUME, owner), |local| local.members())?;
        ensure!(members.iter().all(|member| member.role != MemberRole::Leaving), "a writer is still leaving");
        let listing = |at| self.stat_writer(at, None).map(BTreeSet::from_iter);
        let tree = listing(owner)?;
        for &at in &copies {
            ensure!(listing(at)? == tree, "m{at} has {:?}, and m{owner} has {tree:?}", listing(at)?);
        }
        ensure!(!self.status((VOLUME, owner))?.advice.contains("become a snapshot"), "a fork is still awaited");
        let mut in_forks = Vec::new();
        for (name, _) in self.snapshots((VOLUME, owner))?.into_iter().filter(|(_, kind)| *kind == SnapshotKind::Fork) {
            in_forks.extend(self.stat_writer(owner, Some(name))?.into_iter().map(|file| file.2));
        }
        Ok((tree.into_iter().map(|file| file.2).collect(), in_forks))
    }

    pub(super) fn end_with_writers(&mut self) {
        history::note("finale");
        self.eventually("the writers fall silent", |world| {
            let heads = |world: &Self| {
                world
                    .copies()
                    .into_iter()
                    .map(|at| world.on_volume((VOLUME, at), |it| Ok(it.head())))
                    .collect::<Result<Vec<_>>>()
            };
            let before = heads(world)?;
            world.rest(world.plan.settings.repair_interval * 4);
            ensure!(heads(world)? == before, "they go on signing heads");
            Ok(())
        });
        let owner = self.settle_writers();
        if self.spend_loss(owner).is_some() {
            self.destroy(owner);
        }
        let owner = self.settle_writers();
        let owner = self.fill_group_with_writers(owner);
        self.eventually("an empty volume takes no space", |world| world.empty_shared(owner));
    }

    pub(super) fn empty_shared(&mut self, owner: Address) -> Result<()> {
        let at = *self.copies().last().context("there is no copy")?;
        self.stat_writer(at, None)?.into_iter().try_for_each(|file| self.remove_shared(at, file))?;
        self.on_volume((VOLUME, at), |local| Ok(files::remove_all_scratch(&local.volume)?))?;
        self.merge_everywhere(owner)?;
        for (name, _) in self.snapshots((VOLUME, owner))? {
            self.remove_snapshot((VOLUME, owner), name)?;
        }
        let withheld = self.collect((VOLUME, owner)).context("gc fails")?;
        let left = self.fragments_of(VOLUME).iter().filter(|fragment| fragment.header.kind == PackKind::Data).count();
        ensure!(left == 0 || withheld > 0, "{left} fragments of file data are left");
        Ok(())
    }
}
