//! What a link has carried since its reset day.

use chrono::{Datelike, Months, NaiveDate, NaiveTime, Timelike};

/// A clock that shows an earlier year has not been set.
const FIRST_PLAUSIBLE_YEAR: i32 = 2026;

/// The share of a paced quota that is kept for outages.
const KEPT: f64 = 0.05;
/// A paced link begins its month with the ration of so many days.
const HEAD_START: f64 = 1.0;

/// The part of a paced quota that overflow may use.
pub(super) fn for_overflow(quota: u64) -> u64 {
    (quota as f64 * (1.0 - KEPT)) as u64
}

/// A link's use of its quota.
pub struct Usage {
    /// The bytes, both ways together.
    pub used: u64,
    /// The latest day that has been counted.
    pub until: NaiveDate,
    /// The engine's total at the last count.
    total: u64,
}

impl Usage {
    pub(super) fn new(used: u64, until: NaiveDate) -> Self {
        Self { used, until, total: 0 }
    }

    /// A calendar that goes back resets nothing.
    pub(super) fn set_date(&mut self, today: NaiveDate, reset_day: u32) {
        if today >= self.next_reset(reset_day) {
            self.used = 0;
        }
        // A clock that once ran far ahead must not put off every reset.
        let was_ahead =
            today.year() >= FIRST_PLAUSIBLE_YEAR && (self.until - today).num_days() > 31;
        self.until = if was_ahead { today } else { self.until.max(today) };
    }

    /// Takes in the engine's running total.
    pub(super) fn count(&mut self, total: u64) {
        self.used = self.used.saturating_add(total.wrapping_sub(self.total));
        self.total = total;
    }

    /// Those of last month, this one and the next. A month that is too short for the day resets on its last.
    fn resets(&self, reset_day: u32) -> impl Iterator<Item = NaiveDate> {
        let month = Months::new(1);
        let months = [
            self.until.checked_sub_months(month),
            Some(self.until),
            self.until.checked_add_months(month),
        ];
        months.into_iter().flatten().filter_map(move |month| {
            month.with_day(reset_day.min(month.num_days_in_month().into()))
        })
    }

    pub fn next_reset(&self, reset_day: u32) -> NaiveDate {
        self.resets(reset_day).find(|&day| day > self.until).unwrap_or(NaiveDate::MAX)
    }

    /// The bytes that a paced link may have used by this time of the latest day.
    pub(super) fn ration(&self, quota: u64, reset_day: u32, time: NaiveTime) -> u64 {
        let began =
            self.resets(reset_day).filter(|&day| day <= self.until).last().unwrap_or(self.until);
        let days = |until: NaiveDate| (until - began).num_days() as f64 + HEAD_START;
        let so_far = days(self.until) + f64::from(time.num_seconds_from_midnight()) / 86_400.0;
        (for_overflow(quota) as f64 * so_far / days(self.next_reset(reset_day))) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is used after each of these days, on each of which one byte passes.
    fn story<const N: usize>(reset_day: u32, days: [&str; N]) -> [u64; N] {
        let mut usage = Usage::new(0, days[0].parse().unwrap());
        let mut total = 0;
        days.map(|day| {
            total += 1;
            usage.set_date(day.parse().unwrap(), reset_day);
            usage.count(total);
            usage.used
        })
    }

    #[test]
    fn use_starts_afresh_on_the_reset_day_or_the_last_of_a_shorter_month() {
        assert_eq!(
            story(15, ["2026-12-14", "2026-12-15", "2026-12-15", "2027-01-14", "2027-01-15"]),
            [1, 1, 2, 3, 1]
        );
        assert_eq!(
            story(31, ["2028-02-01", "2028-02-28", "2028-02-29", "2028-03-30", "2028-03-31"]),
            [1, 2, 1, 2, 1]
        );
        assert_eq!(story(1, ["2026-12-20", "2026-12-31", "2027-06-20"]), [1, 2, 1]);
    }

    #[test]
    fn a_clock_that_is_unset_or_set_back_resets_nothing_and_one_that_ran_ahead_is_forgiven() {
        assert_eq!(
            story(1, ["2026-12-20", "1970-01-01", "2026-11-30", "2026-12-21"]),
            [1, 2, 3, 4]
        );
        assert_eq!(story(1, ["2099-01-05", "2026-12-20", "2027-01-01"]), [1, 2, 1]);
    }
}
