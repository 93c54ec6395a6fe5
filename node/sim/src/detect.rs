//! `simulate detect`: Protector's experiment, which tops objects up to n by a detector's count.

use p2pfs_policy::{Code, Estimator, Method, Priors, Rule, fresh_indices};
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::chart::Chart;
use crate::churn;
use crate::detector::Detector;
use crate::duration::DAY;
use crate::error::{Error, require};
use crate::flags::{self, Common};
use crate::report::Report;
use crate::world::{Contract, Observer, PeerId, World, checks_in};

/// The flags of `simulate detect`.
#[derive(Clone, Debug, clap::Args)]
pub struct Detect {
    /// A peer's mean time on
    #[arg(long, value_name = "T", value_parser = flags::positive_seconds)]
    mttf: f64,
    /// A peer's mean time off
    #[arg(long, value_name = "T", value_parser = flags::positive_seconds)]
    mttr: f64,
    /// A peer's mean life
    #[arg(long, value_name = "T", value_parser = flags::positive_seconds)]
    lifetime: f64,
    /// Fragments needed to read an object
    #[arg(long, value_name = "K", value_parser = flags::fragment_count)]
    data: usize,
    /// Fragments to keep
    #[arg(long, value_name = "N", value_parser = flags::fragment_count)]
    fragments: usize,
    /// oracle, protector or timeout:T
    #[arg(long, default_value = "protector")]
    detector: Detector,
    /// Peers alive at any time
    #[arg(long, value_name = "P", default_value_t = 1000, value_parser = flags::count::<100_000>)]
    peers: usize,
    /// Objects stored
    #[arg(long, value_name = "O", default_value_t = 2000, value_parser = flags::count::<1_000_000>)]
    objects: usize,
    /// Days to simulate
    #[arg(long = "days", value_name = "D", default_value = "90", value_parser = flags::days)]
    length: f64,
    /// Time between checks
    #[arg(long, value_name = "T", default_value = "1h", value_parser = flags::positive_seconds)]
    interval: f64,
    /// How Protector combines the holders' odds: exact, approximate or hybrid
    #[arg(long, default_value = "exact", value_parser = method)]
    method: Method,
    /// Which count Protector takes: map, median or mean
    #[arg(long, default_value = "map", value_parser = rule)]
    rule: Rule,
    #[command(flatten)]
    common: Common,
}

/// Totals over the objects at one check.
#[derive(Default)]
struct Tally {
    readable: usize,
    right: usize,
    fragments: usize,
    repairs: usize,
}

impl Detect {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let code = flags::code(self.data, self.fragments)?;
        require(self.fragments <= self.peers, "--fragments cannot be more than --peers")?;
        let tallies = self.simulate(code)?;
        let heading = format!(
            "{} objects, {code}, on {} peers for {:.0} days, watched by {}",
            self.objects,
            self.peers,
            self.length / DAY,
            self.detector
        );
        let series =
            |count: fn(&Tally) -> usize| tallies.iter().map(move |tally| count(tally) as f64 / self.objects as f64);
        let mean = |count| series(count).sum::<f64>() / tallies.len() as f64;
        let checks_a_day = DAY / self.interval;
        let days = (1..=tallies.len()).map(|check| check as f64 / checks_a_day);
        self.common.plot(
            &Chart::new(&heading, "days", days)
                .with("share of objects readable", series(|tally| tally.readable))
                .with("fragments that really remain", series(|tally| tally.fragments))
                .with("share of estimates that are right", series(|tally| tally.right))
                .with("repairs an object a day", series(|tally| tally.repairs).map(|repairs| repairs * checks_a_day)),
        )?;
        Ok(Report::new(heading)
            .with("availability", "share of the time readable", mean(|tally| tally.readable))
            .with("repairs_per_object_day", "repairs an object a day", mean(|tally| tally.repairs) * checks_a_day)
            .with("accuracy", "share of estimates that are right", mean(|tally| tally.right))
            .with("mean_fragments", "fragments that really remain", mean(|tally| tally.fragments)))
    }

    fn simulate(&self, code: Code) -> Result<Vec<Tally>, Error> {
        let checks = checks_in(self.length, self.interval)?;
        require(checks > 0, "--days must be at least one --interval")?;
        // As in the paper's experiment, the detector is told the model.
        let model = Priors { mttf: self.mttf, mttr: self.mttr, lifetime: self.lifetime, learn: false };
        let trace = churn::generate(model, self.peers, self.length, &mut self.common.churn_rng())?;
        let observer = Observer { priors: model, detector: self.detector, interval: self.interval, daily_uptime: DAY };
        let mut world = World::new(&trace, observer);
        let rng = &mut self.common.policy_rng();
        let mut objects = vec![Vec::new(); self.objects];
        let online = world.online();
        if online.len() < code.data {
            return Err(Error::NoPeers);
        }
        for contracts in &mut objects {
            scatter(contracts, code, code.fragments, &online, rng);
        }
        let check = |_| {
            world.step();
            self.check(code, &world, &mut objects, rng)
        };
        Ok((0..checks).map(check).collect())
    }

    fn check(&self, code: Code, world: &World, objects: &mut [Vec<Contract>], rng: &mut impl Rng) -> Tally {
        let estimator = Estimator { method: self.method, rule: self.rule };
        let online = world.online();
        let mut tally = Tally::default();
        for contracts in objects {
            contracts.retain(|contract| !world.peers[contract.peer].written_off);
            let estimate = estimator.estimate(code.data, &world.holders(contracts));
            let truth = world.count(contracts, |peer| !peer.dead);
            tally.fragments += truth;
            tally.right += usize::from(estimate.remaining == truth);
            if estimate.online >= code.data {
                tally.readable += 1;
                if estimate.remaining < code.fragments {
                    tally.repairs += scatter(contracts, code, code.fragments - estimate.remaining, &online, rng);
                }
            }
        }
        tally
    }
}

/// Gives up to `count` new fragments to random peers that have none, and returns how many found a place.
fn scatter(contracts: &mut Vec<Contract>, code: Code, count: usize, online: &[PeerId], rng: &mut impl Rng) -> usize {
    let (holders, used): (Vec<_>, Vec<_>) = contracts.iter().map(|contract| (contract.peer, contract.index)).unzip();
    let indices = fresh_indices(code, &used, count, false, rng);
    let peers = online.sample(rng, count + holders.len()).filter(|peer| !holders.contains(peer));
    contracts.extend(peers.zip(indices).map(|(&peer, index)| Contract { peer, index }));
    contracts.len() - holders.len()
}

fn method(text: &str) -> Result<Method, &'static str> {
    match text {
        "exact" => Ok(Method::Exact),
        "approximate" => Ok(Method::Approximate),
        "hybrid" => Ok(Method::Hybrid),
        _ => Err("expected exact, approximate or hybrid"),
    }
}

fn rule(text: &str) -> Result<Rule, &'static str> {
    match text {
        "map" => Ok(Rule::Map),
        "median" => Ok(Rule::Median),
        "mean" => Ok(Rule::Mean),
        _ => Err("expected map, median or mean"),
    }
}
