//! What a person sees and types at a terminal, as against a script.

use crate::lab::{Lab, MIB, lab, text};

/// Runs a command of the owner's at a terminal, types `input`, and returns its exit code and all that was shown.
fn at_terminal(lab: &Lab, command: &str, input: &str) -> (Option<i32>, String) {
    std::fs::write(lab.path("typed"), input).unwrap();
    let run = format!("stty cols 120; p2pfs --state owner {command}");
    let output = lab.try_sh(&format!("TERM=xterm timeout 100 script -qe -E never -c '{run}' /dev/null <typed"));
    (output.status.code(), text(&output.stdout))
}

#[test]
fn a_phrase_is_shown_as_a_grid_and_verified_by_its_first_letters_and_after_a_correction() {
    lab(|lab| {
        lab.mounted(1, None);
        let (phrase, verify) = (lab.sh("cat phrase"), "volume phrase v --verify");
        let words: Vec<&str> = phrase.split(' ').collect();
        let shown = at_terminal(lab, "volume phrase v", "").1;
        let grid: Vec<&str> = shown.lines().take(6).collect();
        assert!(grid[0].starts_with(&format!(" 1. {}", words[0])) && grid[5].ends_with(&format!("24. {}", words[23])));
        assert_eq!(at_terminal(lab, verify, &(grid.join("\n") + "\n")).0, Some(0));
        lab.sh(&format!("tr ' ' '\\n' <phrase | cut -c1-4 | p2pfs --state owner {verify}"));

        let slipped = format!("{}qq {}\n", words[0], words[1..].join(" "));
        let (code, shown) = at_terminal(lab, verify, &format!("{slipped}qqqq\n{}\n", words[0]));
        assert!(code == Some(0) && shown.contains("Did you mean") && shown.contains("\"qqqq\" is not"), "{shown}");
        let (code, shown) = at_terminal(lab, verify, &format!("{slipped}\n"));
        assert!(code == Some(1) && shown.contains("word 1 of"), "{shown}");
        // A script's log gets a single line, which gives no word away.
        lab.refused(&format!("echo {} | p2pfs --state owner {verify}", slipped.trim()), "word 1 of");

        lab.on("owner", "volume create w >other-phrase");
        lab.refused(&format!("p2pfs --state owner {verify} <other-phrase"), "not the one of v");
    });
}

#[test]
fn a_slow_upload_shows_the_time_left() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.on("owner", "config set upload.limit 8M");
        lab.write("mnt/file", 1, 64 * MIB);
        let (code, shown) = at_terminal(lab, "sync v", "");
        assert!(code == Some(0) && shown.contains("uploading") && shown.contains(" left"), "{shown}");
    });
}
