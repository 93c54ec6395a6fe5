//! Moving the fragments to a new `store.path`.
//!
//! They are served from the old directory until all are synced in the new, and no new ones are taken meanwhile. A move
//! that is cut short starts again, and skips what it finds already there.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use p2pfs_fs::disk;
use p2pfs_fs::disk::Disk;
use p2pfs_proto::contract::FragmentName;
use p2pfs_proto::identity::VolumeId;
use tokio::time::Instant;

use super::fragments::{Store, file_name};
use super::location::Move;
use super::root::Root;
use crate::state;

const RETRY_AFTER: Duration = Duration::from_secs(60);

impl Store {
    /// Returns at once unless a move is due.
    pub fn move_if_due(&self) {
        let mut index = self.index.lock();
        let due = match index.location.moving {
            Some(Move::Due) => true,
            Some(Move::Failed(_, when)) => when.elapsed() > RETRY_AFTER,
            _ => false,
        };
        if !due || !index.is_quiet() || index.location.away.is_some() {
            return;
        }
        index.location.moving = Some(Move::Due);
        let (old, wanted, names) = (index.location.root.clone(), index.location.wanted.clone(), index.names());
        drop(index);
        if let Err(error) = self.carry(&old, old.successor(&wanted), &names) {
            let location = &mut self.index.lock().location;
            if location.wanted == wanted && location.away.is_none() {
                location.moving = Some(Move::Failed(format!("{error:#}"), Instant::now()));
            }
        }
    }

    fn carry(&self, old: &Root, new: Root, names: &[FragmentName]) -> Result<()> {
        let still_wanted = || {
            let location = &self.index.lock().location;
            location.root.mark == old.mark && location.wanted == new.path()
        };
        let mut unread = HashSet::new();
        for &name in names {
            if !still_wanted() {
                return Ok(());
            }
            let (from, to) = (self.enter()?, new.open()?);
            match fs::read(from.path.join(file_name(name))) {
                Ok(bytes) => copy(&bytes, &to.path, name).with_context(|| format!("{:?} took no more", new.path()))?,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                // The owner's next survey finds it lost.
                Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                    self.ensure_alive()?;
                    unread.insert((name.volume, name.pack));
                    tracing::warn!("fragment {:?} is left behind: {error}", old.path().join(file_name(name)));
                }
                Err(error) => return Err(error).with_context(|| format!("{:?} cannot be read", old.path())),
            }
        }
        let (from, to) = (self.enter()?, new.open()?);
        ensure!(new.found_at(old.path()).open().is_err(), "{:?} is the same directory", old.path());
        // Copies that were found there may have been made by hand, and not be on disk yet.
        nix::unistd::syncfs(File::open(&to.path)?).with_context(|| format!("{:?} cannot be synced", new.path()))?;
        let settling = self.settling.lock();
        if !still_wanted() {
            return Ok(());
        }
        for &revoked in names.iter().filter(|name| !self.index.lock().has(**name)) {
            discard(&to.path, revoked);
        }
        self.adopt(new)?;
        drop(settling);
        names
            .iter()
            .filter(|name| !unread.contains(&(name.volume, name.pack)))
            .for_each(|&name| discard(&from.path, name));
        prune(&from.path);
        Ok(())
    }
}

fn copy(bytes: &[u8], root: &Path, name: FragmentName) -> Result<()> {
    let path = root.join(file_name(name));
    if fs::read(&path).is_ok_and(|there| there == bytes) {
        return Ok(());
    }
    ensure!(Disk::holding(root)?.room() >= bytes.len() as u64, "its disk is full");
    path.parent().map_or(Ok(()), disk::create_durably)?;
    Ok(disk::write_uncached(&path, &[bytes])?)
}

/// A failure costs only space.
fn discard(root: &Path, name: FragmentName) {
    let _ = fs::remove_file(root.join(file_name(name)));
}

/// Removes the store's empty directories, those that earlier deletions left too.
fn prune(root: &Path) {
    for (_, volume) in state::entries::<VolumeId>(root).unwrap_or_default() {
        for (_, bucket) in state::entries::<String>(&volume).unwrap_or_default() {
            let _ = fs::remove_dir(bucket);
        }
        let _ = fs::remove_dir(volume);
    }
}
