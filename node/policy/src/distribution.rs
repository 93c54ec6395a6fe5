//! The distribution of how many of some independent things survive.

/// Forces a number into 0..=1, with NaN as 0.
pub(crate) fn probability(value: f64) -> f64 {
    if value > 0.0 { value.min(1.0) } else { 0.0 }
}

/// The odds of at least `count` successes. Its cost does not grow with `trials`, which may be a whole group.
pub(crate) fn binomial_tail(trials: usize, success: f64, count: usize) -> f64 {
    let (n, success) = (trials as f64, probability(success).min(1.0 - f64::EPSILON));
    let mut log_mass = n * (-success).ln_1p();
    let mut masses = (0..=trials).map(|successes| {
        let mass = log_mass.exp();
        log_mass += ((n - successes as f64) / (successes + 1) as f64 * success / (1.0 - success)).ln();
        mass
    });
    let fewer: f64 = masses.by_ref().take(count).sum();
    if fewer < 0.5 {
        return 1.0 - fewer;
    }
    // A small tail keeps its precision only if it is summed by itself. Its terms fall from here on.
    let mut tail = 0.0;
    for mass in masses {
        tail += mass;
        if mass <= tail * 1e-9 {
            break;
        }
    }
    probability(tail)
}

/// A Poisson binomial distribution: the count of successes among trials that each have their own odds.
#[derive(Clone, Debug)]
pub(crate) struct Distribution {
    /// Trials that cannot fail. They only shift the distribution, so they stay out of the recurrence.
    certain: usize,
    /// `mass[i]` is the probability of `certain + i` successes.
    mass: Vec<f64>,
}

impl Distribution {
    pub fn of(odds: impl IntoIterator<Item = f64>) -> Self {
        let odds = odds.into_iter();
        let mut certain = 0;
        let mut mass = Vec::with_capacity(odds.size_hint().0 + 1);
        mass.push(1.0);
        for success in odds.map(probability) {
            if success == 1.0 {
                certain += 1;
            } else if success > 0.0 {
                let mut carried = 0.0;
                for slot in &mut mass {
                    (*slot, carried) = (*slot * (1.0 - success) + carried, *slot * success);
                }
                mass.push(carried);
            }
        }
        Self { certain, mass }
    }

    pub fn binomial(trials: usize, success: f64) -> Self {
        Self::of(std::iter::repeat_n(success, trials))
    }

    /// Each possible count, in rising order, with its probability.
    pub fn outcomes(&self) -> impl Iterator<Item = (usize, f64)> {
        (self.certain..).zip(self.mass.iter().copied())
    }

    pub fn fewer_than(&self, count: usize) -> f64 {
        let below = count.saturating_sub(self.certain);
        probability(self.mass.iter().take(below).sum())
    }

    pub fn at_least(&self, count: usize) -> f64 {
        match count.saturating_sub(self.certain) {
            0 => 1.0,
            below => probability(self.mass.iter().skip(below).sum()),
        }
    }

    pub fn mean(&self) -> f64 {
        self.outcomes().map(|(n, mass)| n as f64 * mass).sum()
    }

    pub fn mode(&self) -> usize {
        let likeliest = self.outcomes().max_by(|a, b| a.1.total_cmp(&b.1));
        likeliest.map_or(self.certain, |(count, _)| count)
    }

    pub fn median(&self) -> usize {
        let mut total = 0.0;
        let middle = self.outcomes().find(|(_, mass)| {
            total += mass;
            total > 0.5
        });
        middle.map_or(self.certain, |(count, _)| count)
    }
}
