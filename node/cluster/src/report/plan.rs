//! `plan` for the node's own group.

use crate::text::{count, odds, percent};
use serde::{Deserialize, Serialize};

/// Two copies at 0.9 reach 0.99 but for rounding.
const ROUNDING: f64 = 1e-9;

#[derive(Serialize, Deserialize)]
pub struct GroupPlan {
    pub data: usize,
    pub fragments: usize,
    /// The availability of a pack with that code.
    pub availability: f64,
    pub peers: usize,
    pub peer_availability: f64,
    pub target: f64,
    /// A node of the last release states no odds.
    #[serde(flatten)]
    pub loss: Option<PlannedLoss>,
}

#[derive(Serialize, Deserialize)]
pub struct PlannedLoss {
    /// The yearly probability of loss for a volume with that code.
    pub loss_per_year: f64,
    pub loss_target: f64,
    pub loss_per_year_with_one_more_peer: f64,
}

impl GroupPlan {
    pub fn in_words(&self) -> String {
        let Self { data, fragments, availability, peers, peer_availability, target, loss } = self;
        let (reached, wanted) = (format!("{:.3}%", availability * 100.0), format!("{:.3}%", target * 100.0));
        let mut words = format!(
            "With {} on {} of the time, use {data}-of-{fragments}.\n\
             It stores {:.2} times the data, and can be fetched {reached} of the time; the target is {wanted}.\n",
            count(*peers, "peer"),
            percent(*peer_availability),
            *fragments as f64 / *data as f64,
        );
        // A shortfall that the figures do not show is smaller than the error of the measured availability.
        if availability + ROUNDING < *target && reached != wanted {
            words += "That is short of the target: add peers, or keep them on for longer.\n";
        }
        if let Some(PlannedLoss { loss_per_year, loss_target, loss_per_year_with_one_more_peer: better }) = *loss {
            let (risk, aim) = (odds(loss_per_year), odds(loss_target));
            words += &format!("The yearly odds of losing data are {risk}; the aim is {aim}.\n");
            if loss_per_year > loss_target {
                words +=
                    &format!("This group is too small for that. One more peer would make them {}.\n", odds(better));
            }
        }
        words
    }
}
