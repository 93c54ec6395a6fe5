//! Comparing what nodes show and say with the model.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use p2pfs_cluster::report::status::{Protection, Role, VolumeStatus};
use p2pfs_fs::{PackId, SnapshotKind};
use p2pfs_proto::contract::PackHeader;

use super::{VolumeIndex, World};
use crate::machine::block_on;
use crate::model::Observed;
use crate::network::Address;
use crate::{disks, files, history};

impl World {
    pub fn status(&self, replica: (VolumeIndex, Address)) -> Result<VolumeStatus> {
        self.on_volume(replica, |local| local.status())
    }

    pub fn ensure_protected(&self, replica: (VolumeIndex, Address)) -> Result<()> {
        let status = self.status(replica)?;
        ensure!(status.protection == Protection::Protected, "it is {}: {}", status.protection.word(), status.advice);
        Ok(())
    }

    /// An owner that says "protected" promises as much as `sync` does.
    pub fn take_statuses_as_promises(&mut self) {
        for (index, at) in self.replicas() {
            let is_safe =
                |status: VolumeStatus| status.role == Role::Owner && status.protection == Protection::Protected;
            if self.status((index, at)).is_ok_and(is_safe) {
                self.volumes[index].model.promise(at);
            }
        }
    }

    pub fn snapshots(&self, replica: (VolumeIndex, Address)) -> Result<Vec<(String, SnapshotKind)>> {
        let snapshots = self.on_volume(replica, |local| Ok(local.volume.snapshots()?))?;
        Ok(snapshots.into_iter().map(|(name, snapshot)| (name, snapshot.kind)).collect())
    }

    pub fn observe(&self, replica: (VolumeIndex, Address), snapshot: Option<String>) -> Result<Observed> {
        self.on_volume(replica, move |local| {
            // A write that failed may still be in memory, and a crash would take it back.
            local.volume.flush_all()?;
            Ok(files::observe(&local.volume, snapshot.as_deref())?)
        })
    }

    /// Reads all of a copy. Wrong bytes and missing files are violations, and files that cannot be read are an error.
    pub fn read(&mut self, (index, at): (VolumeIndex, Address)) -> Result<()> {
        let label = self.label((index, at));
        let mut read = || {
            let observed = self.observe((index, at), None)?;
            if let Err(cause) = self.volumes[index].model.narrow(at, &observed) {
                history::violation(format_args!("{label} shows a tree that it must not: {cause}"));
            }
            let required = self.volumes[index].model.replicas[&at].snapshots.clone();
            observed.ensure_readable().and_then(|()| self.read_snapshots((index, at), &required))
        };
        let result = read();
        let remark = result.as_ref().err().map_or_else(String::new, |error| format!(": failed: {error:#}"));
        history::note(format_args!("{label}: read everything{remark}"));
        result
    }

