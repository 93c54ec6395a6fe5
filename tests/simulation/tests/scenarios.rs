//! Plays each scenario with two seeds. `src/world/scenarios.rs` leads to the stories and what each asserts.

mod common;

fn play(scenario: &str) {
    common::simulate(&["--scenario", scenario, "--seeds", "1..2"]);
}

#[test]
fn the_owner_waits_for_sleepers_and_replaces_the_dead() {
    play("owner-repairs");
}

#[test]
fn the_next_steward_takes_over_from_one_that_is_killed() {
    play("next-steward-repairs");
}

#[test]
fn the_owner_learns_a_steward_s_repairs_counts_returning_holders_and_trims_the_surplus() {
    play("surplus-is-trimmed");
}

#[test]
fn a_group_that_comes_back_one_by_one_after_long_repairs_nothing() {
    play("group-returns-slowly");
}

#[test]
fn an_idle_volume_takes_no_more_snapshots_and_sends_nothing() {
    play("idle-volume");
}

#[test]
fn a_former_owner_keeps_its_last_changes_while_only_the_new_owner_has_room() {
    play("fork-meets-full-peers");
}

#[test]
fn a_former_owner_that_its_successor_removed_can_join_again_and_hand_over() {
    play("removed-owner-rejoins");
}

#[test]
fn a_follower_reports_the_loss_of_data_that_only_a_snapshot_has() {
    play("follower-loses-snapshots");
}
