//! Turning values into words for a terminal or a log.

use std::fmt::Write;
use std::time::Duration;

fn steers(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes whatever could steer a terminal or start a new line, so that a name stays a name.
pub fn plain(text: impl AsRef<[u8]>) -> String {
    let mut out = String::new();
    for chunk in text.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            if steers(character) { out.extend(character.escape_default()) } else { out.push(character) }
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out
}

/// Like [`plain`], for JSON, which itself escapes only the control characters below the space. The result parses to the
/// same value.
pub fn plain_json(json: &str) -> String {
    let mut out = String::with_capacity(json.len());
    for character in json.chars() {
        if character > ' ' && steers(character) {
            let _ = write!(out, "\\u{:04x}", u32::from(character));
        } else {
            out.push(character);
        }
    }
    out
}

/// At most `most` bytes of the text, with an ellipsis in place of what is left out.
pub fn shortened(text: &str, most: usize) -> String {
    if text.len() <= most {
        return text.into();
    }
    format!("{}…", &text[..text.floor_char_boundary(most.saturating_sub('…'.len_utf8()))])
}

pub fn percent(share: f64) -> String {
    match share {
        ..=0.0 => "0%".into(),
        ..0.001 => "under 0.1%".into(),
        _ => format!("{:.1}%", share * 100.0),
    }
}

/// A small probability as `1 in 12,000`, to two digits.
pub fn odds(probability: f64) -> String {
    match probability {
        0.1.. => format!("{:.0}%", 100.0 * probability.min(1.0)),
        1e-6.. => {
            let one_in = (1.0 / probability).round() as u64;
            let unit = 10_u64.pow(one_in.ilog10().saturating_sub(1));
            match (one_in + unit / 2) / unit * unit {
                1_000_000.. => "1 in a million".into(),
                rounded @ 1000.. => format!("1 in {},{:03}", rounded / 1000, rounded % 1000),
                rounded => format!("1 in {rounded}"),
            }
        }
        _ => "under 1 in a million".into(),
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A length of time, to the precision that a person wants.
pub fn span(time: Duration) -> String {
    let seconds = time.as_secs_f64();
    match time.as_secs() {
        0..120 => format!("{seconds:.0} s"),
        120..7200 => format!("{:.0} min", seconds / 60.0),
        7200..172_800 => format!("{:.1} h", seconds / 3600.0),
        _ => format!("{:.1} days", seconds / 86_400.0),
    }
}

pub fn moment(time: p2pfs_fs::Time) -> String {
    // humantime writes only the years from 1970 to 9999.
    let seconds = time.seconds.clamp(0, 253_402_300_799).unsigned_abs();
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

/// `1 peer`, `2 peers`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// The first few names, and how many more there are.
pub fn names(names: impl IntoIterator<Item = String>) -> String {
    const SHOWN: usize = 12;
    let mut names: Vec<String> = names.into_iter().collect();
    names.sort();
    names.dedup();
    match names.len().saturating_sub(SHOWN) {
        0 => names.join(", "),
        more => format!("{} and {more} more", names[..SHOWN].join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odds_are_rounded_to_two_digits() {
        let shown = [1.0, 0.25, 0.0123, 8.1e-5, 1e-6, 0.0].map(odds);
        assert_eq!(shown, ["100%", "25%", "1 in 81", "1 in 12,000", "1 in a million", "under 1 in a million"]);
    }

    #[test]
    fn escape_codes_line_breaks_and_stray_bytes_become_text() {
        assert_eq!(plain(b"a\x1b[2J\n\xff caf\xc3\xa9"), "a\\u{1b}[2J\\n\\xff caf\u{e9}");
    }
}