    /// The same for the snapshots that the workload took, of which the `required` must be there.
    pub fn read_snapshots<'a>(
        &self,
        (index, at): (VolumeIndex, Address),
        required: impl IntoIterator<Item = &'a String>,
    ) -> Result<()> {
        let (label, listed) = (self.label((index, at)), self.snapshots((index, at))?);
        if let Some(missing) = required.into_iter().find(|name| listed.iter().all(|(listed, _)| listed != *name)) {
            history::violation(format_args!("{label} has lost the snapshot {missing}"));
        }
        for (name, _) in listed {
            let Some(tree) = self.volumes[index].model.snapshot_trees.get(&name) else { continue };
            let observed = self.observe((index, at), Some(name.clone()))?;
            if let Some(difference) = observed.difference(tree) {
                history::violation(format_args!("{label} has a wrong snapshot {name}: {difference}"));
            }
            observed.ensure_readable().map_err(|error| error.context(format!("in the snapshot {name}")))?;
        }
        Ok(())
    }

    /// Every promised version must be in the owner's tree or in one of its snapshots, itself or as a descendant.
    pub fn ensure_promises_kept(&mut self, (index, at): (VolumeIndex, Address)) -> Result<()> {
        let (listed, model) = (self.snapshots((index, at))?, &self.volumes[index].model);
        let mut kept = model.replicas[&at].candidates.clone();
        for (name, _) in listed.iter().filter(|(_, kind)| *kind == SnapshotKind::Fork) {
            let observed = self.observe((index, at), Some(name.clone()))?;
            match model.explain(&model.versions.all(), &observed) {
                Ok(versions) if model.has_outdated_replica || observed.ensure_readable().is_ok() => {
                    kept.extend(versions)
                }
                Ok(_) => {}
                Err(cause) => history::violation(format_args!("the snapshot {name} was never written: {cause}")),
            }
        }
        let is_kept = |promise: &&Vec<_>| model.versions.since(promise).iter().any(|version| kept.contains(version));
        if let Some(broken) = model.promises.iter().find(|promise| !is_kept(promise)) {
            bail!("version {broken:?} is neither in the tree of m{at} nor in a readable fork; they have {kept:?}");
        }
        match model.promised_snapshots.iter().find(|name| listed.iter().all(|(listed, _)| listed != *name)) {
            Some(missing) => bail!("m{at} lacks the snapshot {missing}"),
            None => Ok(()),
        }
    }

    /// Runs `sync` on a protected volume, and then looks on the disks for the fragments that it has vouched for.
    pub fn sync_and_count_fragments(&mut self, replica: (VolumeIndex, Address)) -> Result<()> {
        // It counts on a peer that seems to be asleep, and cannot know what has happened to that one's disk.
        let status = self.machines[replica.1].call(|node| {
            block_on(node.group.ping_all());
            Ok(node.status())
        })?;
        ensure!(status.peers_online == status.peers, "some peers seem to be offline");
        let before = self.on_volume(replica, |local| Ok(local.volume.live_packs()?))?;
        ensure!(self.sync(replica).is_some(), "sync fails");
        let after: BTreeMap<PackId, Option<usize>> = self.on_volume(replica, |local| {
            let mut packs = local.volume.live_packs()?;
            // Every change was under a head already, so a pack that is still pending is collection's own work.
            packs.retain(|&pack| local.volume.is_pending(pack) != Ok(true));
            let width = |pack| Some(local.maintainer.ledger.header(pack).ok()?.code.fragments);
            Ok(packs.into_iter().map(|pack| (pack, width(pack))).collect())
        })?;
        let fragments = self.fragments_except(None);
        let counts = disks::count_distinct(&fragments);
        for (pack, &own_width) in after.iter().filter(|(pack, _)| before.contains(pack)) {
            let held = fragments.iter().filter(|fragment| fragment.header.pack == *pack);
            // A clone of the owner may have sent the same pack with another n.
            let wanted = held.map(|fragment| fragment.header.code.fragments).chain(own_width).min().unwrap_or(1);
            let (found, wanted) = (counts.get(pack).copied().unwrap_or(0), wanted.min(self.members().len() - 1));
            if found < wanted {
                self.note_state();
                history::violation(format_args!("sync succeeded, but pack {pack} has {found} of {wanted} fragments"));
            }
        }
        Ok(())
    }

    /// Shows where the fragments are of the first few packs that lack some, and what each copy says of itself.
    pub fn note_state(&self) {
        const SHOWN: usize = 10;
        let members = self.members();
        let held: Vec<_> = members.iter().map(|&at| (at, disks::fragments(&self.machines[at].dir))).collect();
        let fragments = self.fragments_except(None);
        let short = disks::count_distinct(&fragments).into_iter().filter_map(|(pack, count)| {
            let header = &fragments.iter().find(|fragment| fragment.header.pack == pack)?.header;
            (count < header.code.fragments).then_some(header)
        });
        for header in short.take(SHOWN) {
            let places = held.iter().filter_map(|(at, fragments)| {
                let fragment = fragments.iter().find(|fragment| fragment.header.pack == header.pack)?;
                Some(format!("{} on m{at}", fragment.index))
            });
            let PackHeader { pack, kind, code, len, .. } = header;
            let places = places.collect::<Vec<_>>().join(", ");
            history::note(format_args!("pack {pack} ({kind:?}, {len} bytes, {code:?}) has only {places}"));
        }
        history::note(format_args!("the members are {members:?}"));
        for replica in self.replicas() {
            let advice = self.status(replica).map_or_else(|error| format!("{error:#}"), |status| status.advice);
            history::note(format_args!("{} says: {advice}", self.label(replica)));
        }
    }
}
