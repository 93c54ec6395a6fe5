//! `p2pfs simulate` and `p2pfs plan`: the node's policies, run against model churn or a trace.
//!
//! Every decision is made by `p2pfs-policy`, as in the node. This crate supplies the peers' comings and goings,
//! keeps the truth that the policies cannot see, and counts the outcome. The same seed gives the same report.

mod chart;
mod churn;
mod detect;
mod detector;
mod duration;
mod error;
mod flags;
mod group;
mod mail;
mod messages;
mod offers;
mod overlay;
mod place;
mod plan;
mod post;
mod rebalance;
mod repair;
mod report;
mod store;
mod tables;
mod trace;
mod world;

pub use detect::Detect;
pub use duration::parse_duration;
pub use error::Error;
pub use group::Group;
pub use mail::Mail;
pub use messages::Messages;
pub use offers::SpreadOffers;
pub use place::Place;
pub use plan::Plan;
pub use repair::Repair;
pub use report::Report;

/// The subcommands of `p2pfs simulate`.
#[derive(Clone, Debug, clap::Subcommand)]
pub enum Simulation {
    /// Compare ways of telling dead peers from sleeping ones
    Detect(Detect),
    /// Run eager, threshold or sampled repair in rounds of churn
    Repair(Repair),
    /// Compare ways of choosing a pack's holders, on a trace
    Place(Place),
    /// Run the node's policies together, on a model of churn or a trace
    Group(Group),
    /// Spread offers through a group under churn and crashes
    Offers(SpreadOffers),
    /// Send letters by way of synchro-peers, on a trace
    Mail(Mail),
    /// Count the requests that each node makes to stay in touch
    Messages(Messages),
}

impl Simulation {
    /// Runs the simulation, and writes its plot if one was asked for.
    pub fn run(&self) -> Result<Report, Error> {
        match self {
            Self::Detect(detect) => detect.run(),
            Self::Repair(repair) => repair.run(),
            Self::Place(place) => place.run(),
            Self::Group(group) => group.run(),
            Self::Offers(offers) => offers.run(),
            Self::Mail(mail) => mail.run(),
            Self::Messages(messages) => messages.run(),
        }
    }
}
