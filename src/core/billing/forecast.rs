//! What a link will have carried by the end of its billing month. `status`, the warnings and `history` all ask here.
//!
//! *Ordinary* use is expected to go on as on the same weekdays of the last four weeks. What a link carried in an
//! *outage* of a link before it is expected again only as far as outages have recurred.

use chrono::{Datelike, NaiveDate, NaiveDateTime, Timelike};
use serde::{Deserialize, Serialize};

use super::calendar::period_of;

/// The days that a forecast looks back on, with today.
const DAYS: usize = 29;
/// A day counts half as much after so many more, so that a new habit shows within a week or two.
const HALF_LIFE: f64 = 10.0;
/// A weekday's own use is pulled towards that of all days, as if by so many days of it.
const PULL: f64 = 0.3;
/// The busiest day counts for at most so many times the next.
const OUTLIER: f64 = 2.0;
/// With fewer days, one download would pass for a habit.
const SETTLED_DAYS: f64 = 2.0;
/// The share of a paced quota that is kept for outages.
const RESERVE: f64 = 0.05;

/// The part of a paced quota that overflow may use.
pub(crate) fn for_overflow(quota: u64) -> u64 {
    (quota as f64 * (1.0 - RESERVE)) as u64
}

/// What a link carried on one local day, both ways together. It is stored as a row, which is short.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Row", into = "Row")]
pub struct DailyUse {
    pub date: NaiveDate,
    /// For how long it was watched. That is over a day if the clock stood still.
    pub seconds: u64,
    pub bytes: u64,
    /// The part of them that it carried in outages.
    pub outage_bytes: u64,
    /// What plain load balancing would have given it.
    pub balanced_bytes: u64,
    /// Whether its quota was spent, so that the day says nothing of the demand.
    pub is_spent: bool,
}

type Row = (NaiveDate, u64, u64, u64, u64, bool);

impl From<Row> for DailyUse {
    fn from((date, seconds, bytes, outage_bytes, balanced_bytes, is_spent): Row) -> Self {
        Self { date, seconds, bytes, outage_bytes, balanced_bytes, is_spent }
    }
}

impl From<DailyUse> for Row {
    fn from(day: DailyUse) -> Self {
        (day.date, day.seconds, day.bytes, day.outage_bytes, day.balanced_bytes, day.is_spent)
    }
}

/// A link's data plan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tariff {
    /// Of a gigabyte.
    pub price: Option<f64>,
    pub quota: Option<u64>,
    pub reset_day: u32,
    pub is_hard: bool,
    pub is_paced: bool,
}

impl Tariff {
    /// Whether its bytes cost something.
    pub fn is_metered(&self) -> bool {
        self.quota.is_some() || self.price.is_some_and(|price| price > 0.0)
    }

    pub fn cost(&self, bytes: f64) -> Option<f64> {
        self.price.map(|price| price * bytes / 1e9)
    }
}

/// A link's billing month, as it is expected to end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Forecast {
    pub bytes: u64,
    /// The day on which its quota will be spent, or was, if that is in this month.
    pub runs_out: Option<NaiveDate>,
    /// Whether it rests on enough days to warn by.
    pub is_settled: bool,
}

/// A day as evidence: its ordinary bytes for a whole day, and how much it counts.
struct Sample {
    date: NaiveDate,
    rate: f64,
    length: f64,
    weight: f64,
}

