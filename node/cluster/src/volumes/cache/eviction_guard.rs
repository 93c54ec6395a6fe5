//! When a volume's local copies may go.

use anyhow::{Result, bail};
use p2pfs_fs::{Evicted, Ino};

use crate::volumes::LocalVolume;

const INVALIDATED_AT_ONCE: usize = 4096;

impl LocalVolume {
    /// Why nothing of this volume may leave the cache, if that is so.
    pub fn eviction_ban(&self) -> Option<&'static str> {
        if self.lease().deleted {
            Some("it has been deleted from the peers, so this machine has the only copy")
        } else if self.is_former_writer() {
            Some("this node no longer writes it, so its owner may collect what this copy needs")
        } else if self.is_sending_fork() {
            Some("its new owner may collect what this copy's last changes need, until those have reached the peers")
        } else {
            None
        }
    }

    /// Evicts from the cache and from the kernel's pages alike, so that the memory is free too.
    pub fn evict(&self, ino: Ino) -> Result<Evicted> {
        let (maintainer, group) = (&self.maintainer, self.group);
        // The volume may have been restored elsewhere, or deleted, since the last survey.
        let _ = group.runtime.block_on(async {
            tokio::time::timeout(group.settings().answer_timeout(), maintainer.survey_all(false)).await
        });
        if let Some(ban) = self.eviction_ban() {
            bail!("nothing of {} is evicted: {ban}; see `p2pfs status`", self.name);
        }
        maintainer.reader.forget_stripes();
        maintainer.forget_confirmations();
        let mut files = Vec::new();
        let evicted = self.volume.evict(ino, |file| {
            files.push(file);
            if files.len() == INVALIDATED_AT_ONCE {
                self.invalidate(&[], &std::mem::take(&mut files));
            }
        });
        self.invalidate(&[], &files);
        Ok(evicted?)
    }
}
