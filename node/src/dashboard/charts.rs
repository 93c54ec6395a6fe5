//! The page's pictures. They are laid out in percent of their width, so their text keeps its size on any screen.

use std::time::Duration;

use p2pfs_cluster::report::overview::{Contents, Margin};
use p2pfs_cluster::rpc::timeline::{BINS, Series};
use p2pfs_cluster::text::{count, percent, size, span};

use super::html::{Html, html};

const DAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const WEEK: i64 = 7 * 86_400;
/// 1 January 1970 was a Thursday.
const FIRST_MONDAY: i64 = 4 * 86_400;
const SHADES: f32 = 5.0;
/// Beyond so many columns, their labels would run into each other.
const LABELLED: usize = 12;

fn round(number: f64) -> f64 {
    (number * 100.0).round() / 100.0
}

pub fn meter(share: f64, tone: &str) -> Html {
    html!(
        "<svg class=\"meter\" aria-hidden=\"true\"><rect class=\"{}\" width=\"{}%\" height=\"100%\"/></svg>",
        tone,
        round(share.clamp(0.0, 1.0) * 100.0)
    )
}

fn meaning(margin: Margin) -> &'static str {
    match margin {
        Margin::Whole => "complete",
        Margin::Short => "fewer spares",
        Margin::Bare => "no spare",
        Margin::Lost => "too few to read",
        Margin::Uploading => "uploading",
    }
}

/// How many packs have each estimate.
pub fn histogram(Contents { estimates, .. }: &Contents) -> Html {
    const TOP: f64 = 18.0;
    const BASE: f64 = 108.0;
    let Some(most) = estimates.iter().map(|column| column.iter().sum::<usize>()).max() else {
        return html!("<p class=\"quiet\">There are no packs yet.</p>");
    };
    let (width, every) = (100.0 / estimates.len() as f64, estimates.len().div_ceil(LABELLED));
    let mut parts = Vec::new();
    for (estimate, column) in estimates.iter().enumerate() {
        let (left, mut top) = (width * estimate as f64, BASE);
        for (margin, &packs) in Margin::ALL.into_iter().zip(column).filter(|(_, packs)| **packs > 0) {
            // One endangered pack among thousands must still be seen.
            let height = (packs as f64 / most as f64 * (BASE - TOP)).max(3.0);
            top -= height;
            parts.push(html!(
                "<rect class=\"{}\" x=\"{}%\" y=\"{}\" width=\"{}%\" height=\"{}\" rx=\"2\">\
                 <title>{} with {}: {}</title></rect>",
                margin.word(),
                round(left + width * 0.14),
                round(top),
                round(width * 0.72),
                round(height),
                count(packs, "pack"),
                count(estimate, "fragment"),
                meaning(margin),
            ));
        }
        let (middle, packs) = (round(left + width / 2.0), column.iter().sum::<usize>());
        if packs > 0 && every == 1 {
            parts.push(html!(
                "<text class=\"mid strong\" x=\"{}%\" y=\"{}\">{}</text>",
                middle,
                round(top - 5.0),
                packs
            ));
        }
        if estimate % every == 0 {
            parts.push(html!("<text class=\"mid\" x=\"{}%\" y=\"{}\">{}</text>", middle, BASE + 16.0, estimate));
        }
    }
    let key = |margin: Margin| {
        let packs: usize = estimates.iter().map(|column| column[margin as usize]).sum();
        (packs > 0).then(|| html!("<li><i class=\"{}\"></i>{} {}</li>", margin.word(), packs, meaning(margin)))
    };
    html!(
        "<svg class=\"histogram\" height=\"128\" role=\"img\" aria-label=\"Packs by their estimated fragments\">{}\
         <line x2=\"100%\" y1=\"108.5\" y2=\"108.5\"/></svg><ul class=\"key\">{}</ul>",
        Html::from_iter(parts),
        Margin::ALL.into_iter().filter_map(key).collect::<Html>(),
    )
}

