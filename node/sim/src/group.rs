//! `simulate group`: the node's policies together. One observer learns a group's habits from the default priors,
//! chooses a code, writes a volume and keeps it alive.

use std::path::PathBuf;

use p2pfs_policy::{
    Code, DEFAULT_LOSS_TARGET, Dispersal, Hazard, Planner, Priors, RepairPolicy, SLOT_SECONDS, Upkeep, Week,
};

use crate::chart::Chart;
use crate::churn;
use crate::detector::Detector;
use crate::duration::{DAY, HOUR};
use crate::error::{Error, require};
use crate::flags::{self, Common};
use crate::post::Post;
use crate::rebalance::Rebalancing;
use crate::report::Report;
use crate::store::{JUDGED_GONE, Knowledge, Repairer, Store, Traffic};
use crate::tables::Tables;
use crate::trace::Trace;
use crate::world::{Observer, World, checks_in};

const MODEL_LENGTH: f64 = 90.0 * DAY;
/// Protector trains on a month of history.
const WARM_UP: f64 = 30.0 * DAY;
/// A short trace cannot spare a month.
const MOST_WARM_UP_SHARE: f64 = 0.25;
/// How often the packs' k is questioned. The node does it at each collection, which would be slow here.
const REVIEW_EVERY: f64 = DAY;

/// The flags of `simulate group`.
#[derive(Clone, Debug, clap::Args)]
pub struct Group {
    /// Replay this AVT file instead of a model
    #[arg(long, value_name = "FILE", conflicts_with_all = ["mttf", "mttr", "lifetime", "peers"])]
    trace: Option<PathBuf>,
    /// A peer's mean time on
    #[arg(long, value_name = "T", value_parser = flags::positive_seconds)]
    mttf: Option<f64>,
    /// A peer's mean time off
    #[arg(long, value_name = "T", value_parser = flags::positive_seconds)]
    mttr: Option<f64>,
    /// A peer's mean life
    #[arg(long, value_name = "T", value_parser = flags::positive_seconds)]
    lifetime: Option<f64>,
    /// Peers alive at any time
    #[arg(long, value_name = "P", default_value_t = 1000, value_parser = flags::count::<100_000>)]
    peers: usize,
    /// Days to keep the data for [default: 90, or the rest of the trace]
    #[arg(long = "days", value_name = "D", value_parser = flags::days)]
    length: Option<f64>,
    /// Time spent watching before the data is written [default: 30d, or up to a quarter of the trace]
    #[arg(long, value_name = "T", value_parser = flags::seconds)]
    warm_up: Option<f64>,
    /// default, protector, eager, threshold:T or sampled:T
    #[arg(long, default_value_t)]
    policy: RepairPolicy,
    /// What tells the policy who is gone: oracle, protector or timeout:T
    #[arg(long, default_value = "protector")]
    detector: Detector,
    /// Fix the fragments needed to read a pack [default: chosen for the group]
    #[arg(long, value_name = "K", requires = "fragments", value_parser = flags::fragment_count)]
    data: Option<usize>,
    /// Fix the fragments to keep
    #[arg(long, value_name = "N", requires = "data", value_parser = flags::fragment_count)]
    fragments: Option<usize>,
    /// The availability that the code is chosen for
    #[arg(long, value_name = "T", default_value_t = 0.99, value_parser = flags::probability)]
    target: f64,
    /// The highest yearly odds of losing any data that the code and repair aim for
    #[arg(long, value_name = "P", default_value_t = DEFAULT_LOSS_TARGET, value_parser = flags::probability)]
    loss_target: f64,
    /// Packs stored
    #[arg(long, visible_alias = "objects", value_name = "O", default_value_t = 500, value_parser = flags::count::<1_000_000>)]
    packs: usize,
    /// The repairer has every pack in its cache, and so downloads nothing
    #[arg(long)]
    cached: bool,
    /// The repairer is a steward, so the owner downloads each repaired pack again to check it
    #[arg(long, conflicts_with = "cached")]
    steward: bool,
    /// Unless a pack is endangered, wait until a repair makes this many fragments from its one download
    #[arg(long, value_name = "M", default_value_t = 1, value_parser = flags::fragment_count)]
    batch: usize,
    /// Hours of each day that the repairer is on
    #[arg(long, value_name = "H", default_value_t = 24, value_parser = flags::count::<24>)]
    hours: usize,
    /// Do without mail, which otherwise reaches the peers that are on while the repairer is off
    #[arg(long)]
    no_mail: bool,
    /// Time between checks
    #[arg(long, value_name = "T", default_value = "1h", value_parser = flags::positive_seconds)]
    interval: f64,
    /// How holders are chosen
    #[arg(long, value_enum, default_value = "default")]
    placement: Placement,
    /// Time from agreeing a move to making it
    #[arg(long, value_name = "T", default_value = "24h", value_parser = flags::seconds)]
    move_interval: f64,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Placement {
    /// By the utility, with moves
    Default,
    /// By the utility, and never moved
    Fixed,
    /// At random, and never moved
    Random,
}

/// The volume at one check, as shares or multiples of its size. All but the first two add up from the start.
struct Sample {
    readable: f64,
    stored: f64,
    lost: f64,
    rebuilt: f64,
    moved: f64,
    carried: f64,
    moves: usize,
}

impl Group {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let fixed = self.data.zip(self.fragments).map(|(data, fragments)| flags::code(data, fragments)).transpose()?;
        let (trace, warm_up) = self.churn()?;
        let length = self.length.unwrap_or(f64::INFINITY).min(trace.length - warm_up);
        let checks = checks_in(length, self.interval)?;
        require(checks > 0, "the run must last for at least one --interval after --warm-up")?;
        let observer = Observer {
            priors: Priors::default(),
            detector: self.detector,
            interval: self.interval,
            daily_uptime: self.hours as f64 * HOUR,
        };
        let mut world = World::new(&trace, observer);
        for _ in 0..checks_in(warm_up, self.interval)? {
            world.step();
        }

