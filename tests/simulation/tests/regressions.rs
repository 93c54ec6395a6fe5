//! The seeds that once found faults. Any change can make a seed take another course, so these are no substitute for
//! running many.

mod common;

const SEEDS: [(u64, &str); 11] = [
    (5, "a node that was removed by a member which it had not met never said so"),
    (11, "a restore on a clone left a volume that could not be restored again"),
    (41, "collection spun while a sync was running"),
    (46, "the fragments of an upload that its owner's death cut short were never collected"),
    (66, "an old copy of a former owner kept sending a pack that had been collected"),
    (83, "sync waited for unused packs whose code was wider than the group"),
    (116, "sync passed after fragments were deleted under running holders"),
    (120, "a former owner in a small group could not deliver its last changes"),
    (246, "a restore waited for the head of an owner that had stepped down before sending any"),
    (381, "no space was freed on peers that had room for a fragment but not for its contract"),
    (1569, "the model held a follower to a head that only silent peers had"),
];

#[test]
fn seeds_that_once_found_faults_pass() {
    for (seed, fault) in SEEDS {
        println!("seed {seed}, where {fault}");
        common::simulate(&[&format!("--seed={seed}")]);
    }
}

const SEEDS_WITH_WRITERS: [(u64, &str); 8] = [
    (15, "packs that a writer had sent without a head were never collected"),
    (46, "a restore waited for the head that an owner had last signed as a writer"),
    (61, "a former owner waited for fragments that only it had wanted"),
    (63, "a former writer lost its unsent changes when it accepted the volume as its owner"),
    (937, "nobody recoded the data that only a writer needed after the group had shrunk"),
    (1057, "a writer moved a chunk back and forth between two packs that were wider than the group"),
    (1437, "a writer from a backup waited for a head of its own that had been collected"),
    (1877, "an owner with a tiny cache copied small packs one by one for ever, to merge them"),
];

#[test]
fn seeds_that_once_found_faults_among_writers_pass() {
    for (seed, fault) in SEEDS_WITH_WRITERS {
        println!("seed {seed}, where {fault}");
        common::simulate(&["--writers", &format!("--seed={seed}")]);
    }
}
