//! Checks against the group: who can be reached, whose clock is wrong, and whether the volumes are safe.

use std::time::Duration;

use p2pfs_cluster::report::overview::{Neighbour, Overview};
use p2pfs_cluster::report::status::VolumeStatus;
use p2pfs_cluster::report::verdict::Safety;
use p2pfs_cluster::text::{count, names, span};

use super::{Finding, ok, problem, skipped, warning};

/// Well above the time that a heartbeat can spend on its way.
const MAX_SKEW: u64 = 60;

pub fn reach(Overview { peers, status, .. }: &Overview) -> Finding {
    // Peers do not answer a node that is out of the group, and no firewall is to blame for that.
    if status.belonging.is_out() {
        let cause = if status.belonging.membership == "left" { "has left" } else { "was removed from" };
        return problem(format!("this node {cause} its group"), status.belonging.notices.join(" "));
    }
    if peers.is_empty() {
        let fix = "run `p2pfs invite` here and `p2pfs join TICKET` on another machine, or the other way round";
        return warning("this node has no peers", fix);
    }
    let silent: Vec<&Neighbour> = peers.iter().filter(|one| !one.peer.online && !one.peer.disk_away).collect();
    let diskless: Vec<String> =
        peers.iter().filter(|one| one.peer.disk_away).map(|one| one.peer.name.clone()).collect();
    let at = |one: &&Neighbour| match one.addresses.first() {
        Some(address) => format!("{} ({address})", one.peer.name),
        None => one.peer.name.clone(),
    };
    let (mut findings, mut fixes) = (Vec::new(), Vec::new());
    if !silent.is_empty() {
        findings.push(format!("no answer from {}", names(silent.iter().map(at))));
        fixes.push(
            "start the node there and let its port through the firewall; `p2pfs peers` gives the odds that it is gone",
        );
    }
    if !diskless.is_empty() {
        findings.push(format!("the store's disk is not mounted on {}", names(diskless)));
        fixes.push("mount the disk there");
    }
    let answering = format!("{} of {} answered", peers.len() - silent.len(), count(peers.len(), "peer"));
    let (finding, fix) = (format!("{answering}; {}", findings.join("; ")), fixes.join("; "));
    match silent.len() {
        _ if findings.is_empty() => ok(answering),
        all if all == peers.len() => problem(finding, format!("check this machine's network; or {fix}")),
        _ => warning(finding, fix),
    }
}

pub fn clock(peers: &[Neighbour]) -> Finding {
    let offsets: Vec<(i64, &str)> = peers.iter().filter_map(|one| Some((one.clock_offset?, &*one.peer.name))).collect();
    let mut wrong: Vec<_> = offsets.iter().filter(|(offset, _)| offset.unsigned_abs() > MAX_SKEW).collect();
    wrong.sort();
    let by = |offset: i64| span(Duration::from_secs(offset.unsigned_abs()));
    let fix = "run `timedatectl set-ntp true`";
    match wrong.get(wrong.len() / 2) {
        _ if offsets.is_empty() => skipped("no peer answers, so there is no clock to compare with"),
        None => ok(format!("it is within {MAX_SKEW} s of {}", count(offsets.len(), "peer"))),
        // This machine has a vote too, so against one peer it cannot be told who is right.
        Some(&&(offset, _)) if wrong.len() > offsets.len() - wrong.len() + 1 => problem(
            format!(
                "this machine's clock is {} {} most peers', so tickets may expire and files get wrong times",
                by(offset),
                if offset > 0 { "behind" } else { "ahead of" }
            ),
            format!("{fix} as root"),
        ),
        Some(_) => {
            let one = |&&(offset, name): &&(i64, &str)| {
                format!("{name} is {} {}", by(offset), if offset > 0 { "ahead" } else { "behind" })
            };
            warning(
                format!("by this machine's clock, {}", names(wrong.iter().map(one))),
                format!("{fix} as root on whichever is wrong"),
            )
        }
    }
}

pub fn volumes(Overview { status, .. }: &Overview) -> Finding {
    let state = |volume: &&VolumeStatus| format!("{} is {}", volume.name, volume.condition());
    let mut unwell = status.worst_first();
    unwell.retain(|volume| volume.safety() > Safety::Safe);
    let finding = names(unwell.iter().map(state));
    match unwell.first().map(|worst| (worst.safety(), worst.verdict())) {
        None if status.volumes.is_empty() => ok("this node has none"),
        None => ok(format!("{} protected", count(status.volumes.len(), "volume"))),
        Some((safety, fix)) if safety >= Safety::Unreadable => problem(finding, fix),
        Some((_, fix)) => warning(finding, fix),
    }
}
