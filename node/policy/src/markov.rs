//! Datta and Aberer's Markov chain: what a repair policy costs and survives in the long run.
//!
//! The state is the number of a pack's n fragments that are live. In each round some live ones go down and some
//! down ones return, and then the policy repairs. A pack with fewer than k live cannot be repaired and
//! leaves the chain, so the steady state is that of the packs which are still readable.

use crate::code::{Code, MAX_FRAGMENTS};
use crate::distribution::{Distribution, probability};
use crate::repair::RepairPolicy;

/// The chain is run for 2 to the power of this many rounds, which outlasts any start.
const DOUBLINGS: usize = 40;

/// `matrix[i][j]` is the probability of going from i live fragments to j.
type Matrix = Vec<Vec<f64>>;

/// The long-run behaviour of one pack under a repair policy.
#[derive(Clone, Debug, PartialEq)]
pub struct SteadyState {
    /// Fragments rebuilt in a round.
    pub repairs_per_round: f64,
    /// Live fragments, as the mean of before and after maintenance.
    pub mean_live: f64,
    /// The odds that maintenance finds fewer than k live.
    pub below_k_probability: f64,
    /// The odds of each number of live fragments, as the mean of before and after maintenance.
    pub live: Vec<f64>,
    data: usize,
}

impl SteadyState {
    /// Solves the chain, where a live fragment goes `down` and a down one comes `up` with these odds each round.
    ///
    /// Returns `None` for an impossible code or odds, and for the policies that judge by downtime, which the chain
    /// does not have.
    pub fn of(policy: RepairPolicy, code: Code, down: f64, up: f64) -> Option<Self> {
        let n = code.fragments;
        let odds = 0.0..=1.0;
        if n > MAX_FRAGMENTS || !(1..=n).contains(&code.data) || !odds.contains(&down) || !odds.contains(&up) {
            return None;
        }
        let churn: Matrix = (0..=n).map(|live| churn(n, live, down, up)).collect();
        let maintenance: Matrix = (0..=n).map(|live| maintenance(policy, code, live)).collect::<Option<_>>()?;
        let settled = settle(product(&churn, &maintenance));
        let before = step(&settled, &churn);
        let repaired = step(&before, &maintenance);
        let (unreadable, readable) = before.split_at(code.data);
        let readable_live = (code.data..).zip(readable).map(|(live, odds)| live as f64 * odds);
        let repairs = mean(&repaired) - readable_live.sum::<f64>();
        let after = normalized(repaired).unwrap_or_else(|| before.clone());
        let live: Vec<f64> = before.iter().zip(&after).map(|(a, b)| (a + b) / 2.0).collect();
        Some(Self {
            repairs_per_round: repairs.max(0.0),
            mean_live: mean(&live),
            below_k_probability: probability(unreadable.iter().sum()),
            live,
            data: code.data,
        })
    }

    /// The odds that a pack can still be read when this share of all peers is lost at once.
    pub fn survives(&self, lost_share: f64) -> f64 {
        let survives = |live| Distribution::binomial(live, 1.0 - lost_share).at_least(self.data);
        self.live.iter().enumerate().map(|(live, odds)| odds * survives(live)).sum()
    }
}

fn churn(n: usize, live: usize, down: f64, up: f64) -> Vec<f64> {
    let odds = (0..n).map(|fragment| if fragment < live { 1.0 - down } else { up });
    let mut row = vec![0.0; n + 1];
    for (count, mass) in Distribution::of(odds).outcomes() {
        row[count] = mass;
    }
    row
}

fn maintenance(policy: RepairPolicy, code: Code, live: usize) -> Option<Vec<f64>> {
    let n = code.fragments;
    let mut row = vec![0.0; n + 1];
    match policy {
        RepairPolicy::Default | RepairPolicy::Protector => return None,
        _ if live < code.data => {}
        RepairPolicy::Threshold(threshold) if live > threshold => row[live] = 1.0,
        RepairPolicy::Sampled(answers) if live >= answers => {
            // The negative hypergeometric distribution of the probes that fail before enough have answered.
            let mut odds: f64 = (0..answers).map(|i| (live - i) as f64 / (n - i) as f64).product();
            for failed in 0..n - live {
                row[live + failed] = odds;
                odds *= (answers + failed) as f64 / (failed + 1) as f64;
                odds *= (n - live - failed) as f64 / (n - answers - failed) as f64;
            }
            row[n] = odds;
        }
        _ => row[n] = 1.0,
    }
    Some(row)
}

/// Where a whole pack ends up. Squaring the round takes no longer when the chain mixes slowly.
fn settle(mut rounds: Matrix) -> Vec<f64> {
    // Standing still half the time leaves the steady state as it is, and stops a periodic chain from oscillating.
    for (live, row) in rounds.iter_mut().enumerate() {
        row[live] += 1.0;
    }
    let mut state = vec![0.0; rounds.len() - 1];
    state.push(1.0);
    for _ in 0..DOUBLINGS {
        rounds = product(&rounds, &rounds);
        let largest = rounds.iter().flatten().copied().fold(f64::MIN_POSITIVE, f64::max);
        rounds.iter_mut().flatten().for_each(|odds| *odds /= largest);
        state = normalized(step(&state, &rounds)).unwrap_or(state);
    }
    state
}

fn normalized(state: Vec<f64>) -> Option<Vec<f64>> {
    let total: f64 = state.iter().sum();
    (total > 0.0).then(|| state.iter().map(|odds| odds / total).collect())
}

fn product(first: &Matrix, second: &Matrix) -> Matrix {
    first.iter().map(|row| step(row, second)).collect()
}

fn step(state: &[f64], matrix: &Matrix) -> Vec<f64> {
    let mut next = vec![0.0; state.len()];
    for (odds, row) in state.iter().zip(matrix) {
        for (total, transition) in next.iter_mut().zip(row) {
            *total += odds * transition;
        }
    }
    next
}

fn mean(state: &[f64]) -> f64 {
    state.iter().enumerate().map(|(live, odds)| live as f64 * odds).sum()
}
