//! What every other folder builds on: identifiers, errors, keys, the record envelope, plain file I/O and threads.
//!
//! Nothing here knows the database or holds a volume's state.

mod crypto;
pub mod direct;
pub mod disk;
pub mod disk_watch;
mod error;
mod ids;
mod keyring;
mod kinds;
mod peers;
pub(crate) mod pool;
pub mod record;
mod secret;
mod signals;
mod time;
mod time_slice;
mod work_queue;

pub(crate) use self::crypto::{Keys, SEAL_OVERHEAD};
pub use self::error::{Error, Result};
pub use self::ids::{ChunkId, Ino, PackId};
pub(crate) use self::ids::{MAX_SNAPSHOT_RANGES, SegmentId, Slot};
pub use self::keyring::{Keyring, MAX_KEY_CHANGES};
pub(crate) use self::kinds::ChunkKind;
pub use self::kinds::PackKind;
pub use self::peers::{Fetched, PackState, Peers};
pub use self::secret::{PhraseError, Secret};
pub(crate) use self::signals::Signals;
pub use self::time::Time;
pub use self::time_slice::Slice;
pub(crate) use self::work_queue::WorkQueue;
