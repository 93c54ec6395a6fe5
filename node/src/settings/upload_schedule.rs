//! `upload.schedule`: upload limits by the time of day.

use p2pfs_cluster::settings::{Settings, UploadPeriod};

const DAY: u32 = 24 * 60;
const MAX_PERIODS: usize = 48;
const FORM: &str = "write periods with their limits, such as \"08:00-18:00 500K, 22:00-06:00 none\", or none";

pub fn parse(text: &str) -> Result<Vec<UploadPeriod>, String> {
    let mut periods: Vec<UploadPeriod> = Vec::new();
    for part in text.split([',', ';', '\n']).map(str::trim).filter(|part| !part.is_empty() && text != "none") {
        let period = parse_period(part)?;
        if periods.iter().any(|other| other.contains(period.start) || period.contains(other.start)) {
            return Err(format!("{part:?} overlaps an earlier period"));
        }
        periods.push(period);
        if periods.len() > MAX_PERIODS {
            return Err(format!("write at most {MAX_PERIODS} periods"));
        }
    }
    Ok(periods)
}

fn parse_period(text: &str) -> Result<UploadPeriod, String> {
    let (start, rest) = text.split_once(['-', '\u{2013}']).ok_or(FORM)?;
    let (end, limit) = rest.trim_start().split_once(|it: char| it == '=' || it.is_whitespace()).ok_or(FORM)?;
    let (start, end) = (parse_time_of_day(start).ok_or(FORM)? % DAY, parse_time_of_day(end).ok_or(FORM)?);
    if start == end {
        return Err(format!("{text:?} ends when it starts; write 00:00-24:00 for the whole day"));
    }
    let limit = limit.trim_start().trim_start_matches('=').trim_start();
    match super::rate(limit)? {
        // Heartbeats and reads that peers wait for count too, so sending cannot stop altogether.
        None if limit.starts_with('0') => Err("uploads cannot be paused; write a low limit, such as 50K".into()),
        limit => Ok(UploadPeriod { start, end, limit }),
    }
}

fn parse_time_of_day(text: &str) -> Option<u32> {
    let (hour, minute) = text.trim().split_once(':').unwrap_or((text.trim(), "0"));
    let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok().filter(|&minute| minute < 60)?);
    Some(u32::from(hour) * 60 + u32::from(minute)).filter(|&time| time <= DAY)
}

/// The limit at this moment, by the local time. Outside every period it is `upload.limit`.
pub fn present_limit(settings: &Settings) -> Option<f64> {
    let Ok(now) = jiff::ZonedDateTime::try_from(std::time::SystemTime::now()) else { return settings.upload_limit };
    limit_at(settings, u32::from(now.hour().unsigned_abs()) * 60 + u32::from(now.minute().unsigned_abs()))
}

fn limit_at(settings: &Settings, minute: u32) -> Option<f64> {
    settings.upload_schedule.iter().find(|period| period.contains(minute)).map_or(settings.upload_limit, |it| it.limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_has_its_limit_up_to_its_end_and_the_rest_of_the_day_has_the_general_one() {
        for text in ["08:00-17:30 500K, 22:00-06:00 none", "22-6=none; 8 \u{2013} 17:30 = 500 KB/s,"] {
            let settings =
                Settings { upload_schedule: parse(text).unwrap(), upload_limit: Some(7.0), ..Settings::default() };
            let (general, low) = (Some(7.0), Some(500_000.0));
            let limits =
                [0, 359, 360, 479, 480, 1049, 1050, 1319, 1320, 1439].map(|minute| limit_at(&settings, minute));
            assert_eq!(limits, [None, None, general, general, low, low, general, general, None, None], "{text}");
        }
        let whole_day = parse("00:00-24:00 1M").unwrap();
        assert!((0..DAY).all(|minute| whole_day[0].contains(minute)));
        assert_eq!((parse(""), parse("none")), (Ok(Vec::new()), Ok(Vec::new())));
    }

    #[test]
    fn each_mistake_is_named() {
        let mistakes = [
            ("08:00-18:00", "such as"),
            ("8-25 1M", "such as"),
            ("8:60-9 1M", "such as"),
            ("8-8 1M", "ends when it starts"),
            ("8-18 0", "cannot be paused"),
            ("8-18 10Mb/s", "means bits"),
            ("22-9 1M, 8-18 2M", "overlaps"),
            ("9-10 1M, 8-18 2M", "overlaps"),
        ];
        for (text, cause) in mistakes {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
