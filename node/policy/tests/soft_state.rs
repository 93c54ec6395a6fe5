//! Offers, gossiped totals and mail, among a few nodes that are driven by hand.

use p2pfs_policy::{
    Address, Envelope, LETTER_LIFETIME, Mailbox, OfferRequest, Offers, Posted, Priors, Spread, Watch, circle,
    synchro_peers,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

struct Group {
    nodes: Vec<Offers<usize, u32>>,
    rng: ChaCha8Rng,
}

impl Group {
    fn new(size: usize, density: f64) -> Self {
        let mut node = Offers::new(Spread { density: Some(density), ..Spread::default() });
        node.set_offer(Some(0));
        node.set_capacity(1.0);
        let mut group = Self { nodes: vec![node; size], rng: ChaCha8Rng::seed_from_u64(1) };
        group.review();
        group
    }

    fn ask(&mut self, from: usize, (to, request): (usize, OfferRequest<u32>)) {
        let reply = self.nodes[to].answer(from, request.clone(), &mut self.rng);
        self.nodes[from].answered(to, &request, Some(reply), &mut self.rng);
    }

    fn review(&mut self) {
        for node in 0..self.nodes.len() {
            let others: Vec<usize> = (0..self.nodes.len()).filter(|&other| other != node).collect();
            self.nodes[node].review(&others, &mut self.rng).into_iter().for_each(|request| self.ask(node, request));
        }
    }

    /// A fifth of the requests do not arrive.
    fn gossip(&mut self, beats: usize) {
        let size = self.nodes.len();
        for node in (0..beats * size).map(|turn| turn % size) {
            let (partner, request) =
                ((node + self.rng.random_range(1..size)) % size, self.nodes[node].gossip(&mut self.rng));
            match self.rng.random_bool(0.2) {
                true => self.nodes[node].answered(partner, &request, None, &mut self.rng),
                false => self.ask(node, (partner, request)),
            }
        }
    }

    fn density_of(&self, value: u32) -> f64 {
        let copies = self.nodes.iter().flat_map(|node| node.held().values()).filter(|&&held| held == value).count();
        copies as f64 / (self.nodes.len() * (self.nodes.len() - 1)) as f64
    }
}

#[test]
fn a_density_can_be_raised_and_lowered() {
    let mut group = Group::new(200, 0.2);
    for density in [0.2, 0.6, 1.0, 0.1, 0.3] {
        group.nodes.iter_mut().for_each(|node| node.set_density(Some(density)));
        group.review();
        assert!((group.density_of(0) / density - 1.0).abs() < 0.05, "{} for {density}", group.density_of(0));
    }
}

#[test]
fn a_sample_whose_makers_have_all_filled_up_can_be_drawn_again() {
    let mut group = Group::new(300, 0.1);
    for maker in group.nodes[0].held().keys().copied().collect::<Vec<_>>() {
        group.nodes[maker].set_offer(None);
    }
    group.review();
    group.gossip(70);
    group.review();
    assert_eq!(group.nodes[0].held().len(), 0);
    group.nodes[0].draw_again();
    group.review();
    assert!((15..45).contains(&group.nodes[0].held().len()), "{}", group.nodes[0].held().len());
}

#[test]
fn an_update_reaches_every_copy_and_makes_none_and_leaving_takes_them_all() {
    let mut group = Group::new(60, 0.3);
    let before = group.density_of(0);
    group.nodes.iter_mut().for_each(|node| node.set_offer(Some(1)));
    group.review();
    assert_eq!((group.density_of(0), group.density_of(1)), (0.0, before));
    for node in 0..60 {
        group.nodes[node].leave().into_iter().for_each(|request| group.ask(node, request));
    }
    assert_eq!(group.density_of(1), 0.0);
}

#[test]
fn gossip_finds_sums_and_maxima_though_requests_are_lost_and_follows_a_fall() {
    let mut group = Group::new(300, 0.1);
    group.nodes[..100].iter_mut().for_each(|node| node.set_capacity(0.0));
    for most in [5.0, 2.0] {
        group.nodes[200].set_capacity(most);
        group.gossip(70);
        for totals in group.nodes.iter().map(|node| node.totals().unwrap()) {
            let found = [totals.peers, totals.capacity, totals.maintainers, totals.density];
            let near = |(found, truth): (&f64, f64)| (found / truth - 1.0).abs() < 0.01;
            assert!(found.iter().zip([200.0, 199.0 + most, 300.0, 30.0]).all(near), "{totals:?}");
            assert_eq!((totals.most_capacity, totals.most_density), (most, 0.1));
        }
    }
}

#[test]
fn nonsense_from_a_member_is_bounded_and_wears_off() {
    let mut group = Group::new(20, 0.5);
    let sound = postcard::to_allocvec(&group.nodes[0].gossip(&mut group.rng)).unwrap();
    for _ in 0..5000 {
        let mut bytes = sound.clone();
        bytes[0] = group.rng.random_range(0..6);
        for _ in 0..4 {
            bytes[group.rng.random_range(1..sound.len())] = group.rng.random();
        }
        if let Ok(request) = postcard::from_bytes(&bytes) {
            group.nodes[1].answer(0, request, &mut group.rng);
        }
    }
    group.gossip(120);
    assert!(group.nodes.iter().all(|node| (node.totals().unwrap().maintainers - 20.0).abs() < 0.2));
    for maker in 0..2000 {
        group.nodes[2].answer(maker, OfferRequest::Push { offer: 0, draw: 0.0, rise: (0.0, 1.0) }, &mut group.rng);
    }
    assert_eq!(group.nodes[2].held().len(), Spread::default().most_held);
}

const LETTER: Address<u32, u32> = Address { from: 1, to: 2, topic: 0 };

fn envelope(version: u64, unreached: &[u32]) -> Envelope<u32> {
    Envelope { version, written: 0.0, bytes: 100, unreached: unreached.to_vec(), finished: false }
}

#[test]
fn synchro_peers_follow_their_target_and_pass_over_the_unusable() {
    assert_eq!(synchro_peers(&[1, 3, 5, 7, 9], 7, 3, |peer| peer != 1), [9, 3, 5]);
    assert_eq!(synchro_peers(&[1, 3], 3, 5, |_| true), [1]);
}

#[test]
fn a_circle_is_all_of_a_small_group_and_little_of_a_large_one() {
    assert_eq!(circle(&Vec::from_iter(0..5), 2, [4]), [0, 1, 3, 4]);
    assert_eq!(circle(&Vec::from_iter(0..1000), 998, [700, 998, 5000]), [0, 1, 2, 3, 700, 999]);
}

#[test]
fn a_letter_spreads_among_synchro_peers_until_one_meets_its_target() {
    let (mut carrier, rng) = (Mailbox::new(3), &mut ChaCha8Rng::seed_from_u64(1));
    assert_eq!(carrier.take(LETTER, envelope(1, &[3, 4, 5]), 0.0), Posted::New);
    let due = carrier.due(|peer| peer == 4, rng);
    assert_eq!((due.len(), due[0].peer, &due[0].unreached[..]), (1, 4, &[5][..]));
    assert!(!carrier.handed_over(&due[0], Posted::New) && carrier.due(|peer| peer == 4, rng).is_empty());
    let due = carrier.due(|_| true, rng);
    assert!(due.len() == 1 && due[0].peer == 2 && carrier.handed_over(&due[0], Posted::New));
    assert!(carrier.due(|_| true, rng).is_empty() && carrier.sought(rng).is_empty());
}

#[test]
fn a_carrier_with_a_wrong_clock_or_a_short_list_keeps_a_letter_from_no_other() {
    let (mut sender, rng) = (Mailbox::new(1), &mut ChaCha8Rng::seed_from_u64(1));
    sender.take(LETTER, envelope(1, &[3, 4]), 0.0);
    let answer = Mailbox::new(3).take(LETTER, envelope(1, &[4]), -2.0 * LETTER_LIFETIME);
    assert_eq!(answer, Posted::Spent);
    assert!(!sender.handed_over(&sender.due(|peer| peer == 3, rng)[0], answer));
    assert_eq!(sender.take(LETTER, envelope(1, &[]), 0.0), Posted::Known);
    assert_eq!(Vec::from_iter(sender.due(|peer| peer != 2, rng).iter().map(|due| due.peer)), [4]);
}

#[test]
fn a_letter_is_read_once_and_never_after_a_later_one_or_its_time() {
    let mut target = Mailbox::new(2);
    let mut take = |version| target.take(LETTER, envelope(version, &[]), 0.0);
    assert_eq!([5, 5, 4, 6].map(&mut take), [Posted::New, Posted::Known, Posted::Spent, Posted::New]);
    assert!(!target.finish(&LETTER, 5) && target.unread() == [LETTER]);
    assert!(target.finish(&LETTER, 6) && target.unread().is_empty());
    assert_eq!(target.take(LETTER, envelope(6, &[]), 0.0), Posted::Spent);
    assert!(target.expire(LETTER_LIFETIME, |_| true).is_empty());
    assert_eq!(target.expire(LETTER_LIFETIME + 1.0, |_| true), [LETTER]);
    assert_eq!(target.take(LETTER, envelope(6, &[]), LETTER_LIFETIME + 1.0), Posted::Spent);
}

#[test]
fn one_sender_cannot_fill_a_mailbox_and_carried_mail_leaves_room_for_its_own() {
    let mut mailbox = Mailbox::new(0);
    let large = Envelope { bytes: 1 << 20, ..envelope(1, &[]) };
    let mut taken = |from, to| {
        (0..20).filter(|&topic| mailbox.take(Address { from, to, topic }, large.clone(), 0.0) == Posted::New).count()
    };
    assert_eq!(Vec::from_iter((1..=9).map(|from| taken(from, 99))), [8, 8, 8, 8, 8, 8, 8, 8, 0]);
    assert_eq!((taken(9, 0), taken(0, 99)), (8, 20));
}

#[test]
fn word_from_a_peer_that_is_never_seen_keeps_it_from_being_judged_gone() {
    let mut watch = Watch::new(Priors::default());
    watch.saw(0, true);
    [1, 2].into_iter().for_each(|peer| watch.add(peer));
    for _ in 0..40 {
        watch.advance(86_400.0);
        watch.heard_of(1, 43_200.0);
        // Old news says nothing of today.
        watch.heard_of(2, 1e9);
    }
    assert!(watch.standing(1).gone < 0.05 && !watch.standing(1).online && watch.standing(2).gone == 1.0);
    watch.advance(31.0 * 86_400.0);
    assert_eq!(watch.standing(1).gone, 1.0);
}
