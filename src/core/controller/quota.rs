//! What a link has carried since its reset day, and what it may have by now.

use std::time::Duration;

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Timelike};

use super::periods::{Periods, period_of};

/// The share of a paced quota that is kept for outages.
const RESERVE: f64 = 0.05;
/// A paced link begins its month with the ration of so many days.
const HEAD_START: f64 = 1.0;

/// The part of a paced quota that overflow may use.
pub(super) fn for_overflow(quota: u64) -> u64 {
    (quota as f64 * (1.0 - RESERVE)) as u64
}

/// A link's use of its quota.
pub struct Usage {
    pub(super) periods: Periods,
    /// The engine's total at the last count.
    counted: u64,
    /// The periods' total when this run took them up, and what turns its seconds into theirs.
    run_start: u64,
    epoch: i64,
}

impl Usage {
    pub(super) fn new(periods: Periods, now: Duration) -> Self {
        let epoch = now.as_secs() as i64 - periods.ran;
        Self { counted: 0, run_start: periods.total, epoch, periods }
    }

    /// The bytes, both ways together.
    pub fn used(&self) -> u64 {
        self.periods.used()
    }

    pub(super) fn set_date(&mut self, calendar: NaiveDateTime, now: Duration, reset_day: u32) {
        self.periods.ran = now.as_secs() as i64 - self.epoch;
        self.periods.set_time(calendar, reset_day, self.run_start);
    }

    /// Takes in the engine's running total.
    pub(super) fn count(&mut self, total: u64) {
        self.periods.add(total.wrapping_sub(self.counted));
        self.counted = total;
    }

    pub fn next_reset(&self, reset_day: u32) -> NaiveDate {
        period_of(self.periods.today, reset_day)[1]
    }

    /// The bytes that a paced link may have used by this time of the day.
    pub(super) fn ration(&self, quota: u64, reset_day: u32, time: NaiveTime) -> u64 {
        let today = self.periods.today;
        let [began, next] = period_of(today, reset_day);
        let days = |until: NaiveDate| (until - began).num_days() as f64 + HEAD_START;
        let so_far = days(today) + f64::from(time.num_seconds_from_midnight()) / 86_400.0;
        (for_overflow(quota) as f64 * so_far / days(next)) as u64
    }
}
