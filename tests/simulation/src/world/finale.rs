//! How every run ends: each volume is restored on a new machine, emptied and deleted, and its space must come back.

use anyhow::{Context, Result, ensure};
use p2pfs_fs::PackKind;
use p2pfs_proto::identity::VolumeKey;
use rand::RngExt;

use super::{VolumeIndex, World};
use crate::disks::{self, Fragment};
use crate::history;
use crate::machine::Machine;
use crate::model::Edit;
use crate::network::Address;

/// Small enough to fill quickly.
pub const SMALL_OFFER: u64 = 6 << 20;
pub const MOST_MEMBERS_TO_FILL: usize = 6;
pub const FILLER_SIZE: usize = 1 << 20;
pub const MOST_FILLERS: usize = 40;
/// Too large to be kept with the metadata.
const WITNESSED_SIZE: usize = 100_000;

impl World {
    pub fn finale(&mut self) {
        history::note("finale");
        for index in 0..self.volumes.len() {
            let owner = self.settle_volume(index);
            if self.spend_loss(owner).is_some() {
                self.destroy(owner);
            }
            let heir = self.join_without_faults();
            self.eventually("a new machine restores the volume", |world| world.restore((index, heir)));
            self.recover();
        }
        for index in 0..self.volumes.len() {
            let replica = (index, self.settle_volume(index));
            if self.plan.has_ample_cache() && self.rng.random_ratio(1, 4) {
                self.delete_elsewhere(replica);
                continue;
            }
            if index + 1 == self.volumes.len()
                && self.members().len() <= MOST_MEMBERS_TO_FILL
                && self.rng.random_ratio(1, 3)
            {
                self.fill_group(replica);
            }
            self.eventually("an empty volume takes no space", |world| world.empty(replica));
            self.eventually("an empty volume takes a file", |world| {
                world.read(replica)?;
                world
                    .apply(replica, Edit::Put { path: "a/0".into(), contents: b"hi"[..].into() })
                    .context("no write")?;
                world.sync(replica).context("sync fails")
            });
            self.order_deletion(replica);
            self.ensure_deleted(index);
        }
        if self.rng.random_ratio(1, 4) {
            self.collect_without_a_witness();
        }
    }

    /// A holder that cannot be heard may know of a restore, so nothing may be collected until it is presumed gone.
    ///
    /// Breaking this rule loses data only in a rare coincidence, so a new volume checks the rule itself.
    fn collect_without_a_witness(&mut self) -> Option<()> {
        let owner = self.pick_member(Machine::is_responsive)?;
        self.create_volume_on(owner, None);
        let replica @ (index, _) = (self.volumes.len() - 1, owner);
        let contents = self.random_bytes(WITNESSED_SIZE);
        self.apply(replica, Edit::Put { path: "a/0".into(), contents })?;
        self.sync(replica)?;
        let holders = self.data_holders(index);
        let (&witness, _) = holders.split_first().filter(|(_, others)| !others.is_empty())?;
        history::fault(format_args!("m{witness} is cut off from all others"));
        for other in (0..self.machines.len()).filter(|&other| other != witness) {
            self.network.cut(witness, other);
            self.network.cut(other, witness);
        }
        self.delete_everything(replica).ok()?;
        self.collect(replica);
        let id = self.machines[witness].id;
        let is_given_up = self.machines[owner].call(move |node| Ok(node.group.presence.is_presumed_gone(id))).ok()?;
        if !is_given_up && self.data_holders(index) == [witness] {
            history::violation(format_args!("m{owner} has deleted packs without hearing from m{witness}"));
        }
        Some(())
    }

    /// The members whose disks have fragments of the volume's file data.
    fn data_holders(&self, index: VolumeIndex) -> Vec<Address> {
        let volume = VolumeKey::of(&self.volumes[index].secret).id();
        let is_data = |fragment: &Fragment| fragment.header.volume == volume && fragment.header.kind == PackKind::Data;
        self.members().into_iter().filter(|&at| disks::fragments(&self.machines[at].dir).iter().any(is_data)).collect()
    }

    /// Another machine takes the volume over and deletes it. The former owner's cache is then the only copy.
    fn delete_elsewhere(&mut self, (index, former): (VolumeIndex, Address)) {
        let heir = self.join_without_faults();
        self.eventually("a new machine restores the volume", |world| world.restore((index, heir)));
        self.eventually("the former owner reads the volume", |world| world.read((index, former)));
        self.order_deletion((index, heir));
        self.evict((index, former));
        self.ensure_deleted(index);
        if let Err(error) = self.read((index, former)) {
            history::violation(format_args!("m{former} has evicted the only copy: {error:#}"));
        }
    }

    /// Makes every member offer so many bytes.
    pub fn set_offers(&mut self, offer: u64) {
        for at in self.members() {
            self.machines[at].settings.offer = offer;
            let settings = self.machines[at].settings.clone();
            let applied = self.machines[at].call(|node| {
                node.apply_settings(settings);
                Ok(())
            });
            applied.unwrap_or_else(|error| history::violation(error));
        }
    }

    /// Shrinks every offer, and writes until the peers take no more.
    pub fn fill_group(&mut self, replica: (VolumeIndex, Address)) {
        history::fault("the group fills up");
        self.set_offers(SMALL_OFFER);
        for number in 0..MOST_FILLERS {
            let edit = Edit::Put { path: format!("filler/{number}"), contents: self.random_bytes(FILLER_SIZE) };
            if self.apply(replica, edit).and_then(|()| self.sync(replica)).is_none() {
                break;
            }
        }
    }

    pub fn fragments_of(&self, index: VolumeIndex) -> Vec<Fragment> {
        let (volume, mut fragments) = (VolumeKey::of(&self.volumes[index].secret).id(), self.fragments_except(None));
        fragments.retain(|fragment| fragment.header.volume == volume);
        fragments
    }

    pub fn delete_everything(&mut self, (index, at): (VolumeIndex, Address)) -> Result<()> {
        if self.volumes[index].model.tree_at(at).is_none() {
            self.read((index, at))?;
        }
        for path in self.volumes[index].model.tree_at(at).context("its tree is in doubt")?.0.clone().into_keys() {
            self.apply((index, at), Edit::Remove { path }).context("a file cannot be deleted")?;
        }
        self.on_volume((index, at), |local| Ok(crate::files::remove_scratch(&local.volume)?))?;
        for (name, _) in self.snapshots((index, at))? {
            self.remove_snapshot((index, at), name)?;
        }
        Ok(())
    }

    fn empty(&mut self, (index, at): (VolumeIndex, Address)) -> Result<()> {
        self.delete_everything((index, at))?;
        let withheld = self.collect((index, at)).context("gc fails")?;
        let left = self.fragments_of(index).iter().filter(|fragment| fragment.header.kind == PackKind::Data).count();
        ensure!(left == 0 || withheld > 0, "{left} fragments of file data are left");
        Ok(())
    }

    fn order_deletion(&self, (index, at): (VolumeIndex, Address)) {
        let name = self.volumes[index].name.clone();
        let deleted = self.machines[at].call(move |node| node.volumes.delete_volume(&name));
        deleted.unwrap_or_else(|error| history::violation(error.context("a volume cannot be deleted")));
        history::note(format_args!("{}: delete", self.label((index, at))));
    }

    fn ensure_deleted(&mut self, index: VolumeIndex) {
        self.eventually("a deleted volume takes no space", |world| {
            let left = world.fragments_of(index).len();
            ensure!(left == 0, "{left} fragments are left");
            Ok(())
        });
    }
}
