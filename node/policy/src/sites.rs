//! Sites: groups of machines that one fire can take together.

use std::collections::BTreeMap;

use crate::code::Code;

/// Stands for a site's name. A machine that names none is taken to be at a site of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site(pub u64);

/// How some peers, or a pack's distinct fragments, are spread over sites.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dispersal {
    named: BTreeMap<Site, usize>,
    total: usize,
}

impl Dispersal {
    /// Counts one for each item.
    pub fn of(sites: impl IntoIterator<Item = Option<Site>>) -> Self {
        let mut spread = Self::default();
        sites.into_iter().for_each(|site| spread.add(site));
        spread
    }

    /// Counts each index once. One that is held at two sites outlives either.
    pub fn of_fragments(fragments: impl IntoIterator<Item = (u8, Option<Site>)>) -> Self {
        let mut distinct = BTreeMap::new();
        for (index, site) in fragments {
            let known = distinct.entry(index).or_insert(site);
            *known = known.filter(|_| *known == site);
        }
        Self::of(distinct.into_values())
    }

    /// Whether there is a second site to keep data at. If not, sites have no say in anything.
    pub fn has_several(&self) -> bool {
        self.named.len() > 1
    }

    /// Whether these peers can hold a pack in this code so that it outlives any one site.
    pub fn allows(&self, code: Code) -> bool {
        let spare = code.fragments.saturating_sub(code.data);
        let too_many: usize = self.named.values().map(|count| count.saturating_sub(spare)).sum();
        !self.has_several() || self.total - too_many >= code.fragments
    }

    /// The fragments that would be lacking for `data` after the loss of a site, summed over the sites.
    pub fn exposure(&self, data: usize) -> usize {
        self.named.values().map(|count| data.saturating_sub(self.total - count)).sum()
    }

    /// Whether the loss of any site leaves as much as it did `before`, or enough.
    pub fn is_as_safe_as(&self, before: &Self, data: usize) -> bool {
        self.named.keys().all(|&site| self.outside(site) >= before.outside(site).min(data))
    }

    /// The positions of the `vacant` peers that should get a fragment to lessen the exposure, and whether that ends it.
    pub fn remedy(&self, data: usize, vacant: &[Option<Site>]) -> (Vec<usize>, bool) {
        let (mut spread, mut chosen) = (self.clone(), Vec::new());
        while let Some(emptiest) =
            (0..vacant.len()).filter(|place| !chosen.contains(place)).min_by_key(|&place| spread.at(vacant[place]))
        {
            let mut wider = spread.clone();
            wider.add(vacant[emptiest]);
            if wider.exposure(data) >= spread.exposure(data) {
                break;
            }
            spread = wider;
            chosen.push(emptiest);
        }
        (chosen, spread.exposure(data) == 0)
    }

    /// How placement can be expected to spread so many fragments over these peers: the fullest site has as few as it
    /// can, and as many sites as can be are that full.
    pub(crate) fn spread(&self, fragments: usize) -> Self {
        let mut spread = Self { named: BTreeMap::new(), total: fragments };
        if !self.has_several() {
            return spread;
        }
        let room = |level: usize| self.total - self.counts().map(|count| count.saturating_sub(level)).sum::<usize>();
        let level = (1..fragments).find(|&level| room(level) >= fragments).unwrap_or(fragments);
        let (mut largest_first, mut left): (Vec<_>, _) = (self.named.iter().collect(), fragments);
        largest_first.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        for (&site, &count) in largest_first {
            let taken = count.min(level).min(left);
            spread.named.insert(site, taken);
            left -= taken;
        }
        spread
    }

    /// What the loss of the fullest site would take, and what that of the two fullest would, added up.
    pub(crate) fn crowding(&self) -> usize {
        let fullest = |(first, second): (usize, usize), count: usize| (first.max(count), second.max(first.min(count)));
        // A machine at no named site is a site with one fragment.
        let (first, second) = self.counts().fold((1, 1), fullest);
        2 * first + second
    }

    /// How many are at each named site.
    pub(crate) fn counts(&self) -> impl Iterator<Item = usize> {
        self.named.values().copied()
    }

    pub(crate) fn total(&self) -> usize {
        self.total
    }

    pub(crate) fn add(&mut self, site: Option<Site>) {
        self.total += 1;
        if let Some(site) = site {
            *self.named.entry(site).or_default() += 1;
        }
    }

    pub(crate) fn at(&self, site: Option<Site>) -> usize {
        site.and_then(|site| self.named.get(&site)).copied().unwrap_or(0)
    }

    fn outside(&self, site: Site) -> usize {
        self.total - self.at(Some(site))
    }
}

/// The position of a fragment at the fullest site, to release in place of the `proposed` one.
///
/// A duplicate stays the choice, since it adds nothing wherever it is.
pub fn most_crowded_fragment(fragments: &[(u8, Option<Site>)], proposed: usize) -> usize {
    let spread = Dispersal::of_fragments(fragments.iter().copied());
    if spread.total < fragments.len() {
        return proposed;
    }
    let crowd =
        |&position: &usize| (spread.at(fragments[position].1).max(1), position == proposed, fragments[position].0);
    (0..fragments.len()).max_by_key(crowd).unwrap_or(proposed)
}

/// Which of a pack's fragments to release, given that the repair policy would release the one at `proposed`.
///
/// It is that one if no site's loss would then hurt more, or else the highest index of which that is true.
pub fn trim_across_sites(data: usize, fragments: &[(u8, Option<Site>)], proposed: usize) -> Option<usize> {
    let before = Dispersal::of_fragments(fragments.iter().copied());
    let distinct_without = |position: usize| {
        Dispersal::of_fragments(
            fragments.iter().enumerate().filter(|(other, _)| *other != position).map(|(_, held)| *held),
        )
    };
    let least = distinct_without(proposed).total;
    let is_safe = |&position: &usize| {
        let after = distinct_without(position);
        after.total >= least && after.is_as_safe_as(&before, data)
    };
    Some(proposed).filter(is_safe).or_else(|| (0..fragments.len()).filter(is_safe).max_by_key(|&at| fragments[at].0))
}
