//! Dates and times as tools write them.

use chrono::{DateTime, Local, NaiveDateTime};

/// Later than this many seconds is past the year 5000, so the number counts milliseconds.
const MAX_SECONDS: f64 = 1e11;

/// Nanoseconds since 1970, from such a count of seconds or milliseconds, or from a date in the ISO order.
/// One without a zone is in local time.
pub(super) fn unix_nanos(text: &str) -> Option<i64> {
    if let Ok(count) = text.replace(',', ".").parse::<f64>() {
        let micros = if count > MAX_SECONDS { count * 1e3 } else { count * 1e6 };
        return (0.0..9e15).contains(&micros).then(|| micros.round() as i64 * 1000);
    }
    let zoned = || DateTime::parse_from_rfc3339(text).ok().map(|time| time.to_utc());
    let local = || {
        let text = text.replace('T', " ").replace('/', "-").replace(',', ".");
        let time = NaiveDateTime::parse_from_str(&text, "%Y-%m-%d %H:%M:%S%.f").ok()?;
        // An hour that this zone skips was written in another.
        Some(time.and_local_timezone(Local).earliest().map_or(time.and_utc(), |time| time.to_utc()))
    };
    zoned().or_else(local)?.timestamp_nanos_opt().filter(|&nanos| nanos >= 0)
}