/// A row for each day, with the hour that `now` falls in outlined.
pub fn heat_map(hours: &[f32], now: i64) -> Html {
    const LEFT: f64 = 11.0;
    const ROW: usize = 13;
    let width = (100.0 - LEFT) / 24.0;
    let current = (now.saturating_sub(FIRST_MONDAY).rem_euclid(WEEK) / 3600) as usize;
    let mut parts = Vec::new();
    for (row, (day, hours)) in DAYS.iter().zip(hours.chunks(24)).enumerate() {
        parts.push(html!("<text y=\"{}\">{}</text>", row * ROW + 11, day));
        for (hour, &odds) in hours.iter().enumerate() {
            parts.push(html!(
                "<rect class=\"on{}{}\" x=\"{}%\" y=\"{}\" width=\"{}%\" height=\"11\" rx=\"2\">\
                 <title>{}</title></rect>",
                (odds.clamp(0.0, 1.0) * (SHADES - 1.0)).round(),
                if row * 24 + hour == current { " now" } else { "" },
                round(LEFT + width * hour as f64),
                row * ROW + 1,
                round(width * 0.85),
                format!("{day} {hour:02}:00: on {}", percent(odds.into())),
            ));
        }
    }
    for hour in [0, 6, 12, 18] {
        let x = round(LEFT + (100.0 - LEFT) * f64::from(hour) / 24.0);
        parts.push(html!("<text x=\"{}%\" y=\"104\">{}</text>", x, format!("{hour:02}:00")));
    }
    html!(
        "<svg class=\"week\" height=\"108\" role=\"img\" aria-label=\"The hours of the week that it is on\">{}</svg>",
        Html::from_iter(parts)
    )
}

/// A bar for each bin, with the newest at the right edge.
pub fn traffic(Series { bin_seconds, bytes, .. }: &Series) -> Html {
    const TOP: f64 = 22.0;
    const BASE: f64 = 122.0;
    let (most, width) = (bytes.iter().copied().max().unwrap_or(0), 100.0 / BINS as f64);
    let ago = |bins: usize| span(Duration::from_secs(bin_seconds.saturating_mul(bins as u64)));
    let bar = |(age, &moved): (usize, &u64)| {
        let height = (moved as f64 / most as f64 * (BASE - TOP)).max(2.0);
        html!(
            "<rect class=\"accent\" x=\"{}%\" y=\"{}\" width=\"{}%\" height=\"{}\" rx=\"1.5\">\
             <title>{}, {} ago</title></rect>",
            round(100.0 - width * (age as f64 + 0.9)),
            round(BASE - height),
            round(width * 0.8),
            round(height),
            size(moved),
            ago(age),
        )
    };
    let scale = match most {
        0 => html!("<text class=\"mid\" x=\"50%\" y=\"72\">Nothing has needed repair in this time.</text>"),
        _ => html!(
            "<line class=\"faint\" x2=\"100%\" y1=\"21.5\" y2=\"21.5\"/><text y=\"14\">{}/s</text>",
            size(most / bin_seconds.max(&1))
        ),
    };
    html!(
        "<svg class=\"traffic\" height=\"142\" role=\"img\" aria-label=\"Repair traffic over time\">{}{}\
         <line x2=\"100%\" y1=\"122.5\" y2=\"122.5\"/><text y=\"139\">{} ago</text>\
         <text class=\"mid\" x=\"50%\" y=\"139\">{} ago</text><text class=\"end\" x=\"100%\" y=\"139\">now</text></svg>",
        scale,
        bytes.iter().rev().enumerate().filter(|(_, moved)| **moved > 0).map(bar).collect::<Html>(),
        ago(BINS),
        ago(BINS / 2),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_week_shows_each_hour_s_share_and_outlines_the_present_one() {
        let mut week = vec![0.5; 168];
        (week[24 + 9], week[24 + 10]) = (1.0, 0.0);
        // Tuesday 2 January 2024, 09:30 UTC.
        let map = heat_map(&week, 1_704_187_800).into_string();
        let cell = |title: &str| map.split("<rect").find(|cell| cell.contains(title)).unwrap();
        assert!(cell("Tue 09:00: on 100.0%").contains("\"on4 now\""));
        assert!(cell("Tue 10:00: on 0%").contains("\"on0\""));
        assert_eq!(map.matches("\"on2\"").count(), 166);
    }
}
