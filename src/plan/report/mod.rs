//! Results for people and for programs: tables, CSV and plots.

mod plot;
mod sheet;
mod table;

pub use plot::{Plot, Series, Values};
pub use sheet::{Cell, Row, Sheet, csv_text, place_of};
pub use table::{Table, aligned};

/// A number to four significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        1e-4..1e4 => format!("{value:.3e}").parse::<f64>().unwrap_or(value).to_string(),
        1e4..1e12 => format!("{value:.0}"),
        _ => format!("{value:.3e}"),
    }
}

/// Seconds since 1970 as a local date and time, to the millisecond.
pub fn clock_time(unix_seconds: f64) -> String {
    let time = chrono::DateTime::from_timestamp_millis((unix_seconds * 1e3).round() as i64);
    or_dash(time.map(|time| {
        time.with_timezone(&chrono::Local).to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true)
    }))
}

/// A cell for a figure that may be missing.
pub fn or_dash(figure: Option<impl ToString>) -> String {
    figure.map_or("-".to_owned(), |figure| figure.to_string())
}

/// A share as a percentage, to three significant digits.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent @ (0.0 | 1e-4..) => {
            format!("{}%", format!("{percent:.2e}").parse::<f64>().unwrap_or(percent))
        }
        _ => "<0.0001%".to_owned(),
    }
}
