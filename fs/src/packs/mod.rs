//! Filling packs, and knowing which are still needed.
//!
//! [`Packer`] puts queued chunks into packs and keeps the index of all packs. [`Compactor`] moves the needed chunks out
//! of a pack, and [`Collector`] gives up the chunks and packs that nothing needs. Coding and sending packs is the
//! node's job.

mod assemble;
mod collect;
mod compact;
pub mod format;
mod index;
mod packer;
mod release;
mod sweep;
mod usage;

pub(crate) use self::collect::Collector;
pub use self::collect::{Inventory, PackUse};
pub(crate) use self::compact::Compactor;
pub(crate) use self::packer::Packer;
pub use self::release::Answer;
