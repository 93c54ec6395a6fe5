//! Results in words, for a person.

use p2pfs_cluster::jobs::JobStatus;
use p2pfs_cluster::members::presence::PRESUMED_GONE;
use p2pfs_cluster::report::health::{Health, PackHealth};
use p2pfs_cluster::report::outcomes::{CheckOutcome, LocalReport, Restored};
use p2pfs_cluster::report::status::{Peer, Status, VolumeStatus};
use p2pfs_cluster::text::{count, names, odds, percent, plain, size};
use p2pfs_policy::Code;

pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        [heading.map(String::from)].into_iter().chain(rows.map(|row| row.map(plain))).collect();
    let widths: [usize; N] = std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn jobs(jobs: &[JobStatus]) -> String {
    let row = |job: &JobStatus| {
        [
            job.name.clone(),
            match (&job.volume_name, &job.volume) {
                (Some(name), _) => name.clone(),
                (None, Some(id)) => id.chars().take(12).collect(),
                (None, None) => "-".into(),
            },
            job.state.word().into(),
            job.errors.to_string(),
            job.last_error.clone().unwrap_or("-".into()),
        ]
    };
    table(["JOB", "VOLUME", "STATE", "ERRORS", "LAST ERROR"], jobs.iter().map(row))
}

pub fn peers(peers: &[Peer]) -> String {
    if peers.is_empty() {
        return "This node has no peers. Add one with `p2pfs invite`.".into();
    }
    let row = |peer: &Peer| {
        [
            peer.name.clone(),
            peer.id.chars().take(8).collect(),
            peer.state(),
            percent(peer.permanent_failure_probability),
            percent(peer.availability),
            peer.free_bytes.map_or("-".into(), size),
            peer.site.clone().unwrap_or("-".into()),
        ]
    };
    table(["NAME", "ID", "STATE", "GONE FOR GOOD", "TIME ON", "FREE", "SITE"], peers.iter().map(row))
}

pub fn volumes(volumes: &[VolumeStatus]) -> String {
    if volumes.is_empty() {
        return "This node has no volumes. Make one with `p2pfs volume create NAME`.".into();
    }
    let row = |volume: &VolumeStatus| {
        [
            volume.name.clone(),
            volume.size_bytes.map_or("-".into(), size),
            volume.condition(),
            volume.loss_per_year.map_or("-".into(), odds),
            volume.code.map_or("-".into(), |code| code.to_string()),
            size(volume.unplaced_bytes),
            volume.mounted_at.clone().unwrap_or("-".into()),
        ]
    };
    table(["VOLUME", "SIZE", "SAFETY", "LOSS IN A YEAR", "CODE", "TO UPLOAD", "MOUNTED AT"], volumes.iter().map(row))
}

pub fn status(status: &Status) -> String {
    let explained = |volume: &VolumeStatus| {
        let lines: String = volume.explanation().iter().map(|detail| format!("\n  - {detail}")).collect();
        format!("{} is {}:{lines}", plain(&volume.name), volume.condition())
    };
    let mut paragraphs = vec![plain(&status.headline)];
    paragraphs.extend(status.notices());
    paragraphs.extend(status.worst_first().into_iter().map(explained));
    format!(
        "{}\n\n{}\n\nNode {}, with {} of {} on.\nCache: {} of {}. Held for others: {} of {}.\n\
         Since it started: {} sent, {} received, {} repaired.",
        paragraphs.join("\n\n"),
        volumes(&status.volumes).trim_end(),
        plain(&status.name),
        status.peers_online,
        count(status.peers, "peer"),
        size(status.cache_bytes),
        size(status.cache_limit_bytes),
        size(status.hosted_bytes),
        size(status.offer_bytes),
        size(status.sent_bytes),
        size(status.received_bytes),
        count(status.repaired_fragments, "fragment"),
    )
}

/// What is wrong with a fixed code in this group.
pub fn code_warnings(code: Code, peers: &[Peer]) -> Vec<String> {
    let holds =
        |peer: &&Peer| peer.offer_bytes > 0 && !peer.leaving && peer.permanent_failure_probability < PRESUMED_GONE;
    let (holders, mut warnings) = (peers.iter().filter(holds).count(), Vec::new());
    if holders < code.fragments {
        let effect = match holders < code.placed_at() {
            true => "what you write stays only on this machine",
            false => "the volume has fewer spare copies than you asked for",
        };
        warnings.push(format!(
            "{code} needs {} that offer space, and the group has {holders}. For now {effect}, and `p2pfs sync` fails. \
             Add {} with `p2pfs invite`, or create the volume without --data and --fragments.",
            count(code.fragments, "peer"),
            count(code.fragments - holders, "more peer"),
        ));
    }
    if code.fragments == code.data {
        warnings.push("No fragment is spare: losing one holder loses whatever is not on this machine.".into());
    }
    warnings
}