impl Forecast {
    /// `days` are in the order in which they were lived, and `used` is the month's use by `now`.
    pub fn new(
        tariff: &Tariff,
        days: &[DailyUse],
        used: u64,
        now: NaiveDateTime,
        is_in_outage: bool,
    ) -> Self {
        let today = now.date();
        let [first, next] = period_of(today, tariff.reset_day);
        let recent = &days[days.len().saturating_sub(DAYS)..];
        let samples = samples(recent, today);
        let recurring = recurring_outages(recent);
        // The present outage is taken to be half over.
        let calm = recent.iter().rposition(|day| !is_in_outage || day.outage_bytes == 0);
        let outage = &recent[calm.map_or(0, |at| at + 1)..];
        let mut outage_days = outage.len() as f64;
        let outage_rate = outage_bytes(outage) / outage_days.max(1.0);
        let quota = tariff.quota.map_or(f64::INFINITY, |quota| quota as f64);
        let paced = tariff.quota.filter(|_| tariff.is_paced).map(for_overflow);

        let mut bytes = used as f64;
        let mut runs_out = (bytes >= quota).then(|| {
            let mut before = bytes;
            let mut month = days.iter().rev().take_while(|day| (first..=today).contains(&day.date));
            let crossing = month.find(|day| {
                before -= day.bytes as f64;
                before < quota
            });
            crossing.map_or(today, |day| day.date)
        });
        for date in today.iter_days().take_while(|&date| date < next) {
            let gone = if date == today { now.num_seconds_from_midnight() } else { 0 };
            let length = 1.0 - f64::from(gone) / 86_400.0;
            let room = paced.map_or(f64::INFINITY, |most| (most as f64 - bytes).max(0.0));
            let in_outage = length.min(outage_days);
            outage_days -= in_outage;
            bytes += (length * ordinary(&samples, date)).min(room);
            bytes += in_outage * outage_rate + (length - in_outage) * recurring;
            runs_out = runs_out.or((bytes >= quota).then_some(date));
        }
        let most = if tariff.is_hard { quota } else { f64::INFINITY };
        let is_settled = samples.iter().map(|sample| sample.length).sum::<f64>() >= SETTLED_DAYS;
        Self { bytes: used.max(bytes.min(most) as u64), runs_out, is_settled }
    }
}

/// In days. One that follows the day before it is whole, even if the router was off for the night.
fn length(days: &[DailyUse], at: usize) -> f64 {
    let is_whole = at > 0 && days[at - 1].date.succ_opt() == Some(days[at].date);
    (days[at].seconds as f64 / 86_400.0).max(is_whole.into())
}

fn samples(days: &[DailyUse], today: NaiveDate) -> Vec<Sample> {
    let sample = |(at, day): (usize, &DailyUse)| {
        let length = length(days, at);
        let weight = length * 0.5_f64.powf((days.len() - at) as f64 / HALF_LIFE);
        let bytes = day.bytes.saturating_sub(day.outage_bytes) as f64;
        // Some hours are never scaled up to a day, as they may have been its busiest.
        Sample { date: day.date, rate: bytes / length.max(1.0), length, weight }
    };
    let unspent = days.iter().enumerate().filter(|(_, day)| !day.is_spent);
    let mut samples: Vec<Sample> = unspent.map(sample).filter(|own| own.length > 0.0).collect();
    // Today is not over, and counts only for want of any other day.
    if samples.len() > 1 && days.last().is_some_and(|day| day.seconds < 86_400) {
        samples.pop_if(|last| last.date == today);
    }
    samples.sort_by(|one, other| other.rate.total_cmp(&one.rate));
    if let [busiest, next, ..] = &mut samples[..] {
        busiest.rate = busiest.rate.min(OUTLIER * next.rate / next.length.min(1.0));
    }
    samples
}

/// The ordinary bytes that are expected on a day.
fn ordinary(samples: &[Sample], date: NaiveDate) -> f64 {
    let add = |[bytes, weight]: [f64; 2], day: &Sample| {
        [bytes + day.rate * day.weight, weight + day.weight]
    };
    let [bytes, weight] = samples.iter().fold([0.0; 2], add);
    let mean = if weight > 0.0 { bytes / weight } else { 0.0 };
    let alike = samples.iter().filter(|day| day.date.weekday() == date.weekday());
    let [bytes, weight] = alike.fold([mean * PULL, PULL], add);
    bytes / weight
}

fn outage_bytes(days: &[DailyUse]) -> f64 {
    days.iter().map(|day| day.outage_bytes as f64).sum()
}

/// The bytes a day of all outages but the largest. Outages on up to three days in a row are one.
fn recurring_outages(days: &[DailyUse]) -> f64 {
    let largest = days.windows(days.len().clamp(1, 3)).map(outage_bytes).fold(0.0, f64::max);
    let watched: f64 = (0..days.len()).map(|at| length(days, at)).sum();
    (outage_bytes(days) - largest) / watched.max(1.0)
}
