//! `plan`: what a code or a repair policy will give, by calculation.

use p2pfs_policy::{
    Churn, Code, Dispersal, Hazard, MAX_FRAGMENTS, Planner, Priors, RepairPolicy, SteadyState, Upkeep, Watch,
    least_fragments,
};

use crate::error::{Error, require};
use crate::flags;
use crate::report::Report;

const DEFAULT_TARGET: f64 = 0.99;
/// The default `repair.interval`, in seconds.
const REPAIR_INTERVAL: f64 = 300.0;
const FORMS: &str = "give either --availability, --data and --target, \
                     or --policy, --data, --fragments, --down and --up";

/// The flags of `plan`.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Plan {
    /// The share of the time that a peer is on
    #[arg(long, value_name = "A", value_parser = flags::probability)]
    availability: Option<f64>,
    /// Fragments needed to read a pack
    #[arg(long, value_name = "K", value_parser = flags::fragment_count)]
    data: Option<usize>,
    /// The share of the time that a pack must be readable [default: 0.99]
    #[arg(long, value_name = "T", value_parser = flags::probability)]
    target: Option<f64>,
    /// The highest yearly odds of losing any data. Given alone, it replaces loss.target in this group's plan
    #[arg(long, value_name = "P", value_parser = flags::probability)]
    loss_target: Option<f64>,
    /// Give the steady state of eager, threshold:T or sampled:T
    #[arg(long, value_name = "P")]
    policy: Option<RepairPolicy>,
    /// With --policy: fragments to keep
    #[arg(long, value_name = "N", value_parser = flags::fragment_count)]
    fragments: Option<usize>,
    /// With --policy: the odds that a live fragment goes down in a round
    #[arg(long, value_name = "δ", value_parser = flags::probability)]
    down: Option<f64>,
    /// With --policy: the odds that a down fragment returns in a round
    #[arg(long, value_name = "μ", value_parser = flags::probability)]
    up: Option<f64>,
}

impl Plan {
    /// Whether no flag was given, which asks about the node's own group.
    pub fn is_bare(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it asks about the node's own group: with no flag, or with only `--loss-target`.
    pub fn is_about_group(&self) -> bool {
        Self { loss_target: None, ..self.clone() }.is_bare()
    }

    /// The value of `--loss-target`.
    pub fn loss_target(&self) -> Option<f64> {
        self.loss_target
    }

    /// Works out the least n, or with `--policy` the steady state.
    pub fn run(&self) -> Result<Report, Error> {
        let data = self.data.ok_or_else(wrong_form)?;
        match (self.availability, self.policy, self.fragments, self.down, self.up) {
            (Some(availability), None, None, None, None) => {
                least_code(data, availability, self.target.unwrap_or(DEFAULT_TARGET), self.loss_target)
            }
            (None, Some(policy), Some(fragments), Some(down), Some(up)) => {
                require(self.target.or(self.loss_target).is_none(), FORMS)?;
                steady_state(policy, flags::code(data, fragments)?, down, up)
            }
            _ => Err(wrong_form()),
        }
    }
}

fn wrong_form() -> Error {
    Error::Usage(FORMS.to_owned())
}

fn least_code(data: usize, availability: f64, target: f64, loss_target: Option<f64>) -> Result<Report, Error> {
    let least = least_fragments(data, availability, target).ok_or(Error::OutOfReach { data, availability, target })?;
    let churn = Churn { availability, ..Watch::<u8>::new(Priors::default()).churn() };
    let is_safe = |&code: &Code| loss_target.is_none_or(|allowed| loss_per_year(code, churn) <= allowed);
    let code = (least..=MAX_FRAGMENTS).map(|fragments| Code { data, fragments }).find(is_safe);
    let code = code.ok_or_else(|| Error::Usage(format!("no code with --data {data} reaches that --loss-target")))?;
    let heading = format!("{code} reaches {target}, and stores {:.2} bytes for each byte", code.overhead());
    Ok(Report::new(heading)
        .with("data", "fragments needed to read", data)
        .with("fragments", "fragments to keep", code.fragments)
        .with("availability", "share of the time readable", code.availability(availability))
        .with("loss_per_year", "yearly odds of any loss, on as many peers", loss_per_year(code, churn)))
}

/// The odds of a volume with this fixed code, in a group with one peer for each fragment.
fn loss_per_year(code: Code, churn: Churn) -> f64 {
    let hazard = Hazard { churn, peers: code.fragments, interval: REPAIR_INTERVAL };
    let planner = Planner { hazard, sites: Dispersal::default(), packs: 1, target: 0.0, loss_target: 1.0 };
    planner.loss_per_year(code, &Upkeep::fixed(RepairPolicy::Default))
}

fn steady_state(policy: RepairPolicy, code: Code, down: f64, up: f64) -> Result<Report, Error> {
    flags::require_round_policy(policy, code)?;
    let state = SteadyState::of(policy, code, down, up).ok_or_else(wrong_form)?;
    Ok(Report::new(format!("{policy} repair of {code}, in the long run"))
        .with("repairs_per_round", "fragments rebuilt a round", state.repairs_per_round)
        .with("mean_live", "live fragments", state.mean_live)
        .with("below_k_probability", "odds of too few to read", state.below_k_probability)
        .with("survives_half_probability", "odds of surviving the loss of half the peers", state.survives(0.5)))
}
