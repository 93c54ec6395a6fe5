//! The decisions of a p2pfs node, free of I/O, clocks and global randomness.
//!
//! Everything here takes events, times (in seconds) and a random number generator, and returns decisions. So the
//! node and the simulator run the same code. Repair is a chain of three steps:
//!
//! 1. A [`Watch`] turns heartbeats into the odds that each silent peer is gone for good.
//! 2. A [`RepairPolicy`] turns those odds, for one pack's [`Holder`]s, into a [`Verdict`].
//! 3. [`shortlist`] and [`Utility::choose`] say where the new fragments go, and [`fresh_indices`] which ones they are.
//!
//! A [`Planner`] chooses codes and their [`Upkeep`] from the watch's [`Churn`], and [`Odds`] says what they risk.
//! [`Worst`] and [`Moves`] later move fragments to better peers.
//! `docs/internals/repair.md` and `docs/internals/placement.md` explain.

mod attendance;
mod budget;
mod churn;
mod code;
mod compaction;
mod distribution;
mod estimate;
mod loss;
mod mail;
mod markov;
mod maxlist;
mod model;
mod moves;
mod offers;
mod ping_rotation;
mod placement;
mod planner;
mod protected_snapshot;
mod repair;
mod retention;
mod sites;
mod stewards;
mod sums;
mod upkeep;
mod utility;
mod watch;
mod week;
mod worst;

pub use attendance::Attendance;
pub use budget::Budget;
pub use churn::{Churn, Turnover, YEAR};
pub use code::{Code, MAX_FRAGMENTS, choose_code, choose_code_across, fewer_fragments, fragments_for, least_fragments};
pub use compaction::{Fill, choose_compaction, choose_compaction_within, worth_recoding};
pub use estimate::{Estimate, Estimator, Holder, Method, Rule};
pub use loss::{Hazard, Odds};
pub use mail::{
    Address, Envelope, Handover, LETTER_LIFETIME, Mailbox, Posted, SYNCHRO_PEERS, is_worth_calling, synchro_peers,
};
pub use markov::SteadyState;
pub use model::{GONE_AFTER, Priors};
pub use moves::{EXAMINED_PER_ROUND, MAX_MOVES, MAX_MOVES_TO_PEER, Move, Moves, Placements};
pub use offers::{OfferReply, OfferRequest, Offers, SAMPLE, Spread};
pub use ping_rotation::{Heartbeats, SMALL_GROUP, circle};
pub use placement::{Candidate, choose_holders, fresh_indices, shortlist};
pub use planner::{DEFAULT_LOSS_TARGET, Planner};
pub use protected_snapshot::{SnapshotData, day_old_snapshots, last_before_loss};
pub use repair::{ParsePolicyError, RepairPolicy, Verdict};
pub use retention::Retention;
pub use sites::{Dispersal, Site, most_crowded_fragment, trim_across_sites};
pub use stewards::{acting_steward, choose_stewards};
pub use sums::{Share, Totals};
pub use upkeep::Upkeep;
pub use utility::{Exchange, Load, Profile, Score, Shape, Utility};
pub use watch::{Standing, Watch};
pub use week::{SLOT_SECONDS, WEEK_HOURS, WEEK_SLOTS, Week, WeekReport};
pub use worst::{Complaint, QUEUE_LEN, Worst};
