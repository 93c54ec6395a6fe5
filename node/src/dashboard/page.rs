//! The status page: one document with no script, which the browser fetches again every few seconds.

use anyhow::Result;
use p2pfs_cluster::members::presence::PRESUMED_GONE;
use p2pfs_cluster::report::overview::{Contents, Neighbour, Overview};
use p2pfs_cluster::report::status::{Status, VolumeStatus};
use p2pfs_cluster::report::verdict::Safety;
use p2pfs_cluster::text::{count, moment, names, odds, percent, size};
use p2pfs_fs::Time;

use super::charts;
use super::html::{Html, html};

const STYLE: &str = include_str!("style.css");
const REFRESH_SECONDS: u32 = 5;

pub fn render(overview: &Result<Overview>, nonce: &str) -> Html {
    let (name, answer, body) = match overview {
        Ok(overview) => (overview.status.name.as_str(), overview.status.answer().0, sections(overview)),
        Err(error) => ("", "Not known", banner("bad", "Not known", &format!("The node cannot be asked: {error:#}."))),
    };
    html!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <meta http-equiv=\"refresh\" content=\"{}\"><title>{} · p2pfs {}</title><link rel=\"icon\" href=\"data:,\">\
         <style nonce=\"{}\">{}</style></head>\n\
         <body><header><b>p2pfs</b><bdi>{}</bdi><time>{}</time></header>\n<main>{}</main></body></html>\n",
        REFRESH_SECONDS,
        answer,
        name,
        nonce,
        Html::trusted(STYLE.into()),
        name,
        moment(Time::now()).replace('T', " ").replace('Z', " UTC"),
        body,
    )
}

fn tone(safety: Safety) -> &'static str {
    match safety {
        Safety::Safe => "good",
        Safety::NotYet => "accent",
        Safety::LessToSpare => "warn",
        Safety::Unreadable | Safety::NotSafe | Safety::UnreadableAndNotSafe => "bad",
    }
}

fn banner(tone: &str, answer: &str, why: &str) -> Html {
    html!("<section class=\"card banner {}\"><h1>{}</h1><p>{}</p></section>\n", tone, answer, Html::sentence(why))
}

fn sections(overview: &Overview) -> Html {
    let Overview { status, contents, peers, repair, .. } = overview;
    let (answer, why) = status.answer();
    let notice = |notice: &String| html!("<p class=\"card notice\">{}</p>\n", Html::sentence(notice));
    let volumes: Html = match status.volumes.len() {
        0 => html!("<p class=\"card quiet\">Make one with <code>p2pfs volume create NAME</code>.</p>"),
        _ => status.worst_first().into_iter().map(|one| volume(one, contents.get(&one.id))).collect(),
    };
    html!(
        "{}{}{}\n<h2>Volumes</h2>\n{}\n{}\n<h2>Repair traffic</h2>\n<section class=\"card\">{}\
         <p class=\"quiet\">{} fetched and sent for repair since the node started.</p></section>",
        banner(status.safety().map_or("idle", tone), answer, &format!("{why}.")),
        status.notices().iter().map(notice).collect::<Html>(),
        tiles(status),
        volumes,
        neighbours(peers),
        charts::traffic(repair),
        size(repair.total_bytes),
    )
}

