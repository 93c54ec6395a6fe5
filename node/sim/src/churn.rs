//! Protector's model of churn: exponential times on and off, and some departures that are for good.

use p2pfs_policy::Priors;
use rand::{Rng, RngExt};

use crate::error::{Error, require};
use crate::trace::{Host, Trace};

/// Bounds the memory that a trace takes.
const MOST_SESSIONS: f64 = 1e7;

/// A trace of `peers` places in a group, where a newcomer takes the place of each host that dies.
pub(crate) fn generate(model: Priors, peers: usize, length: f64, rng: &mut impl Rng) -> Result<Trace, Error> {
    require(model.lifetime > model.mttf + model.mttr, "--lifetime must be longer than --mttf and --mttr together")?;
    let mean_cycle = model.mttf + model.mttr * (1.0 - model.permanent_share());
    require(
        peers as f64 * length / mean_cycle <= MOST_SESSIONS,
        "that is over ten million sessions: use fewer --peers or --days, or a longer --mttf or --mttr",
    )?;
    let mut hosts = Vec::new();
    for _ in 0..peers {
        let mut host = Host::default();
        let starts_on = rng.random_bool(model.availability());
        let mut now = if starts_on { 0.0 } else { exponential(model.mttr, rng) };
        while now <= length {
            let start = now;
            now += exponential(model.mttf, rng);
            host.sessions.push((start, now));
            if rng.random_bool(model.permanent_share()) {
                host.dies = true;
                hosts.push(std::mem::take(&mut host));
            } else {
                now += exponential(model.mttr, rng);
            }
        }
        hosts.push(host);
    }
    Ok(Trace { hosts, length })
}

fn exponential(mean: f64, rng: &mut impl Rng) -> f64 {
    -mean * (1.0 - rng.random::<f64>()).ln()
}
