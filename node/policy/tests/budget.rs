//! The limit on bytes a second.

use p2pfs_policy::Budget;

#[test]
fn a_spender_that_waits_as_told_keeps_to_the_rate() {
    let (mut budget, mut now) = (Budget::new(Some(100.0)), 0.0);
    for _ in 0..10 {
        now += budget.spend(1000, now);
    }
    assert_eq!(now, 99.0, "all but the first second's worth is waited for");
}

#[test]
fn idle_time_saves_up_only_one_second() {
    let mut budget = Budget::new(Some(100.0));
    budget.spend(0, 0.0);
    assert_eq!(budget.spend(300, 1e6), 2.0);
}

#[test]
fn debt_is_paid_at_the_new_rate_and_forgiven_with_the_limit() {
    let mut budget = Budget::new(Some(100.0));
    budget.spend(1100, 0.0);
    budget.set_rate(Some(500.0));
    assert_eq!(budget.spend(0, 0.0), 2.0);
    budget.set_rate(None);
    assert_eq!(budget.spend(u64::MAX, 0.0), 0.0);
}
