//! The volumes that could not be opened, and trying again when the cause may pass, as that of a full disk does.

use anyhow::{Result, ensure};
use p2pfs_fs::Error;
use p2pfs_proto::identity::VolumeId;

use super::Volumes;
use super::files::load_identity;
use crate::env::blocking;
use crate::jobs::Job;

/// A volume that is there but cannot be used. It is left untouched, and the node serves the others.
#[derive(Clone)]
pub struct Unopened {
    pub id: VolumeId,
    pub name: String,
    pub cause: String,
    pub may_pass: bool,
}

/// A reason not to open a volume that healing can remove.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct DamagedDatabase(pub Error);

impl Volumes {
    /// Lists a volume as unopened, in the place of any earlier cause.
    pub(super) fn note_unopened(&self, id: VolumeId, error: &anyhow::Error) {
        let identity = load_identity(&self.dir.volumes().join(id.to_string())).ok().flatten();
        let name =
            identity.map(|identity| identity.name).or_else(|| self.listed_name(id)).unwrap_or_else(|| id.to_string());
        let is_healable = error.is::<DamagedDatabase>();
        let may_pass = !is_healable && !matches!(error.downcast_ref(), Some(Error::Damaged(_) | Error::Newer { .. }));
        let mut unopened = self.unopened.lock();
        unopened.retain(|unopened| unopened.id != id);
        unopened.push(Unopened { id, name, cause: format!("{error:#}"), may_pass });
        drop(unopened);
        if is_healable {
            self.healer.admit(id);
        }
    }

    /// It ends once no volume is left to try.
    pub async fn keep_reopening(&'static self, mut job: Job) {
        loop {
            let waiting: Vec<_> = self.unopened.lock().iter().filter(|unopened| unopened.may_pass).cloned().collect();
            if waiting.is_empty() {
                return;
            }
            job.back_off().await;
            let mut failure = None;
            for Unopened { id, name, .. } in waiting {
                let claimed = name.clone();
                match blocking(move || self.reopen(id, &claimed)).await {
                    Ok(()) => tracing::info!("volume {name:?} is open now"),
                    Err(error) => failure = Some(format!("volume {name:?} still cannot be opened: {error:#}")),
                }
            }
            job.record(failure);
        }
    }

    fn reopen(&'static self, id: VolumeId, name: &str) -> Result<()> {
        let _claim = self.claim_unopened(id, name)?;
        let opened = self.open_volume(&self.dir.volumes().join(id.to_string()));
        if self.unopened.lock().iter().all(|unopened| unopened.id != id) {
            // It was deleted meanwhile.
            self.retire_volume(id);
        } else if let Err(error) = &opened {
            self.note_unopened(id, error);
        } else {
            self.unopened.lock().retain(|unopened| unopened.id != id);
        }
        opened.map(drop)
    }

    /// Keeps a restore or a rebuild of the same volume from running until the result is dropped.
    pub(super) fn claim_unopened(&'static self, volume: VolumeId, name: &str) -> Result<impl Drop> {
        struct Claim(&'static Volumes, VolumeId);
        impl Drop for Claim {
            fn drop(&mut self) {
                self.0.arriving.lock().remove(&self.1);
            }
        }
        let mut arriving = self.arriving.lock();
        let is_unopened = self.unopened.lock().iter().any(|unopened| unopened.id == volume);
        ensure!(is_unopened && !arriving.contains_key(&volume), "a command is fetching it");
        arriving.insert(volume, name.into());
        Ok(Claim(self, volume))
    }
}
