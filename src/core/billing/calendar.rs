//! Billing months and local days.

use chrono::{Datelike, Months, NaiveDate, TimeZone};

/// A clock that shows an earlier year has not been set.
pub const FIRST_PLAUSIBLE_YEAR: i32 = 2026;

/// The first day of a date's billing month, and that of the next. A month that is too short for the day resets on its last.
pub fn period_of(date: NaiveDate, reset_day: u32) -> [NaiveDate; 2] {
    let month = Months::new(1);
    let resets = [date.checked_sub_months(month), Some(date), date.checked_add_months(month)]
        .map(|month| month?.with_day(reset_day.min(month?.num_days_in_month().into())));
    let mut resets = resets.into_iter().flatten();
    let first = resets.clone().rfind(|&day| day <= date).unwrap_or(NaiveDate::MIN);
    [first, resets.find(|&day| day > date).unwrap_or(NaiveDate::MAX)]
}

/// When a local day begins, in seconds since 1970. Summer time may skip its midnight.
pub fn start_of(date: NaiveDate, zone: &impl TimeZone) -> i64 {
    let at = |hour| zone.from_local_datetime(&date.and_hms_opt(hour, 0, 0)?).earliest();
    let skipped = || date.and_time(Default::default()).and_utc().timestamp();
    (0..24).find_map(at).map_or_else(skipped, |time| time.timestamp())
}
