//! `simulate offers`: how well offers keep their density, and how much junk builds up, under churn and crashes.

use p2pfs_policy::Spread;
use rand::RngExt;

use crate::chart::Chart;
use crate::duration::HOUR;
use crate::error::{Error, require};
use crate::flags::{self, Common};
use crate::overlay::{HEARTBEAT, Kind, Overlay, Population};
use crate::report::Report;

const BEATS_PER_SAMPLE: usize = 20;
/// Bounds the memory that a run takes.
const MOST_COPIES: f64 = 3e7;

/// The flags of `simulate offers`.
#[derive(Clone, Debug, clap::Args)]
pub struct SpreadOffers {
    #[command(flatten)]
    group: Population,
    /// The share of the peers that should have each offer [default: as the node chooses]
    #[arg(long, value_name = "p", value_parser = flags::probability)]
    density: Option<f64>,
    /// The share of the stored offers that should be valid
    #[arg(long, value_name = "G", default_value_t = Spread::default().goodness, value_parser = flags::probability)]
    goodness: f64,
    /// The share of the members that make an offer but keep none
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = flags::probability)]
    clients: f64,
    /// Every second peer has this many times the capacity of the rest
    #[arg(long, value_name = "TIMES", default_value_t = 1, value_parser = flags::count::<8>)]
    capacity_ratio: usize,
    #[command(flatten)]
    common: Common,
}

/// The group at one moment. Summed over moments, each pair gives a ratio.
#[derive(Clone, Copy, Default)]
struct Sample {
    hour: f64,
    valid: f64,
    stored: f64,
    /// The pairs of a peer and another's offer.
    places: f64,
    /// The squares by which each offer's copies miss their mean, and what a binomial would give.
    squares: f64,
    binomial: f64,
    /// The relative error of each node's count of the maintainers, and the nodes.
    miscount: f64,
    online: f64,
    /// The valid offers of the even and the odd peers, and their numbers.
    loads: [(f64, f64); 2],
}

impl SpreadOffers {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let peers = self.group.peers;
        require(self.goodness > 0.0, "--goodness must be above 0")?;
        require(self.density != Some(0.0), "--density must be above 0")?;
        require(self.clients < 1.0, "--clients must be below 1")?;
        require(
            self.density.unwrap_or(0.0) * (peers as f64).powi(2) <= MOST_COPIES,
            "use fewer --peers or a lower --density",
        )?;
        let (churn, rng) = (&mut self.common.churn_rng(), &mut self.common.policy_rng());
        let capacity =
            |node: usize| f64::from(!rng.random_bool(self.clients)) * [1, self.capacity_ratio][node % 2] as f64;
        let capacities = (0..peers).map(capacity).collect();
        // A fixed density asks for samples of any size.
        let most_held = self.density.map_or(Spread::default().most_held, |_| peers);
        let spread = Spread { density: self.density, goodness: self.goodness, most_held };
        let mut overlay = Overlay::new(&self.group, spread, capacities, churn)?;
        let mut samples = Vec::new();
        for beat in 0..self.group.beats() {
            overlay.step(rng);
            if beat < self.group.warm_up() {
                overlay.sent = [0; 4];
            } else if beat % BEATS_PER_SAMPLE == 0 {
                samples.push(sample(&overlay));
            }
        }
        self.report(&samples, overlay.sent[Kind::Offer as usize] as f64)
    }

    fn report(&self, samples: &[Sample], messages: f64) -> Result<Report, Error> {
        let density = self.density.map_or("the node's own density".to_owned(), |density| format!("density {density}"));
        let heading = format!(
            "The offers of {} peers at {density} and goodness {}, with {} of departures crashes",
            self.group.peers, self.goodness, self.group.crash_fraction
        );
        self.common.plot(
            &Chart::new(&heading, "hours", samples.iter().map(|sample| sample.hour))
                .with("density", samples.iter().map(|sample| ratio(sample.valid, sample.places)))
                .with("share of stored offers that are valid", samples.iter().map(|at| ratio(at.valid, at.stored)))
                .with("peers on", samples.iter().map(|sample| sample.online)),
        )?;
        let sum = |figure: &dyn Fn(&Sample) -> f64| samples.iter().map(figure).sum::<f64>();
        let (valid, online) = (sum(&|at| at.valid), sum(&|at| at.online));
        let load = |half: usize| ratio(sum(&|at| at.loads[half].0), sum(&|at| at.loads[half].1));
        let node_hours = online * BEATS_PER_SAMPLE as f64 * HEARTBEAT / HOUR;
        Ok(Report::new(heading)
            .with("mean_density", "share of the peers that have an offer", ratio(valid, sum(&|at| at.places)))
            .with("valid_fraction", "share of stored offers that are valid", ratio(valid, sum(&|at| at.stored)))
            .with("mean_sample", "valid offers that a peer has", ratio(valid, sum(&|at| at.loads[0].1 + at.loads[1].1)))
            .with(
                "variance_ratio",
                "variance of the copies over a binomial's",
                ratio(sum(&|at| at.squares), sum(&|at| at.binomial)),
            )
            .with("load_ratio", "every second peer's sample over the others'", ratio(load(1), load(0)))
            .with("sum_error", "error in the gossiped count of offers", ratio(sum(&|at| at.miscount), online))
            .with("messages_per_node_hour", "requests about offers for each hour on", ratio(messages, node_hours)))
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

fn sample(overlay: &Overlay) -> Sample {
    let online = overlay.online().count() as f64;
    let mut sample = Sample { hour: overlay.now() / HOUR, online, ..Sample::default() };
    let mut copies = vec![0.0; overlay.sessions.len()];
    for (node, session) in overlay.online() {
        sample.miscount += (session.offers.totals().map_or(0.0, |totals| totals.maintainers) / online - 1.0).abs();
        if overlay.capacities[node] == 0.0 {
            continue;
        }
        sample.places += online - 1.0;
        sample.stored += session.offers.held().len() as f64;
        sample.loads[node % 2].1 += 1.0;
        for (&maker, &number) in session.offers.held() {
            if overlay.sessions[maker].as_ref().is_some_and(|now| now.number == number) {
                copies[maker] += 1.0;
                sample.valid += 1.0;
                sample.loads[node % 2].0 += 1.0;
            }
        }
    }
    sample.squares = overlay.online().map(|(maker, _)| (copies[maker] - sample.valid / online).powi(2)).sum();
    sample.binomial = sample.valid * (1.0 - ratio(sample.valid, sample.places));
    sample
}
