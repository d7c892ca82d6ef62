//! What a link has carried since its reset day, and what it may have by now.

use std::time::Duration;

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Timelike};

use super::diary::{Diary, Warning};
use super::periods::Periods;
use crate::billing::{DailyUse, Forecast, for_overflow, period_of};

/// A paced link begins its month with the ration of so many days.
const HEAD_START: f64 = 1.0;

/// A link's use of its quota.
pub struct Usage {
    pub(super) periods: Periods,
    pub(super) diary: Diary,
    /// The engine's totals at the last count.
    counted: [u64; 2],
    /// The periods' total when this run took them up, and what turns its seconds into theirs.
    run_start: u64,
    epoch: i64,
    /// Whether a lower use has been entered since warnings were last taken.
    is_corrected: bool,
}

impl Usage {
    pub(super) fn new(periods: Periods, diary: Diary, now: Duration) -> Self {
        let epoch = now.as_secs() as i64 - periods.ran;
        Self {
            counted: [0; 2],
            run_start: periods.total,
            epoch,
            periods,
            diary,
            is_corrected: false,
        }
    }

    /// The bytes, both ways together.
    pub fn used(&self) -> u64 {
        self.periods.used()
    }

    pub(super) fn set_date(&mut self, calendar: NaiveDateTime, now: Duration, reset_day: u32) {
        let ran = now.as_secs() as i64 - self.epoch;
        let seconds = ran - std::mem::replace(&mut self.periods.ran, ran);
        if seconds > 0 {
            self.today().seconds += seconds as u64;
        }
        self.periods.set_time(calendar, reset_day, self.run_start);
    }

    fn today(&mut self) -> &mut DailyUse {
        self.diary.day(self.periods.today)
    }

    /// Takes in the engine's running totals, and gives what is new in them.
    pub(super) fn take_totals(&mut self, totals: [u64; 2]) -> [u64; 2] {
        let before = std::mem::replace(&mut self.counted, totals);
        [0, 1].map(|way| totals[way].wrapping_sub(before[way]))
    }

    /// Counts bytes, in place of which plain load balancing would have had it carry the `balanced` ones.
    pub(super) fn add(&mut self, bytes: u64, balanced: u64, is_in_outage: bool, is_spent: bool) {
        self.periods.add(bytes);
        let day = self.today();
        day.bytes = day.bytes.saturating_add(bytes);
        day.outage_bytes = day.outage_bytes.saturating_add(if is_in_outage { bytes } else { 0 });
        day.balanced_bytes = day.balanced_bytes.saturating_add(balanced);
        day.is_spent |= is_spent;
    }

    /// Takes the provider's count for the month's use. The days stay as they were measured.
    pub(super) fn set_used(&mut self, bytes: u64) {
        self.is_corrected |= bytes < self.used();
        self.periods.set_used(bytes);
        self.run_start = self.run_start.min(self.periods.total);
        self.diary.edition += 1;
    }

    /// The days of the billing month.
    pub(super) fn month(&self, reset_day: u32) -> impl Iterator<Item = &DailyUse> {
        let [first, next] = period_of(self.periods.today, reset_day);
        self.diary.days.iter().filter(move |day| (first..next).contains(&day.date))
    }

    /// The warnings that are due, and that this month has not had.
    pub(super) fn take_warnings(
        &mut self,
        quota: u64,
        reset_day: u32,
        forecast: Forecast,
    ) -> Vec<Warning> {
        let used = self.used();
        let has_used = |percent| u128::from(used) * 100 >= u128::from(quota) * percent;
        let will_run_out = forecast.is_settled && forecast.runs_out.is_some() && used < quota;
        let due = [
            has_used(75).then_some(Warning::Quota75),
            has_used(95).then_some(Warning::Quota95),
            will_run_out.then_some(Warning::Forecast),
        ];
        let mut due = due.into_iter().flatten().collect();
        let [first, _] = period_of(self.periods.today, reset_day);
        let is_corrected = std::mem::take(&mut self.is_corrected);
        self.diary.keep_new(&mut due, first, self.periods.start, used, is_corrected);
        due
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
