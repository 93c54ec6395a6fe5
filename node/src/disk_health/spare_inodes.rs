//! A reserve of inodes, kept as empty directories, with which uploads go on when the disk has run out.
//!
//! Recording an upload takes a few new files, and a filesystem such as ext4 can have room for data but for no file.

use std::fs;
use std::path::Path;

const SPARE: u64 = 64;
/// The reserve is given up with fewer free inodes than this, and made again only with plenty.
const FEW: u64 = 16;
const PLENTY: u64 = 4 * SPARE;

/// Makes or gives up the reserve at `dir`, and returns whether the disk is short of inodes.
pub fn review(dir: &Path) -> bool {
    // A filesystem that has no fixed number of inodes reports none.
    let disk = dir.parent().and_then(|parent| nix::sys::statvfs::statvfs(parent).ok()).filter(|disk| disk.files() > 0);
    let Some(free) = disk.map(|disk| disk.files_available()) else { return false };
    if free < FEW {
        let _ = fs::remove_dir_all(dir);
    } else if free >= PLENTY && !dir.join(SPARE.to_string()).exists() {
        // This must not make a state directory again that has been moved away.
        let _ = fs::create_dir(dir);
        (1..=SPARE).for_each(|number| _ = fs::create_dir(dir.join(number.to_string())));
    }
    free < PLENTY && !dir.exists()
}
