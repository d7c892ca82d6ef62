//! Dates and times as tools write them.

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime};

/// In nanoseconds.
pub(super) const SECOND: i64 = 1_000_000_000;
/// Later than this many seconds is past the year 5000, so the number counts milliseconds.
const MAX_SECONDS: f64 = 1e11;
/// The year 2200, which leaves room to add and subtract times.
const LATEST: i64 = 7_258_118_400 * SECOND;

/// The ways to write a date that leave no doubt, once slashes have become dashes.
const PLAIN_DATES: [&str; 4] = ["%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y"];
/// A spreadsheet's 01/03/2026 or 01/03/26 is one of these.
pub(super) const DOUBTFUL_DATES: [&str; 5] =
    ["%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"];
const CLOCKS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

/// A number with either decimal mark.
pub(super) fn decimal(text: &str) -> Option<f64> {
    text.replace(',', ".").parse().ok()
}

/// Nanoseconds since 1970, from such a count of seconds or milliseconds, or from a date that leaves no doubt.
pub(super) fn unix_nanos(text: &str) -> Option<i64> {
    if let Some(count) = decimal(text) {
        let micros = if count > MAX_SECONDS { count * 1e3 } else { count * 1e6 };
        let is_date = (0.0..(LATEST / 1000) as f64).contains(&micros);
        return is_date.then(|| micros.round() as i64 * 1000);
    }
    PLAIN_DATES.iter().find_map(|order| dated(text, order))
}

/// The same for each of the [`DOUBTFUL_DATES`] that a text could be.
pub(super) fn readings(text: &str) -> impl Iterator<Item = i64> {
    DOUBTFUL_DATES.into_iter().filter_map(|order| dated(text, order))
}

/// The same from a date in this order, and perhaps a time of day. One without a zone is in local time.
pub(super) fn dated(text: &str, order: &str) -> Option<i64> {
    let text = text.replace('/', "-");
    let (date, rest) = NaiveDate::parse_and_remainder(&text, order).ok()?;
    let rest = rest.trim_start_matches([' ', 'T', ',']).replace(',', ".");
    let clock = |form: &&str| {
        let (time, zone) = chrono::NaiveTime::parse_and_remainder(&rest, form).ok()?;
        in_zone(date.and_time(time), zone.trim())
    };
    let nanos = match rest.is_empty() {
        true => in_zone(date.into(), ""),
        false => CLOCKS.iter().find_map(clock),
    };
    // West of Greenwich, 1970 began in 1969.
    nanos.filter(|nanos| (-86_400 * SECOND..LATEST).contains(nanos))
}

fn in_zone(time: NaiveDateTime, zone: &str) -> Option<i64> {
    let instant = match zone {
        // An hour that this zone skips was written in another.
        "" => {
            time.and_local_timezone(Local).earliest().map_or(time.and_utc(), |time| time.to_utc())
        }
        "Z" | "UTC" | "GMT" => time.and_utc(),
        _ => {
            let offset = DateTime::parse_from_str(&format!("2000-01-01 00:00{zone}"), "%F %R%#z");
            time.and_local_timezone(*offset.ok()?.offset()).single()?.to_utc()
        }
    };
    instant.timestamp_nanos_opt()
}
