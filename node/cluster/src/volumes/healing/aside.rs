//! The damaged databases that healing keeps aside, each with a note of what became of its unsent changes.
//!
//! `status` reads the notes, so it tells of a healing until the user deletes that directory.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use p2pfs_fs::{Salvaged, Time, disk, records};
use serde::{Deserialize, Serialize};

use crate::volumes::LocalVolume;
use crate::volumes::files::{DATABASE, describe_decayed_key};
use crate::{env, state, text};

const PREFIX: &str = "damaged-";
const NOTE_FILE: &str = "note";
/// This limit is for those that may hold lost changes. One that is known to hold none is kept only until the next
/// healing.
const MAX_KEPT: usize = 4;

#[derive(Serialize, Deserialize)]
struct Note {
    time: Time,
    damage: String,
    salvaged: Salvaged,
}

records!(Note => "the note of a healing");

impl Note {
    fn describe(&self, dir: &Path) -> String {
        let Salvaged { files, complete, recovered } = &self.salvaged;
        let saved = format!("unsent changes to {} were saved", text::count(*files, "file"));
        let outcome = match (complete, files) {
            (true, 0) => "nothing was lost".into(),
            (true, _) => format!("{saved}, and nothing was lost"),
            (false, 0) => "all that had reached them is back, but unsent changes may be lost".into(),
            (false, _) => {
                format!("all that had reached them is back and {saved}, but other unsent changes may be lost")
            }
        };
        let recovered = recovered.iter().map(|name| format!(", and what was saved in part is in /{name}"));
        format!(
            "its local database was damaged, and was healed from the peers at {}: {outcome}{} (delete {dir:?}, which \
             has the damaged one, to dismiss this)",
            text::moment(self.time),
            recovered.collect::<String>(),
        )
    }
}

/// Oldest first.
fn kept(volume_dir: &Path) -> Vec<(PathBuf, Note)> {
    let entries = state::entries::<String>(volume_dir).unwrap_or_default().into_iter();
    let with_note =
        |(_, dir): (String, PathBuf)| state::load(&dir.join(NOTE_FILE)).ok().flatten().map(|note| (dir, note));
    let mut kept: Vec<(PathBuf, Note)> =
        entries.filter(|(name, _)| name.starts_with(PREFIX)).filter_map(with_note).collect();
    kept.sort_by_key(|(_, note)| note.time);
    kept
}

/// Puts the database at `new` in the place of the volume's, in one step, and keeps that one aside.
pub fn swap(volume_dir: &Path, new: &Path, name: &str, damage: String, salvaged: Salvaged) -> Result<()> {
    let (earlier, note) = (kept(volume_dir), Note { time: env::wall_time(), damage, salvaged });
    let aside = volume_dir.join(format!("{PREFIX}{}-{:04x}", note.time.seconds, env::random::<u16>()));
    let (live, kept) = (volume_dir.join(DATABASE), aside.join(DATABASE));
    disk::create_durably(&aside).and_then(|()| disk::create_durably(&live))?;
    state::save(&aside.join(NOTE_FILE), &note)?;
    std::fs::rename(new, &kept)
        .and_then(|()| Ok(renameat2(AT_FDCWD, &kept, AT_FDCWD, &live, RenameFlags::RENAME_EXCHANGE)?))
        .inspect_err(|_| drop(std::fs::remove_dir_all(&aside)))
        .with_context(|| format!("cannot replace {live:?}"))?;
    // The swap has happened, whatever becomes of these. Were it undone by a crash, the volume would be healed again.
    let _ = disk::sync_parent(&live).and(disk::sync_parent(&kept));
    tracing::warn!("{name}: {}", note.describe(&aside));
    let (needless, wanted): (Vec<_>, Vec<_>) = earlier.into_iter().partition(|(_, note)| note.salvaged.complete);
    for (dir, _) in needless.iter().chain(wanted.iter().rev().skip(MAX_KEPT - 1)) {
        let _ = std::fs::remove_dir_all(dir);
    }
    Ok(())
}

impl LocalVolume {
    /// What `status` says of damage that has been dealt with.
    pub(crate) fn describe_past_damage(&self) -> Vec<String> {
        let journal = self.volume.damaged_journal().map(|path| {
            format!(
                "its fsync journal was damaged, so changes of the last seconds before a power loss may be lost (delete \
                 {path:?} to dismiss this)"
            )
        });
        let healings = kept(&self.dir).into_iter().map(|(dir, note)| note.describe(&dir));
        healings.chain(journal).chain(describe_decayed_key(&self.dir)).chain(self.lost_writes.lock().clone()).collect()
    }
}
