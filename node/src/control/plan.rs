//! `plan` for the node's own group.

use anyhow::{Context, Result};
use p2pfs_policy::Planner;
use serde::{Deserialize, Serialize};

use crate::node::Node;
use crate::text::{count, odds, percent};

/// Two copies at 0.9 reach 0.99 but for rounding.
const ROUNDING: f64 = 1e-9;

#[derive(Serialize, Deserialize)]
pub struct GroupPlan {
    pub data: usize,
    pub fragments: usize,
    /// Of a pack with that code.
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
    /// Of a volume with that code.
    pub loss_per_year: f64,
    pub loss_target: f64,
    pub loss_per_year_with_one_more_peer: f64,
}

impl Node {
    /// The code for a new volume, aiming for `loss_target` or else the setting.
    pub(super) fn plan(&'static self, loss_target: Option<f64>) -> Result<GroupPlan> {
        let living = self.living_peers();
        let planner = self.planner(living.len(), self.sites_of(living).census());
        let planner = Planner { loss_target: loss_target.unwrap_or(planner.loss_target), ..planner };
        let code = planner.choose().context("this group has no peer that offers space; add one with `p2pfs invite`")?;
        let (larger, peer_availability) = (planner.with_more_peers(1), planner.hazard.churn.availability);
        Ok(GroupPlan {
            data: code.data,
            fragments: code.fragments,
            availability: code.availability(peer_availability),
            peers: planner.hazard.peers,
            peer_availability,
            target: planner.target,
            loss: Some(PlannedLoss {
                loss_per_year: planner.loss_when_topped_up(code),
                loss_target: planner.loss_target,
                loss_per_year_with_one_more_peer: larger.loss_when_topped_up(larger.choose().unwrap_or(code)),
            }),
        })
    }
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
