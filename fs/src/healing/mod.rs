//! Finding damage on the local disk, and saving what can be saved from it.
//!
//! `check` and `scrub` look for damage. `lost_writes` tells programs and the kernel about writes that the disk has
//! lost. `salvage` copies unsent changes out of a damaged database, into one that was built again from the peers.

mod check;
mod lost_writes;
mod salvage;
mod scrub;

pub(crate) use self::check::Checker;
pub use self::check::{CheckReport, Problem};
pub use self::lost_writes::Stale;
pub(crate) use self::lost_writes::{Losses, LostWrites};
pub use self::salvage::Salvaged;
pub(crate) use self::salvage::{SalvageTarget, salvage_into};
pub use self::scrub::Scrub;
pub(crate) use self::scrub::Scrubber;
