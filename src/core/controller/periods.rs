//! Which of a link's bytes belong to the present billing period, by a clock that may be wrong.
//!
//! No count is ever reset by time. There is one total, and for each day that the clock has shown, the total at which that
//! day began. The period's use is what has been carried since the first of its days, so a clock that comes back
//! finds its count again, with all that was carried meanwhile.
//!
//! A clock's *offset* is its reading less the time that the forwarder has run. Setting the clock changes it, and
//! time spent switched off raises it. So a day that was shown at a higher offset than the present one is not in
//! this clock's past.

use chrono::{Datelike, NaiveDate, NaiveDateTime};
use serde::{Deserialize, Serialize};

use crate::billing::{FIRST_PLAUSIBLE_YEAR, period_of};

/// These are in seconds. An offset that changes by less has only drifted.
const DRIFT: i64 = 300;
const DAY: i64 = 86_400;
/// The most by which two time zones differ.
const ZONES: i64 = 26 * 3600;
const MONTH: i64 = 31 * DAY;
/// A right clock needs 34.
const MAX_DAYS: usize = 64;

/// A link's bytes, and where the days began among them. The field names are those of the store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Periods {
    pub(super) total: u64,
    /// The total at which the present period began.
    pub(super) start: u64,
    /// The last plausible date.
    pub(super) today: NaiveDate,
    reset_day: u32,
    /// The seconds that the forwarder has run, in all its runs.
    pub(super) ran: i64,
    offset: i64,
    days: Vec<Day>,
    behind: Option<Behind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Day {
    date: NaiveDate,
    offset: i64,
    start: u64,
    /// Whether the clock has been behind ever since it showed this day.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_behind: bool,
}

/// The offset from which the clock went back to a time that nothing is known of, and the total then.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Behind {
    offset: i64,
    start: u64,
}

fn seconds(time: impl Into<NaiveDateTime>) -> i64 {
    time.into().and_utc().timestamp()
}

impl Periods {
    /// Those of a link of which it is only known what it had used by some time.
    pub(super) fn new(used: u64, time: NaiveDateTime, reset_day: u32) -> Self {
        let (today, offset) = (time.date(), seconds(time));
        Self {
            total: used,
            start: 0,
            today,
            reset_day,
            ran: 0,
            offset,
            days: vec![Day { date: today, offset, start: 0, is_behind: false }],
            behind: (today.year() < FIRST_PLAUSIBLE_YEAR).then_some(Behind { offset, start: 0 }),
        }
    }

    pub(super) fn used(&self) -> u64 {
        self.total.saturating_sub(self.start)
    }

    pub(super) fn add(&mut self, bytes: u64) {
        self.total = self.total.saturating_add(bytes);
    }

    /// Has today make up the difference to this use of the period. No day begins beyond the total.
    pub(super) fn set_used(&mut self, bytes: u64) {
        self.total = self.start.saturating_add(bytes);
        let days = self.days.iter_mut().map(|day| &mut day.start);
        for start in days.chain(self.behind.as_mut().map(|behind| &mut behind.start)) {
            *start = self.total.min(*start);
        }
    }

    /// Takes in what the clock shows, once `ran` is up to date. This run began at the total `run_start`.
    pub(super) fn set_time(&mut self, time: NaiveDateTime, reset_day: u32, run_start: u64) {
        let ran = self.ran;
        let left = Behind { offset: self.offset, start: self.total };
        if time.year() < FIRST_PLAUSIBLE_YEAR {
            self.behind.get_or_insert(left);
            return;
        }
        let (today, offset) = (time.date(), seconds(time) - ran);
        let step = offset - self.offset;
        let is_steady = step.abs() <= DRIFT;
        let is_past = |then: i64| then <= offset + ZONES;
        let caught_up = self.behind.take_if(|behind| is_past(behind.offset));
        if is_steady && (today, reset_day) == (self.today, self.reset_day) && caught_up.is_none() {
            return;
        }
        let [first, next] = period_of(today, reset_day);
        let is_in_period = |date: NaiveDate| (first..next).contains(&date);
        let counts = |day: &&Day| is_in_period(day.date) && is_past(day.offset);

        self.days.retain(|day| ran + day.offset <= seconds(day.date) + MONTH + DAY + ZONES);
        if is_steady && self.today < first {
            // A clock that runs into a period knows best where that begins.
            self.days.retain(|day| !counts(&day));
            self.behind = None;
        }
        let known = self.days.iter().filter(counts).map(|day| day.start).min();
        if step < -ZONES && known.is_none() {
            self.behind.get_or_insert(left);
        }
        let start = match caught_up {
            Some(behind) => behind.start,
            None if known.is_some() => self.total,
            None if step < -DRIFT || today < self.today => self.start,
            // No month goes by unseen in a run, so the clock may have been wrong since that began.
            None if step > MONTH => self.start.max(run_start),
            None => self.total,
        };
        let kept = (is_in_period(self.today) && reset_day == self.reset_day).then_some(self.start);
        self.start = known.into_iter().chain(kept).fold(start, u64::min);
        (self.today, self.offset, self.reset_day) = (today, offset, reset_day);

        for day in self.days.iter_mut().filter(|day| day.is_behind && self.behind.is_none()) {
            day.is_behind = false;
            // The next boot at the same wrong date must not bring back a period that is over.
            day.start = caught_up.map_or(day.start, |_| day.start.max(self.start));
        }
        self.note(Day { date: today, offset, start, is_behind: self.behind.is_some() });
    }

    fn note(&mut self, mut new: Day) {
        let covers = |day: &Day| {
            day.date == new.date && day.offset <= new.offset + DRIFT && day.start <= new.start
        };
        if self.days.iter().any(covers) {
            return;
        }
        // A clock that steps about must not push out the days from before it did.
        if self.days.len() >= MAX_DAYS {
            self.days.pop();
            new.start = self.start;
        }
        self.days.push(new);
    }
}
