//! The decisions of a p2pfs node, free of I/O, clocks and global randomness.
//!
//! Everything here takes events, times (in seconds) and a random number generator, and returns decisions. So the
//! node and the simulator run the same code. Repair is a chain of three steps:
//!
//! 1. A [`Watch`] turns heartbeats into the odds that each silent peer is gone for good.
//! 2. A [`RepairPolicy`] turns those odds, for one pack's [`Holder`]s, into a [`Verdict`].
//! 3. [`choose_holders`] and [`fresh_indices`] say where the new fragments go and which ones they are.
//!
//! `docs/repair.md` explains the method.

mod attendance;
mod budget;
mod code;
mod distribution;
mod estimate;
mod heartbeats;
mod mail;
mod markov;
mod model;
mod offers;
mod placement;
mod repair;
mod stewards;
mod sums;
mod watch;
mod week;

pub use attendance::Attendance;
pub use budget::Budget;
pub use code::{Code, MAX_FRAGMENTS, choose_code, fragments_for, least_fragments};
pub use estimate::{Estimate, Estimator, Holder, Method, Rule};
pub use heartbeats::{Heartbeats, SMALL_GROUP, circle};
pub use mail::{
    Address, Envelope, Handover, LETTER_LIFETIME, Mailbox, Posted, SYNCHRO_PEERS, is_worth_calling, synchro_peers,
};
pub use markov::SteadyState;
pub use model::{GONE_AFTER, Priors};
pub use offers::{OfferReply, OfferRequest, Offers, SAMPLE, Spread};
pub use placement::{Candidate, choose_holders, fresh_indices};
pub use repair::{ParsePolicyError, RepairPolicy, Verdict};
pub use stewards::{acting_steward, choose_stewards};
pub use sums::{Share, Totals};
pub use watch::{Standing, Watch};
pub use week::{SLOT_SECONDS, WEEK_HOURS, WEEK_SLOTS, Week, WeekReport};