pub fn health(Health { worst, loss_per_year, unsent_changes, is_held_here, chunks }: &Health) -> String {
    let PackHealth { data, fragments, online, estimate, loss_probability, holders } = worst;
    let verdict = match estimate.checked_sub(*data) {
        _ if holders.is_empty() => "Not on any peer. `p2pfs status` says why.".into(),
        None => "Too few fragments are on peers to rebuild it. Bring holders back, or keep the local copy.".into(),
        Some(_) if online < data => "Probably safe, but it cannot be fetched until more of its holders are on.".into(),
        Some(spare) if *is_held_here => {
            format!("It survives the loss of {}, and this machine counts as one.", count(spare, "holder"))
        }
        Some(0) => "It survives the loss of this machine, but of no holder.".into(),
        Some(spare) => format!("It survives the loss of this machine and of {}.", count(spare, "holder")),
    };
    let mut text = format!(
        "{verdict}\nWorst chunk: about {estimate} of {fragments} fragments exist, with {online} on and {data} needed.\n\
         Odds that peers cannot rebuild it: {}.\nHolders: {}\n",
        percent(*loss_probability),
        if holders.is_empty() { "none".into() } else { names(holders.iter().map(plain)) },
    );
    if let Some(loss_per_year) = *loss_per_year {
        text += &format!("Odds that peers lose any of it within a year: {}.\n", odds(loss_per_year));
    }
    if *unsent_changes {
        text += "The volume's latest changes are not on peers yet, so a restore may not have this as it is now.\n";
    }
    if let Some(chunks) = chunks {
        let rows = chunks.iter().map(|chunk| {
            let PackHealth { data, fragments, online, estimate, holders, .. } = &chunk.health;
            let [inode, offset, length] = [chunk.inode, chunk.offset, chunk.length].map(|number| number.to_string());
            [
                inode,
                offset,
                length,
                format!("{data}-of-{fragments}"),
                estimate.to_string(),
                online.to_string(),
                holders.join(" "),
            ]
        });
        text += &format!("\n{}", table(["INODE", "OFFSET", "LENGTH", "CODE", "ESTIMATE", "ON", "HOLDERS"], rows));
    }
    text
}

pub fn evicted(evicted: &p2pfs_fs::Evicted) -> String {
    let kept = [(evicted.pinned_bytes, "pinned"), (evicted.unsafe_bytes, "not yet safe enough on peers")];
    let kept = kept
        .iter()
        .filter(|(bytes, _)| *bytes > 0)
        .map(|(bytes, why)| format!(" Kept {} that is {why}.", size(*bytes)));
    format!("Freed {}.{}", size(evicted.freed_bytes), kept.collect::<String>())
}

pub fn local(report: &LocalReport) -> String {
    let LocalReport { files, bytes, local_bytes, pinned_bytes, pin_count, ref pins } = *report;
    let mut text =
        format!("{} of {} is on this machine, in {}.\n", size(local_bytes), size(bytes), count(files, "file"));
    text += &match (pinned_bytes, pin_count) {
        (0, 0) => "Nothing is pinned.".into(),
        (_, 0) => format!("{} is pinned, by a pin on a directory above or on a copy.", size(pinned_bytes)),
        _ => format!("{} is pinned. Pins:\n", size(pinned_bytes)),
    };
    text.extend(pins.iter().map(|path| format!("  {}\n", plain(path))));
    match pin_count.saturating_sub(pins.len() as u64) {
        0 => text,
        more => format!("{text}  and {more} more"),
    }
}

pub fn restored(restored: &Restored) -> String {
    let Restored { name, head_time, files, .. } = restored;
    let text = match restored.follows {
        true => format!("Following {name}, as it was at {head_time}.\n"),
        false => format!("Restored {name} as it was at {head_time}, with {}.\n", count(*files, "file")),
    };
    text + &gaps(restored)
}

/// What a volume that has just been fetched may lack.
pub fn gaps(restored: &Restored) -> String {
    let Restored {
        name,
        silent_peers,
        skipped_head_time,
        has_later_deletions,
        former_database,
        unreachable_packs,
        unlocated_chunks,
        unmerged_writers,
        ..
    } = restored;
    let mut text = String::new();
    text += &match silent_peers.len() {
        0 => "Every peer answered.\n".into(),
        silent => format!("{} did not answer: {}.\n", count(silent, "peer"), names(silent_peers.iter().map(plain))),
    };
    if let Some(time) = skipped_head_time {
        text += &format!("A newer state, of {time}, was out of reach and is not part of it.\n");
    }
    if !unmerged_writers.is_empty() {
        let writers = names(unmerged_writers.iter().map(plain));
        text += &format!("The last changes of {writers} are not merged yet; `p2pfs status` says what they wait for.\n");
    }
    if *has_later_deletions {
        text += "The peers were full after that. Files that were deleted since are left out, and some that were \
                 rewritten have their later contents.\n";
    }
    if let Some(dir) = former_database {
        text += &format!(
            "The former database is kept at {dir:?}, since the peers may lack some of it. Delete it only once \
             `p2pfs check {name} --read-data` passes on the volume's owner, `p2pfs status` says Safe there, and \
             nothing is missed.\n"
        );
    }
    if *unreachable_packs > 0 {
        text += "The peers that are on have too few fragments of some of it; `p2pfs check` lists the files.\n";
    }
    if *unlocated_chunks > 0 {
        text +=
            &format!("No peer that is on has {}; `p2pfs check` lists the files.\n", count(*unlocated_chunks, "chunk"));
    }
    text
}

pub fn check(outcome: &CheckOutcome) -> String {
    let problems: String =
        outcome.unreadable.iter().map(|file| plain(format!("{}: {}", file.path, file.cause)) + "\n").collect();
    format!(
        "{problems}Checked {} with {}: {} cannot be read.\n{}",
        count(outcome.files, "file"),
        size(outcome.bytes),
        outcome.unreadable_count,
        outcome.volume.verdict(),
    )
}
