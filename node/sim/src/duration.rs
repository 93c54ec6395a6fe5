//! Times as people write them.

use std::time::Duration;

pub(crate) const HOUR: f64 = 3600.0;
pub(crate) const DAY: f64 = 24.0 * HOUR;

/// Reads a time such as `200ms`, `30s`, `10m`, `4.6h`, `58d`, `2w`, `5y` or `1.5 h`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let wrong = || format!("`{text}` is not a time: write one like 200ms, 30s, 10m, 4.6h, 58d or 2w");
    let trimmed = text.trim();
    let digits = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = trimmed.split_at(digits.unwrap_or(trimmed.len()));
    let number: f64 = number.parse().map_err(|_| wrong())?;
    let unit = match unit.trim_start() {
        "" if number == 0.0 => 1.0,
        "ms" => 0.001,
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7.0 * DAY,
        "y" | "year" | "years" => 365.0 * DAY,
        _ => return Err(wrong()),
    };
    Duration::try_from_secs_f64(number * unit).map_err(|_| format!("`{text}` is too long a time"))
}
