//! Small groups over years: the defaults lose nothing at a bounded cost, and the stated odds come true.
//!
//! These are a few seeds of the tables that `scripts/loss-tables` makes in full.

#[expect(dead_code, reason = "the harness has models that only other tests use")]
mod harness;

use harness::run;

const RELIABLE: &str = "--mttf 49d --mttr 1d --lifetime 2y";
const YEARS: f64 = 5.0;

fn five_years(flags: &str, seed: u64) -> impl Fn(&str) -> f64 + use<> {
    run(&format!("simulate group {flags} --days 1825 --packs 30 --interval 6h --seed {seed}"))
}

#[test]
fn the_defaults_lose_nothing_within_bounds_on_space_and_traffic() {
    for (peers, most_space) in [(8, 2.4), (20, 2.0)] {
        for seed in 1..=3 {
            let figure = five_years(&format!("--peers {peers} {RELIABLE}"), seed);
            let traffic = (figure("repair_bytes_per_stored_byte") + figure("move_bytes_per_stored_byte")) / YEARS;
            let (space, case) = (figure("storage_overhead"), format!("{peers} peers with seed {seed}"));
            assert!(figure("lost_fraction") == 0.0 && figure("availability") >= 0.99, "{case}");
            assert!(space <= most_space && traffic <= 5.0, "{space} and {traffic} for {case}");
        }
    }
}

#[test]
fn a_code_that_suits_availability_alone_loses_data_in_the_same_runs() {
    let flags = format!("--peers 20 {RELIABLE} --data 8 --fragments 10");
    assert!((1..=3).any(|seed| five_years(&flags, seed)("lost_fraction") > 0.0));
}

#[test]
fn a_laxer_loss_target_takes_less_space_and_states_higher_odds() {
    let [lax, strict] = [0.1, 1e-6].map(|odds| five_years(&format!("--peers 20 {RELIABLE} --loss-target {odds}"), 1));
    assert!(lax("storage_overhead") < strict("storage_overhead"));
    assert!(lax("loss_per_year") > 1e-4 && strict("loss_per_year") < 1e-5);
}

#[test]
fn packs_are_coded_again_when_machines_die_far_sooner_than_the_priors_say() {
    let figure = five_years("--peers 8 --mttf 20d --mttr 1d --lifetime 200d", 1);
    assert!(figure("final_data") < figure("data"));
    assert!(figure("lost_fraction") == 0.0 && figure("loss_per_year") < 1e-3);
}

#[test]
fn the_stated_odds_of_thin_codes_are_within_a_factor_of_three_of_the_losses() {
    for flags in [
        "--peers 5 --mttf 49d --mttr 1d --lifetime 1y --data 2 --fragments 3",
        "--peers 8 --mttf 27d --mttr 3d --lifetime 2y --data 1 --fragments 2",
        "--peers 12 --mttf 8.5d --mttr 3.5d --lifetime 200d --data 4 --fragments 7",
    ] {
        let runs: Vec<_> = (1..=16).map(|seed| five_years(&format!("{flags} --placement random"), seed)).collect();
        let sum = |key| runs.iter().map(|figure| figure(key)).sum::<f64>();
        let losses = runs.iter().filter(|figure| figure("lost_fraction") > 0.0).count();
        let counted = losses as f64 / (sum("days_without_loss") / 365.0);
        let stated = -(1.0 - sum("loss_per_year") / runs.len() as f64).ln();
        assert!(stated < 3.0 * counted && counted < 3.0 * stated, "{stated} against {counted} with {flags}");
    }
}

#[test]
fn batches_save_downloads_and_a_steward_s_repairs_cost_a_second_one() {
    let [single, batched, checked] = ["", "--batch 3", "--steward"].map(|flags| {
        let figure =
            five_years(&format!("--peers 20 {RELIABLE} --data 4 --fragments 12 --placement random {flags}"), 1);
        figure("repair_bytes_per_stored_byte") - figure("rebuilt_bytes_per_stored_byte")
    });
    assert!(batched < 0.5 * single, "{batched} against {single}");
    assert!((checked / single - 2.0).abs() < 1e-9);
}
