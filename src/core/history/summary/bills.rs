//! What links carried by the day and by the billing month, and what that costs.

use std::collections::BTreeMap;

use chrono::{NaiveDate, TimeZone};
use serde::Serialize;

use super::states::States;
use super::{Question, total};
use crate::billing::{Carrying, DailyUse, Forecast, Tariff, period_of};
use crate::history::{Reason, Recorded, Step, Terms};

/// A link's billing month. Only the present one has a forecast.
#[derive(Default, Serialize)]
pub struct Bill {
    pub link: String,
    pub first_day: NaiveDate,
    pub next_reset: NaiveDate,
    /// What the history has. The use differs if it was entered, or began before the history.
    pub recorded_bytes: u64,
    pub used_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub price: Option<f64>,
    pub cost: Option<f64>,
    pub forecast_bytes: Option<u64>,
    pub forecast_cost: Option<f64>,
    pub quota_runs_out: Option<NaiveDate>,
}

impl Bill {
    /// Gives the present month its use and its forecast.
    pub fn expect(&mut self, used: u64, forecast: u64, runs_out: Option<NaiveDate>) {
        let tariff = Tariff { price: self.price, ..Tariff::default() };
        (self.used_bytes, self.cost) = (used, tariff.cost(used as f64));
        (self.forecast_bytes, self.forecast_cost) = (Some(forecast), tariff.cost(forecast as f64));
        self.quota_runs_out = runs_out;
    }
}

type Days = BTreeMap<NaiveDate, DailyUse>;

fn day(days: &mut Days, date: NaiveDate) -> &mut DailyUse {
    days.entry(date).or_insert(DailyUse { date, ..DailyUse::default() })
}

/// A link's days with the bytes of its uses, since only those have what was counted afterwards.
pub(super) fn with_uses(mut days: Days, recorded: &Recorded, link: &str) -> Vec<DailyUse> {
    days.values_mut().for_each(|day| day.bytes = 0);
    for used in recorded.uses.iter().filter(|used| used.link == link) {
        let (day, bytes) = (day(&mut days, used.day), total(used.bytes));
        day.bytes = day.bytes.saturating_add(bytes);
        if used.reason == Reason::Outage {
            day.outage_bytes = day.outage_bytes.saturating_add(bytes);
        }
    }
    days.into_values().collect()
}

impl<Zone: TimeZone> Question<Zone> {
    /// Each link's days, as the controller would have kept them.
    pub(super) fn days_of_steps(&self, steps: &[Step], states: &States) -> BTreeMap<String, Days> {
        let carrying = |step: &Step| {
            let [up, down] = step.capacity_bps;
            let capacity = [up, down.or(up)].map(|bits| bits.unwrap_or(0.0));
            Carrying {
                bytes: step.bytes,
                capacity,
                is_working: up.is_some() && states.worked(step),
            }
        };
        let mut links = BTreeMap::new();
        for moment in steps.chunk_by(|one, other| one.at == other.at) {
            let date = self.time(moment[0].at).date_naive();
            let all: Vec<Carrying> = moment.iter().map(carrying).collect();
            for (step, link) in moment.iter().zip(&all) {
                let day = day(links.entry(step.link.clone()).or_default(), date);
                day.seconds = day.seconds.saturating_add(step.running_seconds.round() as u64);
                day.bytes = day.bytes.saturating_add(total(step.bytes));
                day.balanced_bytes = day.balanced_bytes.saturating_add(link.balanced(&all));
                for event in states.during(step) {
                    day.is_spent |=
                        event.state == "spent" || event.cause.as_deref() == Some("quota");
                }
            }
        }
        links
    }

    /// A link's billing months that the question touches, and in which it was recorded.
    pub(super) fn bills(&self, terms: &Terms, days: &[DailyUse], is_in_outage: bool) -> Vec<Bill> {
        let (tariff, now) = (self.tariff(terms), self.now.naive_local());
        let period = |day: &DailyUse| period_of(day.date, tariff.reset_day);
        let bill = |month: &[DailyUse]| {
            let [first_day, next_reset] = period(&month[0]);
            let bytes = total(month.iter().map(|day| day.bytes));
            let mut bill = Bill {
                link: terms.link.clone(),
                first_day,
                next_reset,
                recorded_bytes: bytes,
                used_bytes: bytes,
                quota_bytes: tariff.quota,
                price: tariff.price,
                cost: tariff.cost(bytes as f64),
                ..Bill::default()
            };
            if (first_day..next_reset).contains(&now.date()) && self.configured(terms).is_some() {
                let past = &days[..days.partition_point(|day| day.date <= now.date())];
                let forecast = Forecast::new(&tariff, past, bytes, now, is_in_outage);
                bill.expect(bytes, forecast.bytes, forecast.runs_out);
            }
            bill
        };
        let months = days.chunk_by(|one, other| period(one) == period(other)).map(bill);
        months.filter(|bill| bill.first_day <= self.last && bill.next_reset > self.first).collect()
    }
}