fn share(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

fn tiles(status: &Status) -> Html {
    let tile = |label: &str, part: u64, whole: u64, show: fn(u64) -> String| {
        html!(
            "<div class=\"card\"><h3>{}</h3><p><b>{}</b> of {}</p>{}</div>",
            label,
            show(part),
            show(whole),
            charts::meter(share(part, whole), "accent")
        )
    };
    html!(
        "<section class=\"tiles\">{}{}{}<div class=\"card\"><h3>Since it started</h3><p><b>{}</b> sent</p>\
         <p class=\"quiet\">{} received, {} repaired</p></div></section>",
        tile("Peers on", status.peers_online as u64, status.peers as u64, |peers| peers.to_string()),
        tile("Cache", status.cache_bytes, status.cache_limit_bytes, size),
        tile("Held for others", status.hosted_bytes, status.offer_bytes, size),
        size(status.sent_bytes),
        size(status.received_bytes),
        count(status.repaired_fragments, "fragment"),
    )
}

fn volume(volume: &VolumeStatus, contents: Option<&Contents>) -> Html {
    let tone = tone(volume.safety());
    let progress = |contents: &Contents| {
        let (waiting, total) = (volume.unplaced_bytes, contents.bytes.max(volume.unplaced_bytes));
        let words = match waiting {
            0 => format!("{} in {}, with nothing left to upload", size(total), count(contents.files, "file")),
            _ => format!("{} of {} uploaded, {} to go", size(total - waiting), size(total), size(waiting)),
        };
        html!("{}<p class=\"quiet\">{}</p>", charts::meter(1.0 - share(waiting, total), tone), words)
    };
    let facts = [
        ("Loss in a year", volume.loss_per_year.map(odds)),
        ("Code", volume.code.map(|code| code.to_string())),
        ("Last head", volume.head_time.as_ref().map(|time| time.replace('T', " ").replace('Z', " UTC"))),
        ("Stewards", Some(names(volume.stewards.iter().cloned())).filter(|names| !names.is_empty())),
        ("Mounted at", volume.mounted_at.clone()),
    ];
    let fact = |(label, value): (&str, Option<String>)| Some(html!("<dt>{}</dt><dd>{}</dd>", label, value?));
    let histogram =
        |contents| html!("<figure><h4>Packs by estimated fragments</h4>{}</figure>", charts::histogram(contents));
    html!(
        "<section class=\"card volume\"><div><h3><bdi>{}</bdi><span class=\"pill {}\">{}</span></h3>\
         <p class=\"advice\">{}.</p>{}<dl>{}</dl></div>{}</section>\n",
        volume.name,
        tone,
        volume.condition(),
        Html::sentence(&volume.explanation().join("; ")),
        contents.map(progress).unwrap_or_default(),
        facts.into_iter().filter_map(fact).collect::<Html>(),
        contents.map(histogram).unwrap_or_default(),
    )
}

fn neighbours(all: &[Neighbour]) -> Html {
    if all.is_empty() {
        return html!("<h2>Peers</h2><p class=\"card quiet\">Add one with <code>p2pfs invite</code>.</p>");
    }
    let now = Time::now().seconds;
    let cards: Vec<Html> = all.iter().filter_map(|one| Some(neighbour(one, one.week.as_ref()?, now))).collect();
    let more = match all.len() - cards.len() {
        0 => Html::default(),
        more => html!("<p class=\"quiet\">And {}: <code>p2pfs peers</code> lists all.</p>", count(more, "more peer")),
    };
    html!(
        "<div class=\"heading\"><h2>Peers</h2><ul class=\"key\"><li>Each hour of the week, in UTC:</li>\
         <li>never <i class=\"on0\"></i><i class=\"on1\"></i><i class=\"on2\"></i><i class=\"on3\"></i>\
         <i class=\"on4\"></i> always on</li></ul></div>\n\
         <section class=\"peers\">{}</section>{}",
        Html::from_iter(cards),
        more,
    )
}

fn neighbour(Neighbour { peer, .. }: &Neighbour, week: &[f32], now: i64) -> Html {
    let tone = match peer.online {
        true if !peer.failed_a_check => "good",
        false if peer.permanent_failure_probability >= PRESUMED_GONE => "bad",
        _ => "warn",
    };
    html!(
        "<article class=\"card\"><h3><i class=\"{}\"></i><bdi>{}</bdi><small>{}</small></h3>\
         <p class=\"quiet\">{}</p>{}<dl><div><dt>Gone for good</dt><dd class=\"{}\">{}</dd></div>\
         <div><dt>Time on</dt><dd>{}</dd></div><div><dt>Free</dt><dd>{}</dd></div></dl></article>\n",
        tone,
        peer.name,
        peer.site.as_deref().unwrap_or_default(),
        peer.state(),
        charts::heat_map(week, now),
        if peer.online { "" } else { tone },
        percent(peer.permanent_failure_probability),
        percent(peer.availability),
        peer.free_bytes.map_or("–".into(), size),
    )
}
