//! Peers that accept connections and then say nothing, with the default time-outs.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::lab::{Lab, MIB, assert_holds, lab, noise, scale, timed};

const LEN: usize = 48 * MIB;

/// Writes through a full cache, and returns the time of the slowest call.
fn slowest_write(lab: &Lab, seed: u64) -> Duration {
    let mut file = File::create(lab.path(&format!("mnt/{seed}"))).unwrap();
    noise(seed, LEN).chunks(MIB).map(|piece| timed(|| file.write_all(piece).unwrap()).0).max().unwrap()
}

/// P2PFS_TEST_HUNG=21 tries every choice of one or two peers.
#[test]
fn hung_peers_hold_up_no_write_and_commands_hardly_longer_than_absent_ones() {
    let pairs = (0..6).flat_map(|first| (0..=first).map(move |second| [first, second]));
    // Each choice has a group of its own, since what earlier ones had written would make `check` ever slower.
    pairs.take(scale("P2PFS_TEST_HUNG", 2) as usize).for_each(|pair| lab(move |lab| compare_hung_with_off(lab, pair)));
}

fn compare_hung_with_off(lab: &Lab, pair: [usize; 2]) {
    lab.use_default_settings();
    lab.configure(&[("cache.size", "20MiB"), ("snapshots.keep", "none")]);
    let peers = lab.mounted(6, Some((2, 4)));
    lab.configure(&[("offer", "0")]);
    let mut chosen = pair.map(|place| peers[place].clone()).to_vec();
    chosen.dedup();
    let (mut owner, mut times) = ("owner".to_owned(), Vec::new());
    for (seed, hangs) in [(0, true), (1, false)] {
        let heir = format!("heir{seed}");
        lab.add(&heir, &peers[0]);
        // Each command finds out for itself, since the peers fail just before it.
        let with_faults = |node: &str, work: &dyn Fn() -> Duration| {
            lab.until_seen(node, &peers, true);
            lab.on(node, "doctor || true");
            chosen.iter().for_each(|peer| if hangs { lab.signal(peer, Signal::SIGSTOP) } else { lab.kill(peer) });
            let took = work();
            chosen.iter().for_each(|peer| if hangs { lab.signal(peer, Signal::SIGCONT) } else { lab.start(peer) });
            took
        };
        lab.until_seen(&heir, &peers, true);
        let command = |node: &str, command: &str| with_faults(node, &|| timed(|| lab.on(node, command)).0);
        let write = with_faults(&owner, &|| slowest_write(lab, seed));
        assert!(write < Duration::from_secs(5), "a write waited {write:?} for {chosen:?}");
        lab.sh(&format!("p2pfs --state {owner} sync v; head -c 4M /dev/urandom >mnt/late"));
        let (sync, check) = (command(&owner, "sync v"), command(&owner, "check v --read-data"));
        lab.sh(&format!("p2pfs --state {owner} sync v; umount mnt"));
        lab.destroy(&owner);
        let restore = command(&heir, "volume restore v <phrase");
        println!(
            "{chosen:?}, hung {hangs}: write {write:.1?}, sync {sync:.1?}, check {check:.1?}, restore {restore:.1?}"
        );
        times.push([sync, check, restore]);
        lab.mount(&heir, "mnt");
        assert_holds(&lab.path(&format!("mnt/{seed}")), seed, LEN);
        lab.sh("rm mnt/*");
        owner = heir;
    }
    let is_in_time = |(hung, off): (&Duration, &Duration)| *hung <= *off + Duration::from_secs(10);
    assert!(times[0].iter().zip(&times[1]).all(is_in_time), "{chosen:?}: {times:?}");
}

#[test]
fn check_does_not_count_on_holders_that_hang() {
    lab(|lab| {
        lab.use_default_settings();
        lab.mounted(1, None);
        lab.write("mnt/cold", 1, MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        lab.signal("peer01", Signal::SIGSTOP);
        let hung = lab.try_sh("p2pfs --state owner check v");
        assert!(!hung.status.success() && String::from_utf8_lossy(&hung.stdout).contains("/cold"), "{hung:?}");
        lab.signal("peer01", Signal::SIGCONT);
        lab.on("owner", "check v");
    });
}
