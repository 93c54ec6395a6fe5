//! The keys that open and seal a volume's chunks. They can be given to a machine that must not have the secret.
//!
//! The cipher key changes whenever a machine loses its access. The later keys are a hash chain that is used backwards
//! ("key regression": Fu, Kamara and Kohno, 2006), so one link gives every earlier key and no later one.

use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::secret::Secret;

/// How often a volume's cipher key can change.
pub const MAX_KEY_CHANGES: u16 = 4096;

type Key = [u8; 32];

#[derive(Clone, ZeroizeOnDrop, Serialize, Deserialize)]
pub struct Keyring {
    pub(super) data_ids: Key,
    pub(super) metadata_ids: Key,
    pub(super) boundaries: Key,
    pub(super) padding: Key,
    pub(super) chunker_seed: Key,
    first_cipher: Key,
    /// How often the cipher key has changed, and the link of the chain that gives the newest.
    changes: u16,
    link: Key,
}

fn earlier(link: &Key) -> Key {
    blake3::derive_key("p2pfs 1 earlier link of the cipher chain", link)
}

impl Keyring {
    /// The keys of a volume whose cipher key has changed so many times.
    pub fn derive(secret: &Secret, changes: u16) -> Self {
        let changes = changes.min(MAX_KEY_CHANGES);
        let last = || *secret.derive("p2pfs 1 last link of the cipher chain");
        Self {
            data_ids: *secret.derive("p2pfs 1 data chunk ids"),
            metadata_ids: *secret.derive("p2pfs 1 metadata chunk ids"),
            boundaries: *secret.derive("p2pfs 1 tree boundaries"),
            padding: *secret.derive("p2pfs 1 pack padding"),
            chunker_seed: *secret.derive("p2pfs 1 chunker seed"),
            first_cipher: *secret.derive("p2pfs 1 chunk cipher"),
            changes,
            link: match changes {
                0 => Key::default(),
                _ => (changes..MAX_KEY_CHANGES).fold(last(), |link, _| earlier(&link)),
            },
        }
    }

    pub fn changes(&self) -> u16 {
        self.changes
    }

    /// Every cipher key, the newest first.
    pub(super) fn cipher_keys(&self) -> impl Iterator<Item = Zeroizing<Key>> {
        let links = std::iter::successors(Some(self.link), |link| Some(earlier(link)));
        let later = links.map(|link| blake3::derive_key("p2pfs 1 later chunk cipher", &link));
        later.take(self.changes.min(MAX_KEY_CHANGES).into()).chain([self.first_cipher]).map(Zeroizing::new)
    }
}

impl From<&Secret> for Keyring {
    fn from(secret: &Secret) -> Self {
        Self::derive(secret, 0)
    }
}