        let rng = &mut self.common.policy_rng();
        let members = members_of(&world);
        let code = fixed.or_else(|| self.planner(&world).choose());
        let code = code.filter(|code| world.online().len() >= code.data).ok_or(Error::NoPeers)?;
        let knowledge = (self.placement != Placement::Random).then(|| {
            let owner = Week::from_fn(|slot| world.observer_is_on_at((slot as u64 * SLOT_SECONDS) as f64).into());
            Knowledge { tables: Tables::new(&trace), owner: owner.into(), target: self.target }
        });
        let mut store = Store::write(&world, members.max(1), code, self.packs, knowledge, rng);
        let mut rebalancing =
            (self.placement == Placement::Default).then(|| Rebalancing::new(&world, self.move_interval));
        // An owner that is always on meets every peer itself.
        let mut post = (self.hours < 24 && !self.no_mail).then(|| Post::new(&world));
        let upkeep_in = |world: &World, code: Code| match fixed {
            Some(_) => Upkeep::fixed(self.policy),
            None => self.planner(world).upkeep(self.policy, code.data),
        };
        let repairer = Repairer { cached: self.cached, steward: self.steward, batch: self.batch };
        let (mut samples, mut next_review) = (Vec::new(), 0.0);
        for _ in 0..checks {
            world.step();
            store.count_losses(&world);
            if fixed.is_none() && world.observer_is_on() && world.now() >= next_review {
                next_review = world.now() + REVIEW_EVERY;
                if let Some(sturdier) = self.sturdier_code(&world, store.code) {
                    store.recode(&world, sturdier, self.cached, rng);
                }
            }
            let upkeep = upkeep_in(&world, store.code);
            if let Some(post) = &mut post {
                post.round(&mut world, &mut store, &upkeep, rng);
            }
            let readable = store.readable_packs(&world);
            if world.observer_is_on() {
                store.maintain(&world, &upkeep, repairer, rng);
            }
            if let Some(rebalancing) = &mut rebalancing {
                rebalancing.round(&world, &mut store, self.cached, rng);
            }
            samples.push(self.sample(&world, &store, readable));
        }
        let share_on = |peer: usize| {
            let host = &trace.hosts[peer];
            host.share_on(host.sessions.first().map_or(0.0, |first| first.0)..world.now())
        };
        let loads: Vec<_> = store.loads(&world).map(|(peer, load)| (load as f64, share_on(peer))).collect();
        let report = self.report(code, &samples, &loads)?;
        let odds = store.loss_per_year(self.planner(&world).hazard, &upkeep_in(&world, store.code));
        let batch = store.fragments_made as f64 / store.repairs.max(1) as f64;
        Ok(report
            .with("final_data", "fragments needed to read at the end", store.code.data)
            .with("fragments_per_repair", "fragments made by one repair", batch)
            .with("errands", "fragments made on orders by mail", post.map_or(0, |post| post.errands_run))
            .with("loss_per_year", "yearly odds of any loss, as stated at the end", odds))
    }

    /// The code to write the packs again with, if no topping up makes the `old` one safe enough.
    fn sturdier_code(&self, world: &World, old: Code) -> Option<Code> {
        let planner = self.planner(world);
        (planner.loss_when_topped_up(old) > self.loss_target)
            .then(|| planner.choose())?
            .filter(|&new| planner.is_too_thin(old, new))
    }

    fn planner(&self, world: &World) -> Planner {
        Planner {
            hazard: Hazard { churn: world.churn, peers: members_of(world), interval: self.interval },
            sites: Dispersal::default(),
            packs: self.packs,
            target: self.target,
            loss_target: self.loss_target,
        }
    }

