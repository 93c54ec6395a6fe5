//! Adding a volume to a node in one step, so that a crash leaves either none or a whole one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use p2pfs_fs::disk;
use p2pfs_proto::identity::VolumeId;

use super::files::{IDENTITY_FILE, Identity, PUBLISHED_FILE};
use super::heads::publish::Published;
use super::{LocalVolume, Volumes};
use crate::{env, state, text};

const MAX_NAME: usize = 64;

const MAX_VOLUMES: usize = 256;

/// How the extension of a replaced copy's directory begins.
const REPLACED: &str = "old-";

pub fn check_name(name: &str) -> Result<String, String> {
    let fits = (1..=MAX_NAME).contains(&name.len()) && !name.starts_with(['.', '-']) && name.trim() == name;
    if fits && !name.contains(['/', ',', '\\', '"']) && text::plain(name) == name {
        return Ok(name.into());
    }
    Err(format!("a volume's name has 1 to {MAX_NAME} bytes, no / , \\ \" or control character, and no . or - in front"))
}

/// The directories of a volume's copies that were replaced and kept aside.
pub(crate) fn replaced_copies(volume_dir: &Path) -> Vec<PathBuf> {
    let (Some(parent), Some(id)) = (volume_dir.parent(), volume_dir.file_name()) else { return Vec::new() };
    let prefix = format!("{}.{REPLACED}", id.display());
    let entries = state::entries::<String>(parent).unwrap_or_default().into_iter();
    entries.filter(|(name, _)| name.starts_with(&prefix)).map(|(_, dir)| dir).collect()
}

/// A volume that is being built beside its final place. Dropping it frees the name and removes what is left.
pub struct Arrival {
    volumes: &'static Volumes,
    id: VolumeId,
    pub dir: PathBuf,
}

impl Arrival {
    pub fn begin(volumes: &'static Volumes, name: &str, id: VolumeId) -> Result<Self> {
        check_name(name).map_err(anyhow::Error::msg)?;
        let mut arriving = volumes.arriving.lock();
        let mut known: Vec<_> = volumes.open.read().iter().map(|(id, local)| (*id, local.name.clone())).collect();
        known.extend(volumes.unopened.lock().iter().map(|unopened| (unopened.id, unopened.name.clone())));
        // The same volume under the same name is replaced.
        known.retain(|(known, known_name)| *known != id || (known_name != name && *known_name != id.to_string()));
        known.extend(arriving.clone());
        ensure!(known.len() < MAX_VOLUMES, "this node has {MAX_VOLUMES} volumes, which is the most it can");
        if let Some((_, other)) = known.iter().find(|(known, _)| *known == id) {
            bail!("this node already has that volume, as {other:?}");
        }
        ensure!(
            known.iter().all(|(_, known)| known != name),
            "there is already a volume {name:?}; choose another name"
        );
        let dir = volumes.dir.volumes().join(format!("{id}.{}", disk::PARTIAL));
        let _ = std::fs::remove_dir_all(&dir);
        disk::create_durably(&dir).with_context(|| format!("cannot create {dir:?}"))?;
        arriving.insert(id, name.into());
        Ok(Self { volumes, id, dir })
    }

    /// The rename makes it a volume: a crash before it leaves none, and one after it a whole one.
    /// Also returns where the copy that it replaced is kept, if it is.
    pub fn finish(self, identity: &Identity, published: &Published) -> Result<(Arc<LocalVolume>, Option<PathBuf>)> {
        state::save_mirrored(&self.dir.join(IDENTITY_FILE), identity)?;
        state::save_mirrored(&self.dir.join(PUBLISHED_FILE), published)?;
        let dir = self.dir.with_extension("");
        self.volumes.cancel_deletion(self.id)?;
        let mut aside = None;
        if dir.exists() {
            aside = self.replace(&dir)?;
        } else {
            std::fs::rename(&self.dir, &dir)
                .and_then(|()| disk::sync_parent(&dir))
                .with_context(|| format!("cannot create {dir:?}"))?;
            // It may have been reported as missing.
            self.volumes.retire_volume(self.id);
        }
        Ok((self.volumes.open_volume(&dir)?, aside))
    }

    /// Atomically replaces the copy that this node has. The old copy is kept aside, unless the peers have all of it.
    fn replace(&self, dir: &Path) -> Result<Option<PathBuf>> {
        let old = self.volumes.get(self.id);
        old.iter().try_for_each(|old| old.ensure_unmounted())?;
        let needless = old.is_some_and(|old| old.has_nothing_of_its_own());
        self.volumes.retire_volume(self.id);
        let aside = dir.with_extension(format!("{REPLACED}{}-{:04x}", env::wall_time().seconds, env::random::<u16>()));
        std::fs::rename(&self.dir, &aside)
            .and_then(|()| Ok(renameat2(AT_FDCWD, &aside, AT_FDCWD, dir, RenameFlags::RENAME_EXCHANGE)?))
            .and_then(|()| disk::sync_parent(dir))
            .with_context(|| format!("cannot replace {dir:?}; restart the node, and try again"))?;
        Ok((!needless || std::fs::remove_dir_all(&aside).is_err()).then_some(aside))
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.dir);
        self.volumes.arriving.lock().remove(&self.id);
    }
}
