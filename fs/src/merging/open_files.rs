//! Which files programs have open for writing. A merge must not change those under them.

use std::collections::{HashMap, HashSet};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::base::Ino;

/// A merge holds the lock from its last look at the open files until its changes are in place.
#[derive(Default)]
pub(crate) struct OpenFiles(Mutex<Openers>);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Openers {
    writing: HashMap<Ino, u64>,
    /// The files that a merge has changed, until the kernel has been told.
    untold: HashSet<Ino>,
    /// The volume was mounted before it was shared, so the kernel does not report opens.
    blind: bool,
}

impl OpenFiles {
    pub fn lock(&self) -> MutexGuard<'_, Openers> {
        self.0.lock()
    }
}

impl Openers {
    /// Returns whether what the kernel has cached of the file is current.
    pub fn open(&mut self, ino: Ino, for_writing: bool) -> bool {
        if for_writing {
            *self.writing.entry(ino).or_default() += 1;
        }
        !self.untold.contains(&ino)
    }

    /// Ends one opening for writing.
    pub fn close(&mut self, ino: Ino) {
        if let Some(count) = self.writing.remove(&ino).filter(|&count| count > 1) {
            self.writing.insert(ino, count - 1);
        }
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.writing.contains_key(&ino)
    }

    pub fn note_blind_mount(&mut self) {
        self.blind = true;
    }

    pub fn has_blind_mount(&self) -> bool {
        self.blind
    }

    pub(super) fn note_untold(&mut self, inodes: &[Ino]) {
        self.untold.extend(inodes);
    }

    pub fn note_told(&mut self) {
        self.untold = HashSet::new();
    }
}
