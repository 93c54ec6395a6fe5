//! The list of the volumes that this node should have, so that one whose directory vanishes is missed.

use anyhow::{Context, Result};
use p2pfs_fs::{disk, records};
use p2pfs_proto::identity::VolumeId;
use serde::{Deserialize, Serialize};

use super::Volumes;
use super::reopen::Unopened;
use crate::state;

#[derive(Serialize, Deserialize)]
struct Listed {
    name: String,
}

records!(Listed => "a volume's name");

impl Volumes {
    pub(super) fn listed_name(&self, volume: VolumeId) -> Option<String> {
        let listed = state::load_or_forget::<Listed>(&self.dir.roster().join(volume.to_string()));
        listed.ok().flatten().map(|listed| listed.name)
    }

    /// A failure is only logged, since the volume works without its entry.
    pub(super) fn list(&self, volume: VolumeId, name: &str) {
        let save = || {
            disk::create_durably(&self.dir.roster())?;
            state::save(&self.dir.roster().join(volume.to_string()), &Listed { name: name.into() })
        };
        if self.listed_name(volume).as_deref() != Some(name) {
            save().unwrap_or_else(|error| tracing::warn!("{name}: {error:#}"));
        }
    }

    pub(super) fn unlist(&self, volume: VolumeId) -> Result<()> {
        let entry = self.dir.roster().join(volume.to_string());
        if entry.exists() {
            let removed = std::fs::remove_file(&entry).and_then(|()| disk::sync_parent(&entry));
            removed.with_context(|| format!("cannot remove {entry:?}"))?;
        }
        Ok(())
    }

    /// Reports as unopened the listed volumes that have no directory.
    pub(super) fn note_missing_volumes(&self) {
        for (id, _) in state::entries::<VolumeId>(&self.dir.roster()).unwrap_or_default() {
            let dir = self.dir.volumes().join(id.to_string());
            if dir.try_exists().is_ok_and(|exists| !exists) {
                let name = self.listed_name(id).unwrap_or_else(|| id.to_string());
                tracing::error!("the directory of volume {name:?} is missing: {dir:?}");
                self.unopened.lock().push(Unopened { id, name, cause: format!("{dir:?} is missing"), may_pass: true });
            }
        }
    }
}