    /// The trace to replay, and how much of it passes before the data is written.
    fn churn(&self) -> Result<(Trace, f64), Error> {
        if let Some(path) = &self.trace {
            let trace = Trace::read(path)?;
            let warm_up = self.warm_up.unwrap_or(WARM_UP.min(trace.length * MOST_WARM_UP_SHARE));
            return Ok((trace, warm_up));
        }
        let (Some(mttf), Some(mttr), Some(lifetime)) = (self.mttf, self.mttr, self.lifetime) else {
            return Err(Error::Usage("give either --trace, or --mttf, --mttr and --lifetime".to_owned()));
        };
        let model = Priors { mttf, mttr, lifetime, learn: false };
        let warm_up = self.warm_up.unwrap_or(WARM_UP);
        let length = warm_up + self.length.unwrap_or(MODEL_LENGTH);
        Ok((churn::generate(model, self.peers, length, &mut self.common.churn_rng())?, warm_up))
    }

    fn sample(&self, world: &World, store: &Store, readable: usize) -> Sample {
        let packs = self.packs as f64;
        let size = packs * store.code.data as f64;
        let Traffic { rebuilt, downloaded, carried } = store.traffic;
        Sample {
            readable: readable as f64 / packs,
            stored: store.loads(world).map(|(_, load)| load).sum::<u64>() as f64 / size,
            lost: store.lost_packs as f64 / packs,
            rebuilt: rebuilt / packs,
            moved: (rebuilt + downloaded) / packs,
            carried: carried / packs,
            moves: store.moves,
        }
    }

    /// `loads` has each living peer's fragments, and the share of its life that it was on.
    fn report(&self, code: Code, samples: &[Sample], loads: &[(f64, f64)]) -> Result<Report, Error> {
        let day = |check: usize| check as f64 * self.interval / DAY;
        let heading = format!(
            "{} packs, written as {code}, kept for {:.1} days by the {} policy with {}",
            self.packs,
            day(samples.len()),
            self.policy,
            self.detector
        );
        let series = |figure: fn(&Sample) -> f64| samples.iter().map(figure);
        let mean = |figure| series(figure).sum::<f64>() / samples.len() as f64;
        let total = |figure| series(figure).next_back().unwrap_or(0.0);
        let moves_by = |checks: usize| samples[..checks].last().map_or(0, |sample| sample.moves);
        let moves = moves_by(samples.len());
        self.common.plot(
            &Chart::new(&heading, "days", (1..=samples.len()).map(day))
                .with("share of packs readable", series(|sample| sample.readable))
                .with("bytes on peers for each byte stored", series(|sample| sample.stored))
                .with("bytes moved so far for each byte stored", series(|sample| sample.moved))
                .with("fragments moved to better peers so far", series(|sample| sample.moves as f64))
                .with("share of packs lost", series(|sample| sample.lost)),
        )?;
        Ok(Report::new(heading)
            .with("availability", "share of the time readable", mean(|sample| sample.readable))
            .with("lost_fraction", "share of packs lost", total(|sample| sample.lost))
            .with("days_without_loss", "days before any was", day(samples.partition_point(|sample| sample.lost == 0.0)))
            .with(
                "repair_bytes_per_stored_byte",
                "bytes moved by repair for each byte stored",
                total(|sample| sample.moved),
            )
            .with("rebuilt_bytes_per_stored_byte", "of which new fragments", total(|sample| sample.rebuilt))
            .with("storage_overhead", "bytes on peers for each byte stored", mean(|sample| sample.stored))
            .with("load_spread", "the fullest peer's load over the mean", load_spread(loads))
            .with("load_deviation", "how far load is from following availability", load_deviation(loads))
            .with("moves", "fragments moved to better peers", moves)
            .with("late_moves", "of which in the last quarter", moves - moves_by(samples.len() * 3 / 4))
            .with(
                "move_bytes_per_stored_byte",
                "bytes that moves took for each byte stored",
                total(|sample| sample.carried),
            )
            .with("data", "fragments needed to read", code.data)
            .with("fragments", "fragments first written", code.fragments))
    }
}

/// The peers that the watch takes to be alive. It ignores the detector, so that all rivals get the same code.
fn members_of(world: &World) -> usize {
    let watch = &world.watch;
    watch.peers().filter(|&peer| watch.standing(peer).gone < JUDGED_GONE).count()
}

fn load_spread(loads: &[(f64, f64)]) -> f64 {
    let each = || loads.iter().map(|&(load, _)| load);
    each().fold(0.0, f64::max) * loads.len() as f64 / each().sum::<f64>().max(1.0)
}

/// The standard deviation of load over availability, as a share of its mean. Each peer weighs by its availability.
fn load_deviation(loads: &[(f64, f64)]) -> f64 {
    let (held, on) = loads.iter().fold((0.0, 0.0), |sums, (load, on)| (sums.0 + load, sums.1 + on));
    let square = |&(load, share): &(f64, f64)| share / on * (load / share / (held / on) - 1.0).powi(2);
    loads.iter().filter(|peer| peer.1 > 0.0 && held > 0.0).map(square).sum::<f64>().sqrt()
}
